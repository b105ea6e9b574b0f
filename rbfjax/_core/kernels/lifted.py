"""Distances in many dimensions, by a matrix product: |q - c|² = |q|² - 2 q·c + |c|².

A point x is lifted to the row (x, 1, |x|²), measured from the middle of the centres. The product
cancels for a pair that is close beside its distance from there, so its block is measured again.
"""

import jax.numpy as jnp
from jax import Array, lax

from rbfjax._core.arrays.library import matmul
from rbfjax._core.arrays.points import Points, stretch
from rbfjax._core.arrays.rows import into_blocks

# The most that cancellation may multiply the rounding error of a squared distance by.
_MOST_LOSS = {"float32": 2**6, "float64": 2**10}
_AXES_IN_A_PASS = 12


def middle_of(centers: Points) -> Points:
    """The centre (1, d) nearest the mean, which lies in the cluster even if a few are far off."""
    places = jnp.nan_to_num(centers.rounded, posinf=0, neginf=0)
    nearest = ((places - places.mean(0, keepdims=True)) ** 2).sum(1).argmin()
    return Points(lax.stop_gradient(lax.dynamic_slice_in_dim(places, nearest, 1)))


def lift(points: Points, middle: Points, metric: Array | None) -> Array:
    """The rows (n, d + 2) of points (n, d)."""
    places = stretch(points.minus(middle), metric)
    squares = (places * places).sum(1, keepdims=True)
    return jnp.concatenate([places, jnp.ones_like(squares), squares], axis=1)


def lifted_squares(
    queries: Array, centers: Array, *, differentiable: bool = True, own: Array | None = None
) -> Array:
    """Squared distances (q, n) between lifted points; exactly zero for a query on a centre.

    If the queries are some of the centres, their `own` rows (q,) spare measuring those pairs.
    """
    swapped = jnp.concatenate([-2 * queries[:, :-2], queries[:, -1:], queries[:, -2:-1]], axis=1)
    rough = matmul(swapped, centers.T)
    is_own = False if own is None else own[:, None] == jnp.arange(len(centers))[None]
    others = jnp.where(is_own, jnp.inf, rough)
    mended = jnp.where(is_own, 0, _mend(*lax.stop_gradient((others, queries, centers))))
    # The loops that mend have no derivative, and the product's own is right.
    return mended + (rough - lax.stop_gradient(rough)) if differentiable else mended


def offset_sums(pairs: Array, weights: Array, queries: Array, centers: Array) -> Array:
    """sum_i pairs[q, i] weights[i, column] (query - centers[i]), of shape (q, columns, d)."""
    moments = weights[:, :, None] * centers[:, None, :-1]
    sums = matmul(pairs, lax.collapse(moments, 1)).reshape(-1, *moments.shape[1:])
    return sums[..., -1:] * queries[:, None, :-2] - sums[..., :-1]


def stored(axes: Array) -> Array:
    """A transpose (d, n), laid out in memory as one, which only a product makes the compiler do.

    A loop that strides over the points instead is three times slower.
    """
    return matmul(jnp.eye(len(axes), dtype=axes.dtype), axes)


def _mend(rough: Array, queries: Array, centers: Array) -> Array:
    """A few axes in each turn of a loop, which unlike `lax.cond` is still skipped under `vmap`."""
    lengths, rounding = queries[:, -1:], 4 * jnp.finfo(rough.dtype).eps
    passes = into_blocks((queries[:, :-2].T, centers[:, :-2].T), _AXES_IN_A_PASS, "constant")
    is_sound = (rough.min(1, keepdims=True) >= lengths / _MOST_LOSS[rough.dtype.name]).all()
    turns = jnp.where(is_sound, 0, len(passes[0]))

    def measure(number: Array, squares: Array) -> Array:
        # With one pass the index folds away, and the compiler would lift the work out of the loop.
        axes = (stored(jnp.where(number < turns, part[number], 0)) for part in passes)
        offsets = [along[:, None] - places[None] for along, places in zip(*axes, strict=True)]
        squares = sum((offset * offset for offset in offsets), jnp.where(number > 0, squares, 0))
        # Within rounding of a kink, the slope would magnify the error of `offset_sums` unboundedly.
        floor = jnp.where(number == turns - 1, rounding**2 * lengths, 0)
        return jnp.where(squares < floor, 0, squares)

    return lax.fori_loop(0, turns, measure, rough)
