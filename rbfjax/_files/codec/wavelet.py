"""One level of the CDF 9/7 wavelet transform, with the four bands left interleaved.

Even rows and columns hold the coarser image, and the rest its details. The scaling is close to
orthonormal, so one quantiser step serves every band.
"""

import numpy as np

_LIFTS = (-1.586134342059924, -0.052980118572961, 0.882911075530934, 0.443506852043971)
_GAIN = 1.139764007654642


def analyse(image: np.ndarray) -> np.ndarray:
    bands = image.astype(np.float64)
    for lines in (bands, bands.T):
        if len(lines) > 1:
            for index, factor in enumerate(_LIFTS):
                _lift(lines, 1 - index % 2, factor)
            lines[0::2] *= _GAIN
            lines[1::2] /= _GAIN
    return bands


def synthesise(bands: np.ndarray) -> np.ndarray:
    image = bands.astype(np.float64)
    for lines in (image.T, image):
        if len(lines) > 1:
            lines[0::2] /= _GAIN
            lines[1::2] *= _GAIN
            for index, factor in reversed(list(enumerate(_LIFTS))):
                _lift(lines, 1 - index % 2, -factor)
    return image


def _lift(lines: np.ndarray, parity: int, factor: float) -> None:
    """Add `factor` times both neighbours to every other line, mirroring at the ends."""
    first = 2 - parity
    lines[first:-1:2] += factor * (lines[first - 1 : -2 : 2] + lines[first + 1 :: 2])
    if parity == 0:
        lines[0] += 2 * factor * lines[1]
    if (len(lines) - 1) % 2 == parity:
        lines[-1] += 2 * factor * lines[-2]
