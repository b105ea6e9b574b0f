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
from rbfjax._core.arrays.precision import FLOAT32, FLOAT64, cast
from rbfjax._core.programs.turns import within_a_turn
from rbfjax._models.grids.basis import spline_shares, spline_table
from rbfjax._models.grids.windows import Shares, polynomial_shares

_COARSEST_ROUNDING = 1e-3  # of a cell
# Over more cells than this, float32 loses too much of the place within one.
_MOST_COUNTED = 128


class Rounding(NamedTuple):
    """How the queries were rounded, which must not put an end node outside."""

    eps: float
    has_residue: bool

    @classmethod
    def of(cls, queries: Points) -> "Rounding":
        return cls(float(np.finfo(queries.rounded.dtype).eps), queries.residue is not None)

    def slack(self, end: Points, width: Array, ends: tuple[Points, Points]) -> Array:
        """How far beyond an end, whose cell has this `width`, a query still counts as on it."""
        own = 2 * self.eps * abs(end.rounded) * (self.eps if self.has_residue else 1)
        # A query may have been computed from the other end.
        size = ends[1].minus(ends[0]) if self.has_residue else sum(abs(e.rounded) for e in ends)
        return jnp.maximum(own, jnp.minimum(2 * self.eps * size, _COARSEST_ROUNDING * width))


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
    period_residue: Array | None = None  # what rounding it to float32 left over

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

    def in_float32(self) -> Self:
        """This axis of float64 arrays, keeping its digits."""
        period, residue = (
            (None, None) if self.period is None else Points.split(self.period, FLOAT32)
        )
        knots = Points.split(self.knots.rounded, FLOAT32)
        return replace(self, knots=knots, period=period, period_residue=residue)

    def in_float64(self) -> Self:
        wide = cast(self, FLOAT64)
        period = None if self.period is None else Points(wide.period, wide.period_residue).summed()
        return replace(wide, knots=Points(wide.knots.summed()), period=period, period_residue=None)

    def locate(self, queries: Points, rounding: Rounding) -> Place:
        """The places of coordinates (n,). Those outside get some place within."""
        first, last = self.knots.at(self.power), self.knots.at(-1 - self.power)
        length = last.minus(first)
        if self.period is not None:
            period = Points(self.period, self.period_residue)
            queries = within_a_turn(queries, first, length / 2, period)
        before, after = -queries.minus(first), queries.minus(last)
        if self.margin is None:
            inside = jnp.isfinite(before)
            beyond = jnp.where(inside, jnp.maximum(after, 0) - jnp.maximum(before, 0), 0)
            beyond = jnp.where((before > 0) | (after > 0), beyond, 0)
            queries = _or_else(~(after > 0), _or_else(inside & (before <= 0), queries, first), last)
        else:
            widths = (
                self.knots.at(self.power + 1).minus(first),
                last.minus(self.knots.at(-2 - self.power)),
            )
            low, high = (
                self.margin * width + rounding.slack(end, width, (first, last))
                for end, width in zip((first, last), widths, strict=True)
            )
            if self.period is not None:  # A ring has no outside, however its period was rounded.
                is_ring = length >= self.period * (1 - 2 * rounding.eps)
                low, high = (jnp.where(is_ring, length, reach) for reach in (low, high))
            inside = (before <= low) & (after <= high)
            queries = _or_else(inside, queries, first)
        if self.is_uniform:
            cells, shares = self._count(queries, first, self.cells / length)
        else:
            cells, shares = self._search(queries)
        if self.margin is None:
            shares = _continued(shares, beyond, max(1, self.power // 2))
        return Place(cells, inside, shares)

    def _count(self, queries: Points, first: Points, density: Array) -> tuple[Array, Shares]:
        positions = queries.minus(first) * density
        whole = jnp.clip(jnp.floor(positions), 0, self.cells - 1)
        cells, offsets = whole.astype(np.int32), positions - whole
        if positions.dtype == FLOAT32 and self.cells > _MOST_COUNTED:
            offsets = queries.minus(self._node(cells)) * density
        return cells, polynomial_shares(spline_table(self.power), offsets - 0.5, density)

    def _node(self, index: Array) -> Points:
        return jax.tree.map(lambda part: pick(part, index + self.power), self.knots)

    def _search(self, queries: Points) -> tuple[Array, Shares]:
        def gap(node: Array) -> Array:
            return self._node(node).minus(queries)

        def halve(cells: Array, step: Array) -> tuple[Array, None]:
            further = jnp.minimum(cells + step, self.cells - 1)
            return jnp.where(gap(further) <= 0, further, cells), None

        steps = 2 ** np.arange((self.cells - 1).bit_length(), dtype=np.int32)[::-1]
        cells, _ = lax.scan(halve, jnp.zeros_like(queries.rounded, np.int32), jnp.asarray(steps))
        gaps = [gap(cells + k) for k in range(1 - self.power, 1 + self.power)]
        return cells, lambda order: spline_shares(gaps, order)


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
