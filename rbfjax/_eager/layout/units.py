"""Noticing points that lie far closer along one axis than along another."""

import numpy as np

from rbfjax._core.arrays.points import metric_of, stretch

_SAMPLES = 24
_MOST_CANDIDATES = 2**21
_MOST_RATIO_OF_STEPS = 3.5


def unlike_units(points: np.ndarray, scale: np.ndarray | None) -> str | None:
    """The fault and its cure, if the scaled axes of points (n, d) seem to be in unlike units."""
    count, dimension = points.shape
    if dimension == 1 or count < 8 * dimension:
        return None
    steps = _steps(np.ascontiguousarray(stretch(points.astype(float), metric_of(scale)).T))
    if not steps.any() or (ratio := steps.max() / steps[steps > 0].min()) <= _MOST_RATIO_OF_STEPS:
        return None
    wide, close = steps.argmax(), np.where(steps > 0, steps, np.inf).argmin()
    cure = "give a scale that evens them out"
    if scale is None or scale.ndim == 1:
        advised = np.maximum(steps / steps[close], 1) * (1 if scale is None else scale)
        cure = f"pass scale=[{', '.join(f'{each:.3g}' for each in advised)}]"
    return (
        f"the points lie {ratio:.3g} times as far apart along axis {wide} as along axis {close}, "
        f"so the nearest ones say little of how a function changes along axis {wide}; {cure}"
    )


def _steps(axes: np.ndarray) -> np.ndarray:
    """For coordinates (d, n), the typical distance to the nearest point in each axis's direction.

    That is 0 for an axis that is flat, and for all if the very nearest points lie every way.
    """
    dimension, count = axes.shape
    samples = min(count, max(5, min(_SAMPLES, _MOST_CANDIDATES // axes.size)))
    found, shares = np.full((samples, dimension), np.inf), np.zeros(dimension)
    chosen = axes.T[np.random.default_rng(0).choice(count, samples, replace=False)]
    for point in chosen:
        squares = (axes - point[:, None]) ** 2
        lengths = squares.sum(0)
        lengths[lengths == 0] = np.inf
        nearest = lengths.argpartition(2 * dimension)[: 2 * dimension]
        shares += (squares[:, nearest] / lengths[nearest]).sum(1)
    extents = np.ptp(axes, axis=1)
    is_flat = extents <= 1e-12 * abs(axes).max(1)
    if is_flat.all() or shares[~is_flat].min() > 0.1 * shares.max():
        return np.zeros(dimension)
    for row, point in zip(found, chosen, strict=True):
        offsets = abs(axes - point[:, None])
        longest = offsets.max(0)
        np.minimum.at(row, offsets.argmax(0), np.where(longest > 0, longest, np.inf))
    steps = np.median(found, axis=0)
    # Scattered points may have no neighbour at all in the direction of a short axis.
    return np.where(is_flat, 0, steps if np.isfinite(steps[~is_flat]).all() else extents)
