"""Taking whole periods off a coordinate, which in float32 would take its digits with them."""

import jax.numpy as jnp
from jax import Array

from rbfjax._core.arrays.points import Points
from rbfjax._core.arrays.precision import cast
from rbfjax._core.programs.float64 import in_float64, inner_dtype


def within_a_turn(queries: Points, start: Points, ahead: Array, period: Points) -> Points:
    """The same places (n,), within half a period of the one that is `ahead` of `start`."""
    dtype = queries.rounded.dtype

    def turned(*arguments: Points | Array) -> Points:
        queries, start, ahead, period = cast(arguments, inner_dtype(dtype))
        shift = period.summed() * jnp.round((queries.minus(start) - ahead) / period.summed())
        moved = Points.split(queries.rounded - shift, dtype)
        rest = [part.astype(dtype) for part in (moved.residue, queries.residue) if part is not None]
        return Points(moved.rounded, sum(rest[1:], rest[0]) if rest else None)

    return in_float64(turned, queries, start, ahead, period)
