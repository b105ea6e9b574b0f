"""From heights at the cells to the weights of the gaussians."""

import numpy as np

from rbfjax._models.grids.bell import bell_table
from rbfjax._models.grids.grid import REACH


def interpolating_weights(heights: np.ndarray) -> np.ndarray:
    """The padded weights with which a lattice passes through `heights` (rows, columns)."""
    from scipy.linalg import solveh_banded

    # A disturbance dies away by 0.46 a cell, so the ends of this extension do not show.
    extension = 44
    bands = np.polynomial.polynomial.polyval(-0.5, bell_table())[REACH - 1 : -1, None]
    weights = heights
    for _ in range(2):
        # Reflecting through the edge carries the slope on, where a mirror would level it.
        wide = np.pad(weights, ((0, 0), (extension,) * 2), "reflect", reflect_type="odd")
        # Lifted clear of zero, so that the sea does not fill with slow subnormal numbers.
        floor = wide.min() - np.ptp(wide)
        system = np.repeat(bands, wide.shape[1], axis=1)
        solved = solveh_banded(
            system, (wide - floor).T, overwrite_b=True, lower=True, check_finite=False
        ).T
        solved += floor
        # Changes as small as rounding would give level ground a slope.
        np.copyto(solved, wide, where=np.abs(solved - wide) <= 1e-14 * (abs(floor) + np.ptp(wide)))
        weights = solved[:, extension - REACH : REACH - extension].T
    return np.ascontiguousarray(weights)


def float32_error(heights: np.ndarray) -> float:
    """A bound on what evaluating in float32 adds to the error at a cell."""
    rises = sum(np.abs(np.diff(heights, axis=a)).max() * (heights.shape[a] + 50) for a in (0, 1))
    return float(2.0**-23 * (2 * np.abs(heights).max() + rises))
