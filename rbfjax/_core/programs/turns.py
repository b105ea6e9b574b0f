"""Taking whole periods off a coordinate, which in float32 would take its digits with them."""

import jax.numpy as jnp
from jax import Array, lax

from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.arrays.points import Points
from rbfjax._core.arrays.precision import FLOAT32, cast
from rbfjax._core.programs.float64 import in_float64, inner_dtype


def within_a_turn(queries: Points, start: Points, ahead: EitherArray, period: Points) -> Points:
    """The same places (n,), within half a period of the one that is `ahead` of `start`."""
    dtype = queries.rounded.dtype

    def turned(*arguments: Points | Array) -> Points:
        queries, start, ahead, period = cast(arguments, inner_dtype(dtype))
        shift = period.summed() * jnp.round((queries.minus(start) - ahead) / period.summed())
        moved = Points.split(queries.rounded - shift, dtype)
        if shift.dtype == FLOAT32:  # With no float64, keep what the subtraction rounded off.
            taken = lax.optimization_barrier(
                queries.rounded - lax.optimization_barrier(moved.rounded)
            )
            moved = Points(moved.rounded, taken - shift)
        rest = [part.astype(dtype) for part in (moved.residue, queries.residue) if part is not None]
        return Points(moved.rounded, sum(rest[1:], rest[0]) if rest else None)

    return in_float64(turned, queries, start, ahead, period)
