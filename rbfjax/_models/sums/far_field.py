"""Where, far from the data, the terms of a kernel that grows cancel into rounding noise.

With distances in radii of the data, a sum of kernels of power p errs by about eps |w| R^p. What is
left of it has a term R^(p - j) for each moment j of the weights, and a fit's first moments are 0.
"""

import math
from functools import cache, reduce
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.library import EitherArray, constant, library_for, with_rank
from rbfjax._core.arrays.points import metric_of, stretch
from rbfjax._core.arrays.precision import FLOAT32, cast
from rbfjax._core.kernels.ellipsoids import inverse_widths
from rbfjax._core.kernels.polynomial import count_terms
from rbfjax._core.kernels.radial import Kernel, find_kernel
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._core.programs.float64 import has_float64, in_float64
from rbfjax._core.programs.undefined import undefined_where
from rbfjax._models.sums.dense import Dense

_MOST_NOISE = 0.01
# Nearer than this many radii, the noise is much as it is at the data, where the fit checked it.
LEAST_REACH = 4
_MOMENTS_PAST_THE_POWER = 3


class Reach(NamedTuple):
    """The ball within which a sum can be trusted."""

    middle: Array
    metric: Array | None
    radius: Array

    def excludes(self, points: Any) -> Any:
        offsets = stretch(points - with_rank(self.middle, points.ndim), self.metric) / self.radius
        return _row_sums(offsets * offsets) > 1


def growth_of(kernel: Kernel) -> int:
    """The power of the distance that a kernel grows by, or 0."""
    if kernel.least_degree == -1 or kernel.holds_tracers:
        return 0
    return kernel.power or _measured_power(kernel)


@cache
def _measured_power(kernel: Kernel) -> int:
    with np.errstate(all="ignore"):
        near, far = np.abs(kernel(np.array([100.0, 200.0], np.float32) ** 2))
        power = np.log2(far / near)
    return round(power) if 0 < power < 12 else 0


def reach_of(part: Dense, has_slopes: bool) -> Reach:
    """For a sum of kernels that grow. Slopes beside it cancel whatever low moments it has."""
    part, first = jax.tree.map(constant, part), part.degree + 1 if has_slopes else 0
    dtype = part.centers.dtype
    eps = float(np.finfo(dtype).eps)
    if part.digits is None or dtype != FLOAT32 or not has_float64():
        return _reach(part, first, eps)

    def in_full(part: Dense, is_wide: EitherArray) -> Reach:
        if not has_float64():
            return _reach(part, first, eps)
        noise = library_for(is_wide).where(is_wide, float(np.finfo(np.float64).eps), eps)
        return cast(_reach(part._in_float64(), first, noise), FLOAT32)

    return in_float64(in_full, part, part._cancels | has_slopes)


@tuned_jit()
def nan_beyond(reach: Reach, points: Array, result: Array) -> Array:
    return undefined_where(reach.excludes(constant(points)), result)


@tuned_jit("has_slopes")
def nan_beyond_reach(part: Dense, points: Array, result: Array, has_slopes: bool) -> Array:
    return nan_beyond(reach_of(part, has_slopes), points, result)


def _reach(part: Dense, first: int, eps: EitherArray) -> Reach:
    """Written as two passes over the centres, since every pass is compiled into users' programs."""
    numpy, dtype = library_for(*jax.tree.leaves(part)), part.centers.dtype
    power = growth_of(find_kernel(part.kernel))
    middle, metric = part.centers[0] if part.origin is None else part.origin, metric_of(part.scale)
    offsets = stretch(part.centers - middle[None], metric)
    # No symmetry of the data is likely to hide their moments along this direction.
    slant = np.sqrt(np.arange(2, part.dimension + 2))
    along = _row_sums(offsets * (slant / math.hypot(*slant)).astype(dtype)[None])
    squared_radius, _ = _down_columns([_row_sums(offsets * offsets), along], largest=True)
    radius = numpy.sqrt(squared_radius)

    epsilon = numpy.reshape(inverse_widths(part.epsilon), (-1, 1))
    weights = to_columns(part.weights) * (epsilon * radius) ** power
    orders = range(first, max(first, power) + _MOMENTS_PAST_THE_POWER + 1)
    shares = [weights * (along[:, None] / radius) ** order for order in orders]
    squares, *moments = _down_columns([weights * weights, *shares])
    # The logarithm that comes with an even power adds to the noise.
    noise = eps * (2 if power % 2 else 8) * numpy.sqrt(squares)

    terms = [(max(power - j, 0), abs(moment)) for j, moment in zip(orders, moments, strict=True)]
    tail = abs(to_columns(part.tail))
    for k in range(part.degree + 1):
        own = tail[count_terms(part.dimension, k - 1) : count_terms(part.dimension, k)]
        terms.append((k, _row_sums(own.T) * radius**k))
    # Each term outweighs the noise out to some distance; one that grows as fast, for ever.
    reaches = [(_MOST_NOISE * size / noise) ** (1 / max(power - k, 1e-6)) for k, size in terms]
    reach = reduce(numpy.maximum, reaches, LEAST_REACH) * radius
    return Reach(middle, metric, numpy.where(reach > 0, reach, np.inf).min().astype(dtype))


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
