"""The sum over the weights around each query, for any grid whose basis is a product along axes."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.jets import Jet
from rbfjax._core.arrays.library import library_for
from rbfjax._core.arrays.picking import windows
from rbfjax._core.arrays.precision import FLOAT64
from rbfjax._core.programs.platform import by_platform
from rbfjax._core.programs.split import Split

# Along one axis: from the order of a derivative to the share (n,) of each weight in the window.
Shares = Callable[[int], list[Array]]
_Orders = tuple[int, ...]  # of a partial derivative, one for each axis

_MOST_STREAMED = 64  # weights in a window; more take too long to compile
_SINGLE_NUMBERS = lax.GatherDimensionNumbers((), (0,), (0,))


def is_streamed(size: int, reversible: bool) -> bool:
    """Whether windows of `size` weights are summed as they are read, and never stored.

    That is several times as fast. But in reverse mode each weight read apart fills a whole grid.
    """
    return not reversible and size <= _MOST_STREAMED


@dataclass(frozen=True)
class Windows:
    """For each of n queries, a block of a grid's weights that is `width` nodes a side.

    Sums are of the weights' excess over the middle one. Since the shares along an axis add up to
    1, level ground is then exactly level, and slopes keep their digits.
    """

    weights: Array | Split  # (nodes, columns); only the parts that are read are joined
    starts: Array  # (n,), the first node of each, which nothing checks
    strides: Sequence[int | Array | np.ndarray]  # from node to node along each axis; the last is 1
    shares: Sequence[Shares]
    width: int
    is_block: bool = False  # of more queries, whose results will be stacked

    def jet(self, order: int, streamed: bool, axes: Sequence[int] | None = None) -> Jet:
        """`axes` gives the axis of each coordinate, if they come in another order."""
        dimension, jet = len(self.strides), []
        sums = self._streamed if streamed else self._stored()
        for k in range(order + 1):
            entries = itertools.product(axes or range(dimension), repeat=k)
            wanted = [tuple(entry.count(axis) for axis in range(dimension)) for entry in entries]
            distinct = sorted(set(wanted))
            found = dict(zip(distinct, sums(distinct), strict=True))
            term = jnp.stack([found[orders] for orders in wanted], -1)
            jet.append(term.reshape(*self.starts.shape, self.weights.shape[1], *[dimension] * k))
        return tuple(jet)

    def _read(self, take: Callable[[Array], Array]) -> Array:
        if isinstance(self.weights, Split):
            return jax.tree.map(lambda part: take(part.ravel()), self.weights).joined()
        return take(self.weights.ravel())

    def _stored(self) -> Callable[[list[_Orders]], list[Array]]:
        count, columns, width = len(self.starts), self.weights.shape[1], self.width
        lines = self.starts[:, None]
        for stride in self.strides[:-1]:
            steps = jnp.reshape(stride, (-1, 1, 1)) * np.arange(width, dtype=np.int32)[None, None]
            lines = (lines[..., None] + steps).reshape(count, -1)
        window = self._read(lambda flat: windows(flat, lines * columns, width * columns))
        window = window.reshape(count, *[width] * len(self.strides), columns)
        base = window[:, *[slice(width // 2, width // 2 + 1)] * len(self.strides)]
        shares = [functools.cache(along) for along in self.shares]

        @functools.cache
        def excess(orders: _Orders) -> Array:
            """The window, summed along as many axes as there are `orders`."""
            if not orders:
                return (window - base).reshape(count, -1)
            parts = jnp.split(excess(orders[:-1]), width, axis=1)
            return _dot([share[:, None] for share in shares[len(orders) - 1](orders[-1])], parts)

        level = base.reshape(count, columns)
        return lambda partials: [excess(p) if any(p) else level + excess(p) for p in partials]

    def _streamed(self, partials: list[_Orders]) -> list[Array]:
        if not (any(partials[0]) or self.is_block):
            return self._in_one_loop(partials)
        return by_platform(
            cpu=lambda: [
                total
                for k in range(0, len(partials), 2)
                for total in self._apart(partials[k : k + 2])
            ],
            other=lambda: self._in_one_loop(partials),
        )

    def _apart(self, pair: list[_Orders]) -> list[Array]:
        """One or two sums, in a loop that XLA's CPU compiler vectorises.

        It does not once a sum is fused with the stacking of the results, and the one barrier to
        fusion that it respects is a branch. A loop has one result, but that may be complex.
        """

        def packed() -> Array:
            sums = self._in_one_loop(pair)
            return lax.complex(*sums) if len(pair) == 2 else sums[0]

        real = FLOAT64 if isinstance(self.weights, Split) else self.weights.dtype
        dtype = np.result_type(real, np.complex64 if len(pair) == 2 else np.float32)
        both = lax.cond(self.starts[0] >= 0, packed, lambda: jnp.zeros_like(self._firsts(), dtype))
        return [both.real, both.imag] if len(pair) == 2 else [both]

    def _firsts(self) -> Array:
        """Where the windows start among all the numbers: (n, columns), or (n,) for one column."""
        columns = self.weights.shape[1]
        if columns == 1:
            return self.starts
        return self.starts[:, None] * columns + np.arange(columns, dtype=np.int32)[None]

    def _in_one_loop(self, partials: list[_Orders]) -> list[Array]:
        size, dimension = math.prod(self.weights.shape), len(self.strides)
        steps = [np.asarray(stride).item() * self.weights.shape[1] for stride in self.strides]
        # XLA clamps every index. Seeing this one clamp, the compiler drops the others.
        firsts = jnp.clip(self._firsts(), 0, size - 1 - (self.width - 1) * sum(steps))

        @functools.cache
        def read(taps: tuple[int, ...]) -> Array:
            index = lax.add(firsts[..., None], np.int32(np.dot(taps, steps)))
            return self._read(
                lambda flat: lax.gather(
                    flat, index, _SINGLE_NUMBERS, (1,), mode="promise_in_bounds"
                )
            )

        @functools.cache
        def shares(axis: int, order: int) -> list[Array]:
            return [lax.expand_dims(s, range(1, firsts.ndim)) for s in self.shares[axis](order)]

        @functools.cache
        def excess(orders: _Orders, taps: tuple[int, ...] = ()) -> Array:
            """The sum along the axes that `taps` leaves open."""
            if not orders:
                return lax.sub(read(taps), base)
            parts = [excess(orders[1:], (*taps, tap)) for tap in range(self.width)]
            return _dot(shares(len(taps), orders[0]), parts)

        base = read((self.width // 2,) * dimension)
        return [excess(orders) if any(orders) else base + excess(orders) for orders in partials]


def polynomial_shares(table: np.ndarray, offsets: Array, density: Array | np.ndarray) -> Shares:
    """The shares of a symmetric basis on even cells, at `offsets` (n,) from a cell's middle.

    `table` (powers, width) has the constant first. `density` is the number of cells in a unit.
    """

    def shares(order: int) -> list[Array]:
        derivative = np.zeros((max(2, len(table) - order), table.shape[1]), offsets.dtype)
        derivative[: max(1, len(table) - order)] = np.polynomial.polynomial.polyder(table, order)
        scale = density**order
        squares, scaled = offsets * offsets, offsets * scale
        first, last = [], []
        for piece in derivative.T[: table.shape[1] // 2]:
            even, odd = _series(piece[::2], squares), _series(piece[1::2], squares) * scaled
            even = even * scale if order else even
            first.append(even + odd)
            last.append(odd - even if order % 2 else even - odd)
        return first + last[::-1]

    return shares


def only_where(inside: Array | np.ndarray, jet: Jet) -> Jet:
    """The jet, with NaN at the other points. NumPy stays NumPy."""
    where = library_for(inside).where
    return tuple(where(inside.reshape(-1, *[1] * (t.ndim - 1)), t, np.nan) for t in jet)


def _series(coefficients: np.ndarray, variable: Array) -> Array:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = lax.add(lax.mul(total, variable), coefficient)
    return total


def _dot(shares: list[Array], parts: list[Array]) -> Array:
    # Written out, because XLA does not fuse or vectorise so short a reduction.
    return functools.reduce(lax.add, map(lax.mul, shares, parts))
