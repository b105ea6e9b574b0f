"""The sum over the weights around each query, for any grid whose basis is a product along axes."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._numerics.jets import Jet
from rbfjax._numerics.picking import windows
from rbfjax._numerics.points import library_for

# Along one axis: from orders of derivatives (p,) to the share (n, p) of each weight in the window.
Shares = Callable[[np.ndarray], list[Array]]

_MOST_UNROLLED = 64  # weights in a window; more take too long to compile
_SINGLE_NUMBERS = lax.GatherDimensionNumbers((), (0,), (0,))


def is_streamed(size: int, reversible: bool) -> bool:
    """Whether windows of `size` weights are summed as they are read, and never stored.

    That is several times as fast. But in reverse mode each weight read apart fills a whole grid.
    """
    return not reversible and size <= _MOST_UNROLLED


def window_jet(
    weights: Array,
    starts: Array,
    strides: Sequence[int | Array | np.ndarray],
    axes: Sequence[Shares],
    width: int,
    order: int,
    streamed: bool,
    coordinates: Sequence[int] | None = None,
) -> Jet:
    """The jet of windows `width` nodes a side, in `weights` (nodes, columns).

    `starts` (n,) are the windows' first nodes, which nothing checks, and `strides` the steps from
    node to node along each axis, of which the last is 1. The shares along an axis add up to 1.
    `coordinates` gives the axis of each coordinate, if they come in another order.
    """
    dimension, jet = len(axes), []
    window = None if streamed else _stored(weights, starts, strides, width)
    for k in range(order + 1):
        # All derivatives of an order share one loop. XLA does not vectorise a stack of sums.
        partials = list(itertools.product(coordinates or range(dimension), repeat=k))
        orders = np.array([[along.count(axis) for along in partials] for axis in range(dimension)])
        shares = [along(row) for along, row in zip(axes, orders, strict=True)]
        # Measured from a weight nearby, level ground is exactly level, and slopes keep digits.
        if window is None:
            base, excess = _sum_streamed(weights, starts, strides, shares)
        else:
            base, excess = _sum_stored(window, shares)
        term = excess if k else base + excess
        jet.append(term.reshape(*starts.shape, weights.shape[1], *(dimension,) * k))
    return tuple(jet)


def _sum_streamed(
    weights: Array,
    starts: Array,
    strides: Sequence[int | Array | np.ndarray],
    shares: list[list[Array]],
) -> tuple[Array, Array]:
    """The weight in the middle of each window, and the sum of the others' excess over it."""
    columns, partials = weights.shape[1], shares[0][0].shape[1]
    # Reading again for each derivative keeps the reads within the loop.
    places = starts[:, None] * columns + np.arange(columns, dtype=np.int32).repeat(partials)[None]
    shares = [[jnp.tile(share, (1, columns)) for share in along] for along in shares]
    if columns * partials == 1:
        places, shares = jax.tree.map(jnp.ravel, (places, shares))

    def read(taps: Sequence[int]) -> Array:
        step = _add(map(operator.mul, taps, strides)) * columns
        index = places + (step.reshape(-1, *[1] * (places.ndim - 1)) if np.ndim(step) else step)
        return lax.gather(flat, index[..., None], _SINGLE_NUMBERS, (1,), mode="promise_in_bounds")

    def over(*taps: int) -> Array:
        if len(taps) == len(shares):
            return read(taps) - base
        return _add(share * over(*taps, k) for k, share in enumerate(shares[len(taps)]))

    flat = weights.ravel()
    base = read([len(along) // 2 for along in shares])
    return base, over()


def _stored(
    weights: Array, starts: Array, strides: Sequence[int | Array | np.ndarray], width: int
) -> Array:
    """The windows (n, width, ..., width, columns)."""
    count, columns = len(starts), weights.shape[1]
    lines = starts[:, None]
    for stride in strides[:-1]:
        steps = jnp.reshape(stride, (-1, 1, 1)) * np.arange(width, dtype=np.int32)[None, None]
        lines = (lines[..., None] + steps).reshape(count, -1)
    window = windows(weights.ravel(), lines * columns, width * columns)
    return window.reshape(count, *[width] * len(strides), columns)


def _sum_stored(window: Array, shares: list[list[Array]]) -> tuple[Array, Array]:
    """As `_sum_streamed`."""
    base = window[:, *(slice(k := len(along) // 2, k + 1) for along in shares)]
    rest = (window - base).reshape(len(window), 1, -1)
    for along in shares:
        parts = jnp.split(rest, len(along), axis=2)
        # Written out, because XLA does not fuse or vectorise so short a reduction.
        rest = _add(share[..., None] * part for share, part in zip(along, parts, strict=True))
    return base.reshape(len(window), -1, 1), rest.mT


def polynomial_shares(table: np.ndarray, offsets: Array, density: Array | np.ndarray) -> Shares:
    """The shares of a symmetric basis on even cells, at `offsets` (n,) from a cell's middle.

    `table` (powers, width) has the constant first. `density` is the number of cells in a unit.
    """
    offsets = offsets[:, None]
    squares = offsets * offsets

    def series(coefficients: np.ndarray) -> Array:
        rows = coefficients[::-1, None].astype(offsets.dtype)
        return functools.reduce(lambda total, row: total * squares + row, rows)

    def shares(orders: np.ndarray) -> list[Array]:
        derivatives = np.zeros((*table.shape, len(orders)))
        for column, order in enumerate(orders):
            derivative = np.polynomial.polynomial.polyder(table, order)
            derivatives[: len(derivative), :, column] = derivative
        scale = math.prod(
            (jnp.where(orders[None] > k, density.reshape(-1, 1), 1) for k in range(orders.max())),
            start=1,
        )
        mirror = ((-1) ** orders[None]).astype(offsets.dtype) * scale
        first, last = [], []
        for piece in derivatives.swapaxes(0, 1)[: table.shape[1] // 2]:
            even, odd = series(piece[::2]), series(piece[1::2]) * offsets
            first.append((even + odd) * scale)
            last.append((even - odd) * mirror)
        return first + last[::-1]

    return shares


def only_where(inside: Array | np.ndarray, jet: Jet) -> Jet:
    """The jet, with NaN at the other points. NumPy stays NumPy."""
    where = library_for(inside).where
    return tuple(where(inside.reshape(-1, *[1] * (t.ndim - 1)), t, np.nan) for t in jet)


def _add(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)
