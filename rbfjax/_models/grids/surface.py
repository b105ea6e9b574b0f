"""The model that compressed terrain loads as."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbfjax._core.arrays.jets import Jet
from rbfjax._core.arrays.points import Points
from rbfjax._core.programs.blocks import map_blocks
from rbfjax._models.grids.frames import Faded, Frames, faded_jet, lone_jet, weighted_mean
from rbfjax._models.grids.grid import REACH, Grid, enclosing, fineness, finest_cell, touching
from rbfjax._models.grids.windows import is_streamed
from rbfjax._models.model import Model

WINDOW_COST = 128  # array elements held for one query on one grid


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Lattice(Model):
    """Terrain as a sum of gaussians, one on each cell. It is NaN beyond the cells' edges."""

    weights: Array  # the padded grids, row by row, one after another
    grids: tuple[Grid, ...] = field(metadata={"static": True})
    crs: str | None = field(default=None, metadata={"static": True})
    period: float | None = field(default=None, metadata={"static": True})  # a full turn of x

    @property
    def dimension(self) -> int:
        return 2

    @property
    def output_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.weights.dtype)

    @property
    def bounds(self) -> tuple[float, ...]:
        """The outer edges of the cells: west, south, east, north."""
        return enclosing([grid.bounds() for grid in self.grids])

    @property
    def cell(self) -> tuple[float, ...]:
        """The width and the height of the finest cells."""
        return finest_cell(self.grids)

    def __repr__(self) -> str:
        edges = ", ".join(f"{edge:.9g}" for edge in self.bounds)
        return f"Lattice(bounds=({edges}), crs={self.crs!r:.40}, tiles={len(self.grids)})"

    def _jet(self, queries: Points, order: int, reversible: bool) -> Jet:
        count = sum(math.prod(grid.padded_shape) for grid in self.grids)
        if self.weights.shape != (count,) or not all(grid.is_sound() for grid in self.grids):
            raise ValueError(f"the model's weights, {self.weights.shape}, do not suit its grids")
        frames = Frames.of(self.grids, self.period, queries.rounded.dtype)
        streamed = is_streamed((2 * REACH) ** 2, reversible)

        def lone(queries: Points) -> Jet:
            return lone_jet(self.weights, frames, queries, self.period, order, streamed)

        if len(self.grids) == 1:
            return lone(queries) if streamed else map_blocks(lone, queries, WINDOW_COST)
        layers, levels = _layers(self.grids, self.period), fineness(self.grids)

        def blend(queries: Points) -> Jet:
            candidates = jax.tree.map(lambda part: part[layers][None], frames)
            positions = candidates.positions(queries.at(np.s_[:, None, None]), self.period)
            nearest = candidates.beyond(positions).argmin(-1)
            chosen = jnp.asarray(layers)[np.arange(len(layers))[None], nearest].ravel()
            parts = faded_jet(
                self.weights,
                jax.tree.map(lambda part: jnp.asarray(part)[chosen], frames),
                jax.tree.map(lambda part: jnp.repeat(part, len(layers), axis=0), queries),
                self.period,
                order,
            )

            def summed(level: int) -> Faded:
                kept = jnp.asarray(levels == level, self.dtype)[chosen]
                own = jax.tree.map(lambda t: t * jnp.expand_dims(kept, range(1, t.ndim)), parts)
                return jax.tree.map(lambda t: t.reshape(-1, len(layers), *t.shape[1:]).sum(1), own)

            return weighted_mean([summed(level) for level in range(levels.max() + 1)])

        return map_blocks(blend, queries, WINDOW_COST * len(layers) + 2 * layers.size)


def _layers(grids: Sequence[Grid], period: float | None) -> np.ndarray:
    """Rows of numbers of grids that do not touch, so that a query meets one of a row at most."""
    boxes = np.array([grid.bounds(margin=1) for grid in grids])
    colours = np.full(len(grids), -1)
    for index in np.lexsort(boxes.T[:2]):
        taken = colours[touching(boxes, boxes[index], period)]
        colours[index] = np.setdiff1d(np.arange(len(taken)), taken)[0]
    members = [np.flatnonzero(colours == colour) for colour in range(colours.max() + 1)]
    return np.array([np.resize(row, max(map(len, members))) for row in members])
