"""Points that lie on a line or a plane only to the decimals that they were written with.

Their rounding errors would pass for a thin third dimension, and give the polynomial a huge slope
across it. Moved back onto the plane, they are treated by every method as the exact ones would be.
"""

import numpy as np

_MOST_DECIMALS = 10
# A coarser step, against the points' spacing, is a grid's and not a rounding's.
_COARSEST_STEP = 0.05
_ROWS_IN_A_GLANCE = 64
_NUMBERS_TO_READ = 16
# In halves of a step. The fitted plane itself is a little off.
_ALLOWANCE = 1.5


def flattened(points: np.ndarray) -> np.ndarray:
    """Finite points (n, d), moved onto any line or plane that only rounding keeps them off."""
    count, dimension = points.shape
    if dimension == 1 or count <= dimension or not _seem_written(points[-1]):
        return points
    if not _is_thin(points[:: max(1, count // (_ROWS_IN_A_GLANCE * dimension))]):
        return points
    centred = points - points.mean(0, dtype=float)
    normals = np.linalg.eigh(centred.T @ centred)[1]
    offsets = centred @ normals
    spacing = np.abs(offsets[:, -1]).max() / count ** (1 / (dimension - 1))
    steps = np.array([_step(column) for column in points.T])
    steps[steps > _COARSEST_STEP * spacing] = 0
    is_flat = np.abs(offsets).max(0) <= _ALLOWANCE / 2 * steps @ np.abs(normals)
    # Points that are flat already, but for the arithmetic here, stay as they were given.
    is_flat &= np.abs(offsets).max(0) > 64 * np.finfo(float).eps * np.abs(points).max()
    if not is_flat.any():
        return points
    return (points - offsets[:, is_flat] @ normals[:, is_flat].T).astype(points.dtype)


def _seem_written(point: np.ndarray) -> bool:
    return point.itemsize == 4 or any(round(v, _MOST_DECIMALS) == v for v in point.tolist())


def _is_thin(points: np.ndarray) -> bool:
    offsets = np.subtract(points, points[0], dtype=float)
    with np.errstate(over="ignore"):
        moments = offsets.T @ offsets
    if not np.isfinite(moments).all():
        return False
    sizes = np.linalg.eigvalsh(moments)
    return bool(sizes[0] < _COARSEST_STEP**2 * sizes[-1])


def _step(column: np.ndarray) -> float:
    """The last decimal place of the largest numbers, which a count of digits rounds most."""
    places = np.argpartition(np.abs(column), -min(len(column), _NUMBERS_TO_READ))
    read = np.unique(column[places[-_NUMBERS_TO_READ:]])
    if len(read) < _NUMBERS_TO_READ / 2:
        read = np.unique(column)[-_NUMBERS_TO_READ:]
    decimals = max(len(np.format_float_positional(v).partition(".")[2]) for v in read)
    # A column of two or three whole numbers is an indicator or a count, and is exact.
    return 0.0 if decimals == 0 and np.ptp(column) <= 2 else 10.0**-decimals
