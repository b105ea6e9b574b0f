"""The sum of the gaussians around each query, and its derivatives."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._models.lattice.bell import shares
from rbfjax._models.lattice.grid import REACH, Grid
from rbfjax._numerics.jets import Jet, multiply_jets
from rbfjax._numerics.picking import windows
from rbfjax._numerics.points import Points


class Frames(NamedTuple):
    """Grids as arrays, one row each, with x before y."""

    middle: Points
    density: Any  # cells in a unit, with their direction
    cells: Any
    start: Any  # where the grid's weights begin

    @classmethod
    def of(cls, grids: Sequence[Grid], period: float | None, dtype: Any) -> "Frames":
        middles = np.array([grid.middle for grid in grids])
        # A longitude rounded this coarsely stays exact in float32 when a turn is added to it.
        rounded: Any = (np.round(middles * 4096) / 4096 if period else middles).astype(dtype)
        sizes = [math.prod(grid.padded_shape) for grid in grids]
        return cls(
            Points(rounded, (middles - rounded).astype(dtype)),
            np.array([(1 / grid.dx, 1 / grid.dy) for grid in grids], dtype),
            np.array([grid.shape[::-1] for grid in grids], np.int32),
            np.cumsum([0, *sizes[:-1]], dtype=np.int32),
        )

    def positions(self, queries: Points, period: float | None) -> Array:
        """Where the queries lie, in cells from the middle."""
        rounded, residue = self.middle
        if period:
            turns = jnp.clip(jnp.round((queries.rounded - rounded) / period), -1, 1)
            rounded = lax.optimization_barrier(rounded + turns * np.array([period, 0], turns.dtype))
        return queries.minus(Points(rounded, residue)) * self.density


def lone_jet(
    weights: Array, frames: Frames, queries: Points, period: float | None, order: int
) -> Jet:
    """The jet of one grid that has no neighbours."""
    positions = frames.positions(queries, period)
    return _only(_is_inside(frames, positions), _sum_jet(weights, frames, positions, order))


def faded_jet(
    weights: Array, frames: Frames, queries: Points, period: float | None, order: int
) -> Jet:
    """Three columns to be summed over grids: faded height, fade, and 1 within the cells."""
    positions = frames.positions(queries, period)
    # From 1 a cell inside the last centre to 0 a cell outside it, where a neighbour's cells begin.
    left = jnp.clip(((frames.cells.astype(positions.dtype) + 1) / 2 - jnp.abs(positions)) / 2, 0, 1)
    fades = (
        left**3 * (10 + left * (6 * left - 15)),
        -15 * jnp.sign(positions) * (left * (1 - left)) ** 2,
        15 * left * (1 - left) * (1 - 2 * left),
    )
    share = _assemble(lambda i, j: fades[i][:, 0] * fades[j][:, 1], frames, order)
    height = multiply_jets(share, _sum_jet(weights, frames, positions, order))
    inside = _is_inside(frames, positions)[:, None].astype(positions.dtype)
    flags = inside, *map(jnp.zeros_like, share[1:])
    return tuple(jnp.concatenate(terms, 1) for terms in zip(height, share, flags, strict=True))


def weighted_mean(sums: Sequence[Any]) -> Jet:
    """The heights that sums of `faded_jet` stand for. NumPy stays NumPy."""
    inside = sums[0][:, 2] > 0
    top, bottom = ([term[:, column, None] for term in sums] for column in (0, 1))
    total = bottom[0] + ~inside[:, None]
    jet = [top[0] / total]
    if len(sums) > 1:
        jet.append((top[1] - jet[0][..., None] * bottom[1]) / total[..., None])
    if len(sums) > 2:
        cross = jet[1][..., None] * bottom[1][..., None, :]
        rest = top[2] - jet[0][..., None, None] * bottom[2] - cross - cross.mT
        jet.append(rest / total[..., None, None])
    return _only(inside, tuple(jet))


def _sum_jet(weights: Array, frames: Frames, positions: Array, order: int) -> Jet:
    half = (frames.cells.astype(positions.dtype) - 1) / 2
    # Far queries are discarded later, but must stay finite until then.
    positions = jnp.where(jnp.abs(positions) < half + 1, positions, 0)
    index = jnp.minimum(jnp.floor(positions + half), 2 * half)
    offsets = positions - (index - half + 0.5)
    column, row = (index.astype(np.int32) + 1).T
    rows = row[:, None] + np.arange(2 * REACH, dtype=np.int32)
    starts = (frames.start + column)[:, None] + rows * (frames.cells[:, :1] + 2 * REACH)
    window = windows(weights, starts, 2 * REACH)
    # Measured from a weight nearby, level ground is exactly level, and slopes keep their digits.
    base = window[:, REACH - 1, REACH - 1]
    window = window - base[:, None, None]
    bases = [shares(offsets, k) for k in range(order + 1)]
    lines = [sum(window[:, k] * basis[:, 1, k, None] for k in range(2 * REACH)) for basis in bases]
    jet = _assemble(lambda i, j: _total(lines[j] * bases[i][:, 0]), frames, order)
    return jet[0] + base[:, None], *jet[1:]


def _total(terms: Array) -> Any:
    # Written out, because XLA does not fuse or vectorise so short a reduction.
    return sum(terms[..., k] for k in range(terms.shape[-1]))


def _assemble(partial: Callable[[int, int], Array], frames: Frames, order: int) -> Jet:
    """A jet from `partial(i, j)`, the derivative i times along a row and j times down a column."""
    jet, density = [partial(0, 0)], frames.density
    if order > 0:
        jet.append(jnp.stack([partial(1, 0), partial(0, 1)], -1) * density)
    if order > 1:
        mixed = partial(1, 1)
        square = jnp.stack([partial(2, 0), mixed, mixed, partial(0, 2)], -1).reshape(-1, 2, 2)
        jet.append(square * (density[:, :, None] * density[:, None, :]))
    return tuple(term[:, None] for term in jet)


def _is_inside(frames: Frames, positions: Array) -> Array:
    # The allowance is for rounding at the very edge, and for tiles that abut without overlap.
    within = jnp.abs(positions) <= frames.cells.astype(positions.dtype) / 2 + 0.01
    return within[:, 0] & within[:, 1]


def _only(inside: Array, jet: Jet) -> Jet:
    where = np.where if isinstance(inside, np.ndarray) else jnp.where
    return tuple(where(inside.reshape(-1, *[1] * (t.ndim - 1)), t, np.nan) for t in jet)
