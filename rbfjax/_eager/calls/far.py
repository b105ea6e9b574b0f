"""Saying so where, far from the data, a model's terms cancel into rounding noise."""

import jax
import numpy as np
from jax import Array

from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.tracing import is_traced, value_of
from rbfjax._eager.running.placing import on_host
from rbfjax._host.warnings import warn
from rbfjax._inputs.arrays import owned
from rbfjax._models.model import Model
from rbfjax._models.sums.far_field import (
    LEAST_REACH,
    growth_of,
    nan_beyond,
    nan_beyond_reach,
    reach_of,
)
from rbfjax._models.wrapper import Wrapper


def guard_far_field(model: Model, points: EitherArray, result: Array) -> Array:
    """The model's result at points (..., d). Where it is noise: a warning, or if hidden, NaN."""
    part, has_slopes = model._global_sum, isinstance(model, Wrapper)
    if part is None or 0 in points.shape + part.centers.shape:
        return result
    if not growth_of(find_kernel(part.kernel)):
        return result
    seen = _at_hand(points)
    if (
        seen is not None
        and not is_traced(part.centers)
        and _is_near(np.asarray(part.centers), seen)
    ):
        return result
    # JAX remembers the precision in which it first met a constant, even once x64 has changed.
    points = owned(points)
    if is_traced(part):
        return nan_beyond_reach(part, points, result, has_slopes=has_slopes)
    with np.errstate(all="ignore"):
        reach = reach_of(on_host(part), has_slopes)
        if seen is None:
            return result if reach.radius == np.inf else nan_beyond(reach, points, result)
        count = np.count_nonzero(reach.excludes(seen) & np.isfinite(seen).all(-1))
    if count:
        warn(
            f"{count:,} of the points lie so far from the data that the kernel's growing terms "
            "cancel into rounding noise there; ask nearer, or use a kernel that decays"
        )
    return result


def _at_hand(points: EitherArray) -> np.ndarray | None:
    """The points, if seeing them costs no wait for a device."""
    points = value_of(points)
    if isinstance(points, jax.Array) and getattr(points.device, "platform", None) == "cpu":
        return np.asarray(points)
    return points if isinstance(points, np.ndarray) else None


def _is_near(centers: np.ndarray, points: np.ndarray) -> bool:
    """Whether all the points are plainly too near the centres to need a closer look."""
    (low, high), (least, most) = _extremes(centers), _extremes(points)
    margin = (LEAST_REACH - 1) / 2 * (high - low)
    return bool(((least >= low - margin) & (most <= high + margin)).all())


def _extremes(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # NumPy is many times slower down columns than along rows.
    axes = np.ascontiguousarray(points.reshape(-1, points.shape[-1]).T)
    return np.fmin.reduce(axes, 1), np.fmax.reduce(axes, 1)
