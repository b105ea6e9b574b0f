"""One axis of a grid: which cell a coordinate is in, and the shares of the weights there."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.picking import pick
from rbfjax._core.arrays.points import Points
from rbfjax._models.grids.basis import spline_shares, spline_table
from rbfjax._models.grids.windows import Shares, polynomial_shares

_COARSEST_ROUNDING = 1e-3  # of a cell


class Place(NamedTuple):
    cells: Array
    inside: Array
    shares: Shares


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Axis:
    """Ascending knots: the nodes, and `power` more at each end."""

    knots: Points
    period: Array | None  # what may be added to a coordinate without changing the place
    power: int = field(metadata={"static": True})
    is_even: bool = field(metadata={"static": True})
    # How many cells beyond the end nodes still have values. None goes on for ever.
    margin: float | None = field(metadata={"static": True})

    @property
    def cells(self) -> int:
        return self.knots.rounded.shape[-1] - 2 * self.power - 1

    @property
    def is_uniform(self) -> bool:
        """Whether counting cells from the first node finds a place closely enough."""
        rounding = self.cells * np.finfo(self.knots.rounded.dtype).eps
        return self.is_even and bool(rounding < _COARSEST_ROUNDING)

    @property
    def nodes(self) -> np.ndarray:
        knots = sum(np.asarray(part, float) for part in self.knots if part is not None)
        return np.asarray(knots)[..., self.power : -self.power]

    @property
    def ends(self) -> tuple[float, float]:
        nodes, margin = self.nodes, self.margin or 0
        return nodes[0] - margin * (nodes[1] - nodes[0]), nodes[-1] + margin * (
            nodes[-1] - nodes[-2]
        )

    def narrowed(self, dtype: np.dtype) -> Self:
        """This axis of NumPy arrays in `dtype`, keeping its digits."""
        if self.knots.rounded.dtype == dtype:
            return self
        period = None if self.period is None else self.period.astype(dtype)
        return replace(self, knots=Points.split(self.knots.rounded, dtype), period=period)

    def locate(self, queries: Points) -> Place:
        """The places of coordinates (n,). Those outside get some place within."""
        first, last = self.knots.at(self.power), self.knots.at(-1 - self.power)
        length = last.minus(first)
        # Rounding must not put an end node outside.
        size = length if queries.residue is not None else abs(first.rounded) + abs(last.rounded)
        slack = 2 * np.finfo(length.dtype).eps * size
        if self.period is not None:
            queries = _turned(queries, first.rounded + length / 2, self.period)
        along = queries.minus(first)
        if self.margin is None:
            inside = jnp.isfinite(along)
            before, after = along < 0, along > length
            beyond = jnp.where(inside & (before | after), along - jnp.where(after, length, 0), 0)
            queries = _or_else(~after, _or_else(inside & ~before, queries, first), last)
        else:
            before = self.margin * self.knots.at(self.power + 1).minus(first)
            after = self.margin * last.minus(self.knots.at(-2 - self.power))
            inside = (along >= -before - slack) & (along <= length + after + slack)
            queries = _or_else(inside, queries, first)
        if self.is_uniform:
            cells, shares = self._count(queries.minus(first), self.cells / length)
        else:
            cells, shares = self._search(queries)
        if self.margin is None:
            shares = _continued(shares, beyond, max(1, self.power // 2))
        return Place(cells, inside, shares)

    def _count(self, along: Array, density: Array) -> tuple[Array, Shares]:
        positions = along * density
        cells = jnp.clip(jnp.floor(positions), 0, self.cells - 1)
        shares = polynomial_shares(spline_table(self.power), positions - cells - 0.5, density)
        return cells.astype(np.int32), shares

    def _search(self, queries: Points) -> tuple[Array, Shares]:
        def gap(node: Array) -> Array:
            return jax.tree.map(lambda part: pick(part, node + self.power), self.knots).minus(
                queries
            )

        def halve(cells: Array, step: Array) -> tuple[Array, None]:
            further = jnp.minimum(cells + step, self.cells - 1)
            return jnp.where(gap(further) <= 0, further, cells), None

        steps = 2 ** np.arange((self.cells - 1).bit_length(), dtype=np.int32)[::-1]
        cells, _ = lax.scan(halve, jnp.zeros_like(queries.rounded, np.int32), jnp.asarray(steps))
        gaps = [gap(cells + k) for k in range(1 - self.power, 1 + self.power)]
        return cells, lambda order: spline_shares(gaps, order)


def _turned(queries: Points, middle: Array, period: Array) -> Points:
    """The same places, within half a period of `middle`."""
    shift = period * jnp.round((queries.rounded - middle) / period)
    rounded = queries.rounded - shift
    lost = queries.rounded - (rounded + shift)
    return Points(rounded, lost if queries.residue is None else lost + queries.residue)


def _or_else(keep: Array, queries: Points, knot: Points) -> Points:
    rounded = jnp.where(keep, queries.rounded, knot.rounded)
    if queries.residue is None and knot.residue is None:
        return Points(rounded)
    own, other = (0 if part is None else part for part in (queries.residue, knot.residue))
    return Points(rounded, jnp.where(keep, own, other))


def _continued(shares: Shares, beyond: Array, degree: int) -> Shares:
    """Past an end, the kernel's interpolant is its Taylor polynomial there, of this `degree`."""

    def continued(order: int) -> list[Array]:
        total = shares(order)
        if order > degree:
            return [jnp.where(beyond == 0, share, 0) for share in total]
        for k in range(1, degree + 1 - order):
            factor = beyond**k / math.factorial(k)
            total = [a + factor * b for a, b in zip(total, shares(order + k), strict=True)]
        return total

    return continued
