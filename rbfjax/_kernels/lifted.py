"""Distances in many dimensions, by a matrix product: |q - c|² = |q|² - 2 q·c + |c|².

A point x is lifted to the row (x, 1, |x|²), measured from the middle of the centres. The product
cancels for a pair that is close beside its distance from there, so those are measured again.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from rbfjax._numerics.blocks import update_rows
from rbfjax._numerics.points import Points, matmul, stretch

# The most that cancellation may multiply the rounding error of a squared distance by.
_MOST_LOSS = {"float32": 2**6, "float64": 2**10}


def middle_of(centers: Points) -> Points:
    """The centre (1, d) nearest the mean, which lies in the crowd even if a few are far off."""
    places = jnp.nan_to_num(centers.rounded, posinf=0, neginf=0)
    nearest = ((places - places.mean(0, keepdims=True)) ** 2).sum(1).argmin()
    return Points(lax.stop_gradient(lax.dynamic_slice_in_dim(places, nearest, 1)))


def lift(points: Points, middle: Points, metric: Array | None) -> Array:
    """The rows (n, d + 2) of points (n, d)."""
    places = stretch(points.minus(middle), metric)
    squares = (places * places).sum(1, keepdims=True)
    return jnp.concatenate([places, jnp.ones_like(squares), squares], axis=1)


def lifted_squares(queries: Array, centers: Array, *, differentiable: bool = True) -> Array:
    """Squared distances (q, n) between lifted points; exactly zero for a query on a centre."""
    swapped = jnp.concatenate([-2 * queries[:, :-2], queries[:, -1:], queries[:, -2:-1]], axis=1)
    rough = matmul(swapped, centers.T)
    mended = _mend(*lax.stop_gradient((rough, queries, centers)))
    # The loops that mend have no derivative, and the product's own is right.
    return mended + (rough - lax.stop_gradient(rough)) if differentiable else mended


def offset_sums(pairs: Array, weights: Array, queries: Array, centers: Array) -> Array:
    """sum_i pairs[q, i] weights[i, column] (query - centers[i]), of shape (q, columns, d)."""
    moments = weights[:, :, None] * centers[:, None, :-1]
    sums = matmul(pairs, lax.collapse(moments, 1)).reshape(-1, *moments.shape[1:])
    return sums[..., -1:] * queries[:, None, :-2] - sums[..., :-1]


def _mend(rough: Array, queries: Array, centers: Array) -> Array:
    count, dtype = len(centers), rough.dtype
    limit = queries[:, -1:] / _MOST_LOSS[dtype.name]

    def measure(queries: Array, centers: Array) -> Array:
        squares = ((queries[:, None, :-2] - centers[..., :-2]) ** 2).sum(-1)
        # Within rounding of a kink, the slope would magnify the error of `offset_sums` unboundedly.
        return jnp.where(squares < (4 * jnp.finfo(dtype).eps) ** 2 * queries[:, -1:], 0, squares)

    def measure_close_pairs(rough: Array) -> Array:
        is_close = rough < limit
        # One sum gives both the index of a row's close centre and whether it has several.
        tally = jnp.where(is_close, count + jnp.arange(count, dtype=dtype)[None], 0).sum(1)
        alone = jnp.take(centers, tally.astype(jnp.int32) - count, axis=0, mode="clip")
        squares = jnp.where(is_close, measure(queries, alone[:, None]), rough)
        is_crowded = tally >= 2 * count
        return update_rows(
            lambda rows, _: measure(rows, centers[None]), queries, squares, is_crowded, centers.size
        )

    return _once_if(~(rough.min(1, keepdims=True) >= limit).all(), measure_close_pairs, rough)


def _once_if(is_wanted: Array, function: Callable[[Array], Array], array: Array) -> Array:
    """A loop of one turn or none, which unlike `lax.cond` is still skipped under `vmap`."""
    return lax.while_loop(
        lambda state: state[0], lambda state: (~state[0], function(state[1])), (is_wanted, array)
    )[1]
