"""Coding a grid of integers in interlaced passes, each in the light of those before it.

A pass is every fourth row and column. Its cells do not depend on one another, so NumPy handles
them all at once, and their neighbours from earlier passes lie on every side.
"""

from collections.abc import Sequence

import numpy as np

from rbfjax._files.codec.stream import ONE, Damaged, Stream, magnitude_counts, price

Offset = tuple[int, int]

# The first four are the even rows and columns; each further four make one band of details.
PASSES = [
    (row + down, column + right)
    for row, column in ((0, 0), (0, 1), (1, 0), (1, 1))
    for down, right in ((0, 0), (2, 2), (0, 2), (2, 0))
]
_BORDER = 3
_LARGEST_TAP = 2**11
_FITTED_CELLS = 256  # a smaller pass cannot repay the bits of its own taps
_SAMPLE = 2**17  # cells enough to fit a dozen taps


class Canvas:
    """A grid with a border of zeros, so that every cell has all its neighbours."""

    def __init__(self, shape: Sequence[int], dtype: type) -> None:
        self._padded: np.ndarray = np.zeros(np.add(shape, 2 * _BORDER), dtype)
        self.cells = self._padded[_BORDER:-_BORDER, _BORDER:-_BORDER]

    def pairs(self, phase: Offset, offset: Offset) -> np.ndarray:
        """For each cell of a pass, the sum of the two that lie `offset` before and after it."""
        rows, columns = self.cells.shape
        before, after = (
            self._padded[row : row + rows, column : column + columns]
            for row, column in (np.subtract(_BORDER, offset), np.add(_BORDER, offset))
        )
        return (cells_of(before, phase) + cells_of(after, phase)).ravel()


def cells_of(grid: np.ndarray, phase: Offset) -> np.ndarray:
    return grid[phase[0] :: 4, phase[1] :: 4]


def fill(grid: np.ndarray, phase: Offset, values: np.ndarray) -> None:
    cells = cells_of(grid, phase)
    cells[:] = values.reshape(cells.shape)


def known_offsets(phase: Offset, squared_reach: int) -> list[Offset]:
    """One of each opposite pair of offsets that lead from this pass to an earlier one."""
    earlier = PASSES[: PASSES.index(phase)]
    return [
        (down, right)
        for down in range(_BORDER + 1)
        for right in range(-_BORDER, _BORDER + 1)
        if (down, right) > (0, 0)
        and down**2 + right**2 <= squared_reach
        and ((phase[0] + down) % 4, (phase[1] + right) % 4) in earlier
    ]


def sample(count: int) -> slice:
    """Which of a pass's cells its taps are fitted to."""
    return slice(None, None, count // _SAMPLE | 1)


def tap_bits(taps: np.ndarray) -> float:
    return float(np.sum(1.5 + 2 * np.log2(1 + np.abs(taps))))


class PassCoder:
    """What the passes of one layer learn together: how large its integers and its taps run."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self.counts = magnitude_counts()
        self._tap_counts = magnitude_counts()

    def taps(self, taps: np.ndarray | None, count: int, usual: int) -> np.ndarray:
        """Exchange the integer taps of a filter, about `usual` in size; all zeros take a bit."""
        if taps is not None:
            taps = np.clip(taps, -_LARGEST_TAP, _LARGEST_TAP).astype(np.int64)
        if not self.stream.uniform(None if taps is None else taps.any(keepdims=True), 1, 2)[0]:
            return np.zeros(count, np.int64)
        taps = self.stream.integers(taps, np.full(count, usual * ONE), self._tap_counts)
        if np.abs(taps).max() > _LARGEST_TAP:
            raise Damaged("it holds a filter that is out of range")
        return taps

    def expectation(
        self, clues: np.ndarray, guess: np.ndarray, magnitudes: np.ndarray | None
    ) -> np.ndarray:
        """The magnitudes to expect: `guess`, unless a mix of the `clues` fits the true ones better.

        The reader has the same integer clues, and is sent the mix.
        """
        if len(guess) < _FITTED_CELLS:
            return guess
        taps = None
        if magnitudes is not None:
            some = sample(len(guess))
            taps = _fit_magnitudes(clues[:, some], guess[some], magnitudes[some])
            before, after = (
                price(magnitudes[some], expected, self.counts).sum()
                for expected in (guess[some], mix(taps, clues[:, some]))
            )
            taps *= (before - after) * some.step > tap_bits(taps)
        taps = self.taps(taps, len(clues), usual=4)
        return mix(taps, clues) if taps.any() else guess


def activity(integers: np.ndarray) -> np.ndarray:
    """Magnitudes in the fixed point of clues, in which a tap of 128 passes one on whole."""
    return np.minimum(np.abs(integers), 2**16).astype(np.int32) * (ONE // 128)


def gather_clues(
    magnitudes: Canvas, phase: Offset, *others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Clues (k, cells) to the magnitudes in a pass, and a first guess from the nearest of them."""
    offsets = known_offsets(phase, 8)
    constant = np.full(cells_of(magnitudes.cells, phase).size, 2, np.int32)
    clues = np.array([constant, *others, *(magnitudes.pairs(phase, at) for at in offsets)])
    # Neighbours in the same band, an even number of cells away, count double.
    shares = [
        (90 if down % 2 or right % 2 else 180) // (1 + down**2 + right**2)
        for down, right in offsets
    ]
    whole = 40 if phase[0] % 2 and phase[1] % 2 else 64
    taps = [8, *[0] * len(others), *(whole * share // sum(shares) for share in shares)]
    return clues, mix(np.array(taps), clues)


def mix(taps: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`taps @ rows` in a fixed order, which a linear algebra library would not keep to."""
    total = np.zeros(rows.shape[1], np.result_type(taps, rows))
    for index in np.flatnonzero(taps):
        total += taps[index] * rows[index]
    return total


def normal_equations(
    rows: np.ndarray, wanted: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and the right side whose solution mixes `rows` into `wanted` by least squares."""
    # On products this thin, the threads of a linear algebra library mostly wait for each other.
    weighted = rows * weights
    return np.einsum("in,jn->ij", weighted, rows), np.einsum("in,n->i", weighted, wanted)


def _fit_magnitudes(clues: np.ndarray, guess: np.ndarray, magnitudes: np.ndarray) -> np.ndarray:
    """Taps of at least zero, by least squares reweighted towards the likeliest fit."""
    from scipy.optimize import nnls

    scaled, expected = clues / ONE, guess / ONE
    for _ in range(2):
        variances = (expected + 0.01) * (expected + 0.7)
        gram, moments = normal_equations(scaled, magnitudes, 1 / variances)
        root = np.linalg.cholesky(gram + np.diag(1e-9 * np.diag(gram) + 1e-15))
        taps = nnls(root.T, np.linalg.solve(root, moments), maxiter=1000)[0]
        expected = mix(taps, scaled)
    return np.rint(np.minimum(taps, _LARGEST_TAP)).astype(np.int64)
