"""The last layer: whole steps added to the cells that the wavelets leave too far off."""

import numpy as np

from rbfjax._files.codec.passes import (
    PASSES,
    Canvas,
    PassCoder,
    activity,
    cells_of,
    fill,
    gather_clues,
)
from rbfjax._files.codec.stream import Stream


def corrections_for(errors: np.ndarray, tolerance: float, step: float) -> np.ndarray:
    """The fewest steps, each at most twice `tolerance`, that bring every error within it."""
    steps = np.ceil(np.maximum(np.abs(errors) - tolerance, 0) / step)
    return np.copysign(steps, -errors).astype(np.int64)


def code_corrections(
    stream: Stream, shape: tuple[int, int], corrections: np.ndarray | None
) -> np.ndarray:
    """Write or read a grid of integers."""
    coder, magnitudes, result = PassCoder(stream), Canvas(shape, np.int32), np.zeros(shape)
    for phase in PASSES:
        given = None if corrections is None else cells_of(corrections, phase).ravel()
        clues, guess = gather_clues(magnitudes, phase)
        expected = coder.expectation(clues, guess, None if given is None else np.abs(given))
        integers = stream.integers(given, expected, coder.counts)
        fill(result, phase, integers)
        fill(magnitudes.cells, phase, activity(integers))
    return result
