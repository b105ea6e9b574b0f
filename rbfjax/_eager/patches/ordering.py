"""Putting points in a frame and an order, coarse to fine, that depend on their shape alone."""

from dataclasses import dataclass

import numpy as np

# Points this many times further out than nine in ten are strays. No dense fit could resolve the
# others beside them, so they get patches to themselves and leave the others as they were.
_STRAY_DISTANCE = 1e5
# Irregular factors, in radii, keep the points of a regular grid off the cells' walls.
_ROOT_CORNER, _ROOT_WIDTH = -1.0313, 2.0718


def principal_frame(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A centre (d,) and axes (d, d), as rows, which move and turn with the points.

    Where symmetry leaves the axes in doubt, they are the given ones.
    """
    bulk = columns = points.T.copy()
    for _ in range(3):
        squares = ((columns - bulk.mean(1, keepdims=True)) ** 2).sum(0)
        bulk = columns.compress(squares <= 16 * np.median(squares), axis=1)
    centre, identity = bulk.mean(1), np.eye(len(columns))
    offsets = bulk - centre[:, None]
    variances, axes = np.linalg.eigh(offsets @ offsets.T / bulk.shape[1])
    along = axes.T @ offsets
    lopsidedness = (along * (along * along).sum(0)).mean(1)
    is_clear = (np.diff(variances) > 1e-6 * variances[-1]).all()
    if is_clear and (abs(lopsidedness) > 1e-6 * abs(variances[-1]) ** 1.5).all():
        return centre, (axes * np.sign(lopsidedness)).T
    return centre, identity


@dataclass(frozen=True)
class Cells:
    """Nested cubic cells over centred points: those of rank k are `finest * 2**k` wide."""

    curve: np.ndarray  # (n,): the rows, in an order that keeps each cell's together.
    ranks: np.ndarray  # (n,): along the curve, the rank of the largest cell that a point opens.
    numbers: np.ndarray  # (d, n): along the curve, the finest cell of each point.
    strays: np.ndarray  # The rows that are too far out to be on the curve.
    radius: float  # Of the ball that holds the others.
    finest: float

    @classmethod
    def over(cls, points: np.ndarray, widening: float = 1.0) -> "Cells":
        squares = np.einsum("nd,nd->n", points, points)
        bulk = np.quantile(squares, 0.9, method="higher")
        is_stray = squares > _STRAY_DISTANCE**2 * bulk
        rows, strays = np.flatnonzero(~is_stray), np.flatnonzero(is_stray)
        points, radius = points.take(rows, axis=0), float(squares[rows].max()) ** 0.5 or 1.0
        in_a_word = min(62 // points.shape[1], 24)
        finest = _ROOT_WIDTH * widening * radius / 4**in_a_word
        numbers = ((points.T - _ROOT_CORNER * radius) / finest).astype(np.int64, order="C")
        codes = _interleave(numbers >> in_a_word, in_a_word)
        curve = np.argsort(codes)
        if not np.diff(codes[curve]).all():
            curve = np.lexsort((*points.T, _interleave(numbers % 2**in_a_word, in_a_word), codes))
        numbers = numbers.take(curve, axis=1)
        changed = np.bitwise_or.reduce(numbers[:, 1:] ^ numbers[:, :-1])
        ranks = np.append(2 * in_a_word, np.frexp(changed)[1] - 1).astype(np.int8)
        return cls(rows[curve], ranks, numbers, strays, radius, finest)

    @property
    def root(self) -> int:
        """The rank of the one cell that holds every point."""
        return int(self.ranks[0])

    def width(self, rank: int) -> float:
        return self.finest * 2.0**rank

    def starts(self, rank: int) -> np.ndarray:
        """Where along the curve each cell of this rank begins."""
        return np.flatnonzero(self.ranks >= rank)

    def centres(self, numbers: np.ndarray, rank: int) -> np.ndarray:
        return (numbers + 0.5) * self.width(rank) + _ROOT_CORNER * self.radius

    def populations(self, width: float) -> np.ndarray:
        """By row, how many points share a cell of about this width."""
        starts = self.starts(min(round(np.log2(width / self.finest)), self.root))
        sizes, counts = (
            np.diff(starts, append=len(self.curve)),
            np.ones(len(self.curve) + len(self.strays), np.intp),
        )
        counts[self.curve] = np.repeat(sizes, sizes)
        return counts

    def coarse_to_fine(self) -> tuple[np.ndarray, np.ndarray]:
        """An order whose every start is spread evenly, and the spacing at which each row enters.

        Strays come last.
        """
        scattered = np.arange(len(self.curve)) * 0.6180339887498949
        order = np.argsort(scattered - np.floor(scattered) - self.ranks)
        ranks = self.ranks[order]
        spacings = np.where(ranks < 0, 0, np.ldexp(self.finest, ranks))
        return np.append(self.curve[order], self.strays), np.pad(spacings, (0, len(self.strays)))


def _interleave(numbers: np.ndarray, bits: int) -> np.ndarray:
    """One number from the bits of d, taken in turns."""
    dimension, codes = len(numbers), np.zeros(numbers.shape[1], np.int64)
    spread = sum((np.arange(256) >> bit & 1) << (bit * dimension) for bit in range(8))
    for axis in range(dimension):
        for low in range(0, bits, 8):
            codes |= np.take(spread, numbers[axis] >> low & 255) << (low * dimension + axis)
    return codes


def pack(numbers: np.ndarray) -> np.ndarray:
    """One whole number for each distinct row, in the narrowest type, which sorts fastest."""
    packed = np.zeros(len(numbers), np.int64)
    for column in numbers.T:
        column = column.astype(np.int64) - column.min()
        if int(packed.max() + 1) * int(column.max() + 1) >= 2**62:
            packed, column = (np.unique(part, return_inverse=True)[1] for part in (packed, column))
        packed = packed * (column.max() + 1) + column
    return packed.astype(np.min_scalar_type(packed.max()))
