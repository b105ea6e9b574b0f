"""Where queries lie on grids of gaussians, and how neighbouring grids are blended.

Where grids meet or overlap, each fades out within a cell of its last centre, and the model
is their weighted mean. That keeps it twice differentiable across a seam, whatever the cell sizes.
As far as a grid's own centres, coarser ones give way to it altogether.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.jets import Jet, add_jets, multiply_jets
from rbfjax._core.arrays.points import Points
from rbfjax._models.grids.bell import bell_table
from rbfjax._models.grids.grid import REACH, Grid
from rbfjax._models.grids.windows import Shares, Windows, only_where, polynomial_shares

# Cells, for rounding at the very edge, and for tiles that abut without overlap.
_ALLOWANCE = 0.01


class Frame(NamedTuple):
    """One axis of some grids, as arrays with an entry for each grid."""

    middle: Points
    density: Array | np.ndarray  # cells in a unit, with their direction
    cells: Array | np.ndarray

    def positions(self, queries: Points, period: float | None) -> Array:
        """Where the coordinates lie, in cells from the middle."""
        rounded, residue = self.middle
        if period:
            turns = jnp.clip(jnp.round((queries.rounded - rounded) / period), -1, 1)
            rounded = lax.optimization_barrier(rounded + turns * period)
        return queries.minus(Points(rounded, residue)) * self.density

    def beyond(self, positions: Array) -> Array:
        """How many cells the positions are outside the grid's edge."""
        return jnp.abs(positions) - self.cells.astype(positions.dtype) / 2


class Frames(NamedTuple):
    y: Frame
    x: Frame
    start: Array | np.ndarray  # where each grid's weights begin

    @classmethod
    def of(cls, grids: Sequence[Grid], period: float | None, dtype: np.dtype) -> "Frames":
        def frame(middles: np.ndarray, steps: np.ndarray, cells: np.ndarray) -> Frame:
            # A longitude rounded this coarsely stays exact in float32 when a turn is added to it.
            rounded: Any = (np.round(middles * 4096) / 4096 if period else middles).astype(dtype)
            middle = Points(rounded, (middles - rounded).astype(dtype))
            return Frame(middle, (1 / steps).astype(dtype), cells.astype(np.int32))

        rows, columns, _, _, dx, dy = np.array(grids, float).T
        x, y = np.array([grid.middle for grid in grids]).T
        sizes = [math.prod(grid.padded_shape) for grid in grids]
        starts = np.cumsum([0, *sizes[:-1]], dtype=np.int32)
        return cls(frame(y, dy, rows), frame(x, dx, columns), starts)

    def positions(self, queries: Points, period: float | None) -> tuple[Array, Array]:
        """Along y and along x, for queries (..., 2)."""
        x, y = (queries.at(np.s_[..., k]) for k in range(2))
        return self.y.positions(y, None), self.x.positions(x, period)

    def beyond(self, positions: tuple[Array, Array]) -> Array:
        return jnp.maximum(self.y.beyond(positions[0]), self.x.beyond(positions[1]))


class Faded(NamedTuple):
    """What is summed over the grids of one cell size."""

    height: Jet  # times the share
    share: Jet
    hits: Array  # 1 within a grid's cells


def lone_jet(
    weights: Array,
    frames: Frames,
    queries: Points,
    period: float | None,
    order: int,
    streamed: bool,
) -> Jet:
    """The jet of one grid that has no neighbours."""
    positions = frames.positions(queries, period)
    inside = frames.beyond(positions) <= _ALLOWANCE
    return only_where(inside, _sum_jet(weights, frames, positions, order, streamed))


def faded_jet(
    weights: Array, frames: Frames, queries: Points, period: float | None, order: int
) -> Faded:
    positions = frames.positions(queries, period)
    down, across = map(_fade, (frames.y, frames.x), positions)
    terms = [across[0] * down[0], jnp.stack([across[1] * down[0], across[0] * down[1]], -1)]
    mixed = across[1] * down[1]
    square = jnp.stack([across[2] * down[0], mixed, mixed, across[0] * down[2]], -1)
    share = tuple(term[:, None] for term in [*terms, square.reshape(-1, 2, 2)][: order + 1])
    # Streamed, the sum would be copied into every term of the product.
    height = multiply_jets(share, _sum_jet(weights, frames, positions, order, streamed=False))
    return Faded(height, share, (frames.beyond(positions) <= _ALLOWANCE).astype(mixed.dtype))


def weighted_mean(levels: Sequence[Faded]) -> Jet:
    """The heights from the sums for each cell size, the coarsest first. NumPy stays NumPy."""
    top, bottom, hits = levels[0]
    for finer in levels[1:]:
        room = _room(finer.share)
        top = add_jets(multiply_jets(room, top), finer.height)
        bottom = add_jets(multiply_jets(room, bottom), finer.share)
        hits = hits + finer.hits
    inside = hits > 0
    total = bottom[0] + (~inside[:, None]).astype(hits.dtype)
    jet = [top[0] / total]
    if len(top) > 1:
        jet.append((top[1] - jet[0][..., None] * bottom[1]) / total[..., None])
    if len(top) > 2:
        cross = jet[1][..., None] * bottom[1][..., None, :]
        rest = top[2] - jet[0][..., None, None] * bottom[2] - cross - cross.mT
        jet.append(rest / total[..., None, None])
    return only_where(inside, tuple(jet))


def _room(share: Jet) -> Jet:
    """What a finer grid leaves of coarser ones: nothing from its share at a corner's centre on."""
    left = 1 - 4 * share[0], *(-4 * term for term in share[1:])
    left = tuple(t * (left[0] > 0).astype(t.dtype)[..., *[None] * k] for k, t in enumerate(left))
    return multiply_jets(left, multiply_jets(left, left))


def _fade(frame: Frame, positions: Array) -> tuple[Array, Array, Array]:
    """A grid's share along one axis, with two derivatives."""
    # From 1 a cell inside the last centre to 0 a cell outside it, where a neighbour's cells begin.
    left = jnp.clip((0.5 - frame.beyond(positions)) / 2, 0, 1)
    return (
        left**3 * (10 + left * (6 * left - 15)),
        -15 * jnp.sign(positions) * (left * (1 - left)) ** 2 * frame.density,
        15 * left * (1 - left) * (1 - 2 * left) * frame.density**2,
    )


def _sum_jet(
    weights: Array, frames: Frames, positions: tuple[Array, Array], order: int, streamed: bool
) -> Jet:
    def locate(frame: Frame, positions: Array) -> tuple[Array, Shares]:
        half = (frame.cells.astype(positions.dtype) - 1) / 2
        # Far queries are discarded later, but must stay finite until then.
        positions = jnp.where(jnp.abs(positions) < half + 1, positions, 0)
        index = jnp.minimum(jnp.floor(positions + half), 2 * half)
        shares = polynomial_shares(bell_table(), positions - (index - half + 0.5), frame.density)
        return index.astype(np.int32) + 1, shares

    (row, down), (column, across) = map(locate, (frames.y, frames.x), positions)
    stride = frames.x.cells + 2 * REACH
    starts = frames.start + row * stride + column
    windows = Windows(weights[:, None], starts, (stride, 1), (down, across), 2 * REACH)
    return windows.jet(order, streamed, axes=(1, 0))
