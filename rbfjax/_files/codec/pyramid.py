"""The main layer of a tile: its wavelet details, from the coarsest level to the finest.

Each detail is predicted from the decoded ones around it and from the curvature of the coarser
image, and the miss is rounded to an integer. Predictions are floats, but they never steer the
entropy coder, which sees only the integers.
"""

import numpy as np

from rbfjax._files.codec.passes import (
    PASSES,
    Canvas,
    PassCoder,
    activity,
    cells_of,
    fill,
    gather_clues,
    known_offsets,
    mix,
    normal_equations,
    sample,
    tap_bits,
)
from rbfjax._files.codec.stream import ONE, Stream, price
from rbfjax._files.codec.wavelet import analyse, synthesise

_PREDICTED_CELLS = 64
_TAP_UNIT = 32
_BIT_PRICE = 0.145  # the squared error, in steps, that is worth one bit
_CLUE_WORTH = 1.0  # bits that a detail other than zero saves later, by what it tells its neighbours


def decompose(image: np.ndarray) -> tuple[float, list[np.ndarray]]:
    """A weighted mean of the image, and the levels of the rest, finest first."""
    levels, gain, ones = [], 1.0, np.ones((2, 2))
    while image.size > 1:
        gain *= analyse(ones[: len(image), : image.shape[1]])[0, 0]
        levels.append(analyse(image))
        image = levels[-1][::2, ::2]
    return float(image[0, 0] / gain), levels


def code_pyramid(
    stream: Stream, shape: tuple[int, int], step: float, levels: list[np.ndarray] | None
) -> np.ndarray:
    """Write `levels`, rounded to `step`, or read them. Returns the decoded image less its mean."""
    shapes = [shape]
    while shapes[-1] != (1, 1):
        shapes.append((-(-shapes[-1][0] // 2), -(-shapes[-1][1] // 2)))
    coder = PassCoder(stream)
    image, magnitudes = np.zeros((1, 1)), np.zeros((1, 1), np.int32)
    for index in reversed(range(len(shapes) - 1)):
        stream.check()
        truth = None if levels is None else levels[index] / step
        bands, magnitudes = _code_level(coder, shapes[index], image, magnitudes, truth)
        image = synthesise(bands)
    return image * step


def _code_level(
    coder: PassCoder,
    shape: tuple[int, int],
    coarse: np.ndarray,
    parents: np.ndarray,
    truth: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The decoded bands of one level, and the magnitudes of their integers."""
    details, magnitudes = Canvas(shape, np.float64), Canvas(shape, np.int32)
    # While the details are coded, the coarse image's own places hold what it says about them.
    details.cells[::2, ::2] = _curvature(coarse) / 8
    parents = np.pad(parents, 1, mode="edge")
    magnitudes.cells[::2, ::2] = _blur(_blur(parents).T).T // 48
    for phase in PASSES[4:]:
        rows, columns = cells_of(details.cells, phase).shape
        if rows * columns == 0:
            continue
        parent = parents[1 + phase[0] % 2 :: 2, 1 + phase[1] % 2 :: 2][:rows, :columns]
        clues, guess = gather_clues(magnitudes, phase, parent.ravel())
        wanted = None if truth is None else cells_of(truth, phase).ravel()
        predicted = np.zeros(rows * columns)
        if rows * columns >= _PREDICTED_CELLS:
            around = np.array([details.pairs(phase, at) for at in known_offsets(phase, 13)])
            taps = None if wanted is None else _fit_prediction(around, wanted, guess / ONE)
            predicted = mix(coder.taps(taps, len(around), usual=3) / _TAP_UNIT, around)
        if wanted is None:
            expected, integers = coder.expectation(clues, guess, None), None
        else:
            misses = wanted - predicted
            expected = coder.expectation(clues, guess, (np.abs(misses) + 0.3).astype(np.int64))
            integers = _round_thriftily(misses, expected, coder.counts)
        integers = coder.stream.integers(integers, expected, coder.counts)
        fill(details.cells, phase, predicted + integers)
        fill(magnitudes.cells, phase, activity(integers))
    details.cells[::2, ::2] = coarse
    return details.cells, magnitudes.cells


def _curvature(image: np.ndarray) -> np.ndarray:
    wide = np.pad(image, 1, mode="edge")
    return wide[:-2, 1:-1] + wide[2:, 1:-1] + wide[1:-1, :-2] + wide[1:-1, 2:] - 4 * image


def _blur(lines: np.ndarray) -> np.ndarray:
    return lines[:-2] + 2 * lines[1:-1] + lines[2:]


def _fit_prediction(around: np.ndarray, wanted: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Integer taps that predict `wanted`, or zeros if they would cost more than they save."""
    some = sample(len(wanted))
    variances = 0.15 + spread[some] * (0.5 + 2 * spread[some])
    gram, moments = normal_equations(around[:, some].copy(), wanted[some], some.step / variances)
    ridge = np.eye(len(gram)) * (30 + 1e-9 * np.trace(gram))
    taps = np.rint(_TAP_UNIT * np.linalg.solve(gram + ridge, moments))
    saved = (2 * moments - gram @ taps / _TAP_UNIT) @ taps / _TAP_UNIT / np.log(4)
    return taps * (saved > tap_bits(taps))


def _round_thriftily(misses: np.ndarray, expected: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The nearest integers, or the next towards zero where the bits saved outweigh the error."""
    integers = np.rint(misses).astype(np.int64)
    where = np.flatnonzero(integers)
    nearest, expected = np.abs(integers[where]), expected[where]
    added_error = 2 * (np.abs(misses[where]) - nearest) + 1
    saved = price(nearest, expected, counts) - price(nearest - 1, expected, counts)
    lowered = where[_BIT_PRICE * (saved - _CLUE_WORTH * (nearest == 1)) > added_error]
    integers[lowered] -= np.sign(integers[lowered])
    return integers
