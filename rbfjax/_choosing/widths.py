"""Quick estimates of a kernel's width, from the points alone."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._core.arrays.library import EitherArray, library_for
from rbfjax._core.arrays.points import Points, place
from rbfjax._core.arrays.precision import working_dtype
from rbfjax._core.kernels.elementary import root
from rbfjax._core.kernels.pairs import offsets_between, squared_lengths
from rbfjax._core.programs.blocks import map_blocks
from rbfjax._core.programs.tracing import is_traced
from rbfjax._inputs.arrays import as_points, require_finite
from rbfjax._inputs.options import check_choice

_MOST_POINTS_FOR_ALL_PAIRS = 200_000


def estimate_width(x: ArrayLike, rule: str = "mean_distance") -> Array:
    """A width for points x (n, d), in their units; `epsilon` is about its inverse.

    "mean_distance" is the mean of all n² distances, the n zeros included. "box" is the side of a
    cube with the bounding box's volume per point, as in SciPy's `Rbf`; flat axes do not count.

    >>> square = [[0, 0], [0, 4], [3, 0], [3, 4]]
    >>> print(f"{estimate_width(square):.2f} {estimate_width(square, 'box'):.2f}")
    3.00 1.73
    """
    check_choice("rule", rule, ("mean_distance", "box"))
    points = as_points("x", x)
    require_finite("x", points)
    if not is_traced(points) and not np.ptp(points, axis=0).any():
        raise ValueError("x holds only one place, which has no width; give more points")
    if rule == "box":
        return jnp.asarray(box_width(points), working_dtype(points))
    if len(points) > _MOST_POINTS_FOR_ALL_PAIRS:
        raise ValueError(
            f"the mean distance takes all pairs, so {_MOST_POINTS_FOR_ALL_PAIRS:,} points at most, "
            f"not {len(points):,}; pass a random sample, whose mean is nearly the same"
        )
    return _mean_distance(place(points, working_dtype(points)))


def box_width(points: EitherArray) -> EitherArray:
    """The "box" rule, in NumPy unless the points (n, d) are traced."""
    numpy = library_for(points)
    edges = numpy.ptp(points, axis=0)
    # Logarithms, because the volume itself overflows in many dimensions.
    log_volume = numpy.log(numpy.where(edges > 0, edges, 1)).sum()
    return numpy.exp((log_volume - math.log(len(points))) / (edges > 0).sum(dtype=edges.dtype))


@jax.jit
def _mean_distance(points: Points) -> Array:
    def of_block(block: Points) -> Array:
        return root(squared_lengths(offsets_between(block, points))).mean(1)

    return map_blocks(of_block, points, points.rounded.size).mean()
