"""Where, far from the data, the terms of a kernel that grows cancel into rounding noise.

With distances in radii of the data, a sum of kernels of power p errs by about eps |w| R^p. What is
left of it has a term R^(p - j) for each moment j of the weights, and a fit's first moments are 0.
"""

import math
from functools import cache, reduce
from operator import add, le, sub
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from rbfjax._host.warnings import warn
from rbfjax._kernels.polynomial import count_terms
from rbfjax._kernels.radial import Kernel, find_kernel
from rbfjax._models.held import peek
from rbfjax._numerics.columns import to_columns
from rbfjax._numerics.compile import tuned_jit
from rbfjax._numerics.placing import unwrapped
from rbfjax._numerics.points import constant, is_traced, library_for, metric_of, stretch, with_rank
from rbfjax._numerics.undefined import undefined_where

if TYPE_CHECKING:
    from rbfjax._models.dense import Dense
    from rbfjax._models.model import Model

_MOST_NOISE = 0.01
# Nearer than this many radii, the noise is much as it is at the data, where the fit checked it.
_LEAST_REACH = 4
_MOMENTS_PAST_THE_POWER = 3


class _Reach(NamedTuple):
    """The ball within which a sum can be trusted."""

    middle: Array
    metric: Array | None
    radius: Array

    def excludes(self, points: Any) -> Any:
        offsets = stretch(points - with_rank(self.middle, points.ndim), self.metric) / self.radius
        return _row_sums(offsets * offsets) > 1


def guard_far_field(model: "Model", points: Any, result: Array) -> Array:
    """The model's result at points (..., d). Where it is noise: a warning, or if hidden, NaN."""
    part = model._global_sum
    if part is None:
        return result
    seen = _on_host(points)
    if seen is not None and is_near(part, seen):
        return result
    power = _power(find_kernel(part.kernel))
    if not power or 0 in points.shape or 0 in part.centers.shape:
        return result
    if type(points) is np.ndarray:
        # JAX remembers the precision in which it first met a constant, even once x64 has changed.
        points = points.copy()
    # In a model with slopes too, they cancel whatever low moments its weights have.
    first = part.degree + 1 if hasattr(model, "inner") else 0
    if is_traced(part):
        return _nan_beyond_sum(part, points, result, power=power, first=first)
    with np.errstate(all="ignore"):
        if "_reach" not in part.__dict__:
            part.__dict__["_reach"] = _reach(jax.tree.map(np.asarray, part), power, first)
        reach = part.__dict__["_reach"]
        if seen is None:
            return result if reach.radius == np.inf else _nan_beyond(reach, points, result)
        count = np.count_nonzero(reach.excludes(seen) & np.isfinite(seen).all(-1))
    if count:
        cure = "enable x64, or " if part.centers.dtype == np.float32 else ""
        warn(
            f"{count:,} of the points lie so far from the data that the kernel's growing terms "
            f"cancel into rounding noise there; {cure}ask nearer, or use a kernel that decays"
        )
    return result


def _on_host(points: Any) -> np.ndarray | None:
    """The points, if seeing them costs no wait for a device. Outside `jit`, JAX holds them."""
    points = unwrapped(points, keep_last_axis=True)
    if type(points) is np.ndarray:
        return points
    if isinstance(points, jax.Array) and getattr(points.device, "platform", None) == "cpu":
        return np.asarray(points)
    return None


def is_near(part: "Dense", points: np.ndarray) -> bool:
    """Whether all the points are plainly too near the centres to need a closer look."""
    if (box := part.__dict__.get("_near_box") or _near_box(part)) is None:
        return False
    if not points.size:
        return True
    least, most = _extremes(points)
    return all(map(le, box[0] + most, least + box[1]))


def _near_box(part: "Dense") -> tuple[list[float], list[float]] | None:
    centers = peek(part, "centers")
    if isinstance(centers, jax.core.Tracer) or not centers.size:
        return None
    lows, highs = _extremes(np.asarray(centers))
    margins = [(_LEAST_REACH - 1) / 2 * (b - a) for a, b in zip(lows, highs, strict=True)]
    part.__dict__["_near_box"] = list(map(sub, lows, margins)), list(map(add, highs, margins))
    return part.__dict__["_near_box"]


def _extremes(points: np.ndarray) -> tuple[list[float], list[float]]:
    if points.size == points.shape[-1]:
        return (point := points.ravel().tolist()), point
    # NumPy is many times slower down columns than along rows.
    axes = np.ascontiguousarray(points.reshape(-1, points.shape[-1]).T)
    return np.fmin.reduce(axes, 1).tolist(), np.fmax.reduce(axes, 1).tolist()


def _power(kernel: Kernel) -> int:
    """The power of the distance that a kernel grows by, or 0."""
    if kernel.least_degree == -1 or kernel.holds_tracers:
        return 0
    return kernel.power or _measured_power(kernel)


@cache
def _measured_power(kernel: Kernel) -> int:
    with jax.core.eval_context(), np.errstate(all="ignore"):
        near, far = np.abs(kernel(np.array([100.0, 200.0], np.float32) ** 2))
        power = np.log2(far / near)
    return round(power) if 0 < power < 12 else 0


def _reach(part: "Dense", power: int, first: int) -> _Reach:
    """Written as two passes over the centres, since every pass is compiled into users' programs."""
    numpy, dtype = library_for(part.centers), part.centers.dtype
    middle, metric = part.centers[0] if part.origin is None else part.origin, metric_of(part.scale)
    offsets = stretch(part.centers - middle[None], metric)
    # No symmetry of the data is likely to hide their moments along this direction.
    slant = np.sqrt(np.arange(2, part.dimension + 2))
    along = _row_sums(offsets * (slant / math.hypot(*slant)).astype(dtype)[None])
    squared_radius, _ = _down_columns([_row_sums(offsets * offsets), along], largest=True)
    radius = numpy.sqrt(squared_radius)

    weights = to_columns(part.weights) * (numpy.reshape(part.epsilon, (-1, 1)) * radius) ** power
    orders = range(first, max(first, power) + _MOMENTS_PAST_THE_POWER + 1)
    shares = [weights * (along[:, None] / radius) ** order for order in orders]
    squares, *moments = _down_columns([weights * weights, *shares])
    # The logarithm that comes with an even power adds to the noise.
    noise = float(np.finfo(dtype).eps) * (2 if power % 2 else 8) * numpy.sqrt(squares)

    terms = [(max(power - j, 0), abs(moment)) for j, moment in zip(orders, moments, strict=True)]
    tail = abs(to_columns(part.tail))
    for k in range(part.degree + 1):
        own = tail[count_terms(part.dimension, k - 1) : count_terms(part.dimension, k)]
        terms.append((k, _row_sums(own.T) * radius**k))
    # Each term outweighs the noise out to some distance; one that grows as fast, for ever.
    reaches = [(_MOST_NOISE * size / noise) ** (1 / max(power - k, 1e-6)) for k, size in terms]
    reach = reduce(numpy.maximum, reaches, _LEAST_REACH) * radius
    return _Reach(middle, metric, numpy.where(reach > 0, reach, np.inf).min().astype(dtype))


def _row_sums(array: Any) -> Any:
    """Short ones are written out, which lets them fuse."""
    width = array.shape[-1]
    return array.sum(-1) if width > 8 else sum(array[..., k] for k in range(width))


def _down_columns(arrays: list[Any], *, largest: bool = False) -> list[Any]:
    """The sums or the maxima of arrays of one shape, in one loop."""
    if library_for(*arrays) is np:
        return [array.max(0) if largest else array.sum(0) for array in arrays]
    join, zeros = lax.max if largest else lax.add, [np.zeros((), arrays[0].dtype)] * len(arrays)
    return lax.reduce(arrays, zeros, lambda left, right: list(map(join, left, right)), (0,))


@tuned_jit()
def _nan_beyond(reach: _Reach, points: Array, result: Array) -> Array:
    return undefined_where(reach.excludes(constant(points)), result)


@tuned_jit("power", "first")
def _nan_beyond_sum(part: "Dense", points: Array, result: Array, power: int, first: int) -> Array:
    return _nan_beyond(_reach(jax.tree.map(constant, part), power, first), points, result)
