"""The integral over a box."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from rbfjax._core.arrays.points import Points
from rbfjax._core.programs.compile import usual_promotion
from rbfjax.geometry._field import Field, checked_height, require_function
from rbfjax.geometry._region import box_for, counts_for, sides_of
from rbfjax.geometry._tracing import (
    compiled_for,
    in_memory,
    needs_digits,
    values_beside,
    working_points,
)

_MOST_POINTS = 2**30
# Reverse mode pays for all of a model's leaves once a block, so the blocks are few.
_SMALLEST_BLOCK, _LARGEST_BLOCK, _USUAL_BLOCKS = 2**15, 2**20, 64
_GAUSS = 0.5 / math.sqrt(3)  # How far each of a cell's two points is from its middle.


class _Plan(NamedTuple):
    counts: tuple[int, ...]
    keep_digits: bool


@usual_promotion()
def integrate(
    f: Field,
    *,
    box: ArrayLike | None = None,
    cell: ArrayLike | None = None,
    above: ArrayLike | None = None,
) -> Array:
    """The integral of `f` over a box, or with `above=h` that of max(f - h, 0). Its shape is (*out).

    `f`, `box` and `cell` are as in `contours`, in any dimension. Each cell gets Gauss's rule of two
    points an axis, which is exact for cubics. A void (NaN) in the box makes the result NaN.

    It runs under `jit` and `vmap`, and is differentiable by `above` and by a model's leaves.

    >>> hill = lambda p: 1 - (p**2).sum(-1)
    >>> print(f"{integrate(hill, box=([-2, -2], [2, 2]), cell=0.02, above=0.0):.3f}")
    1.571
    """
    require_function(f)
    corners = box_for(f, box)
    dimension = corners.rounded.shape[1]
    if 2**dimension > _MOST_POINTS:
        raise ValueError(
            f"in {dimension} dimensions even one cell takes over {_MOST_POINTS:,} points; "
            "take the mean of f at rbfjax.hammersley points, times the box's volume"
        )
    counts = counts_for(f, corners, cell, _MOST_POINTS >> dimension, samples=2)
    if above is not None:
        above = checked_height("above", above)
    sides = sides_of(corners)
    plan = _Plan(counts, needs_digits(f, corners.rounded, sides / np.array(counts)))
    low = working_points(corners.at(np.s_[:1]))
    return compiled_for(in_memory(f, corners.rounded), _integral)(low, sides, above, plan=plan)


@usual_promotion()
def _integral(f: Field, low: Points, sides: Array, above: Array | None, plan: _Plan) -> Array:
    dtype, shape = low.rounded.dtype, tuple(2 * count for count in plan.counts)
    cell, total = jnp.asarray(sides, dtype) / np.array(plan.counts, dtype), math.prod(shape)
    blocks = -(-total // min(max(total // _USUAL_BLOCKS, _SMALLEST_BLOCK), _LARGEST_BLOCK))
    size = -(-total // blocks)

    def block_sum(start: Array) -> Array:
        numbers = start + jnp.arange(size, dtype=np.int32)
        indices = jnp.stack(jnp.unravel_index(jnp.minimum(numbers, total - 1), shape), axis=1)
        within = jnp.where(indices % 2 == 0, 0.5 - _GAUSS, 0.5 + _GAUSS).astype(dtype)
        offsets = ((indices // 2).astype(dtype) + within) * cell
        values = values_beside(f, low, offsets, plan.keep_digits)
        if values.shape[:1] != (size,):
            raise ValueError(
                f"f must give a value for each point, but gave shape {values.shape} for {size}; "
                "pass a function that works along the last axis"
            )
        if above is not None:
            values = _excess(values, above)
        is_real = jnp.expand_dims(numbers < total, range(1, values.ndim))
        return jnp.where(is_real, values, 0).sum(0)

    starts = size * np.arange(blocks, dtype=np.int32)
    sums = lax.map(jax.checkpoint(block_sum, prevent_cse=False), starts)
    return jnp.where((cell > 0).all(), sums.sum(0) * (cell / 2).prod(), jnp.nan)


def _excess(values: Array, above: Array) -> Array:
    if jnp.iscomplexobj(values) or jnp.shape(above) not in ((), values.shape[1:]):
        raise ValueError(
            f"above, of shape {jnp.shape(above)}, does not suit {values.dtype} values of shape "
            f"{values.shape[1:]}; give one height for real values, and use jax.vmap for several"
        )
    # A lake right at the height has no share in the derivative, and a void stays NaN.
    return jnp.where(values <= above, 0, values - above)
