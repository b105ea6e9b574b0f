"""Voids on an edge that two tiles share.

Filled apart, the two sides would disagree there, and the blend between them would be a cliff.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from rbfjax._files.codec.tile import Tile, decode
from rbfjax._files.database import store
from rbfjax._models.grids.grid import Grid, same_place, shifts

Neighbour = tuple[Grid, Callable[[], np.ndarray]]  # its heights are read only if needed


def borrow(
    values: np.ndarray, grid: Grid, neighbours: Iterable[Neighbour], period: float | None
) -> np.ndarray:
    """`values`, with each void taken from the first neighbour to have a height at that place."""
    if not (np.isnan(values[[0, -1]]).any() or np.isnan(values[:, [0, -1]]).any()):
        return values
    values = values.copy()
    for other, read in neighbours:
        for own, theirs in _shared_cells(grid, other, period):
            if (voids := np.isnan(values.flat[own])).any():
                values.flat[own[voids]] = read().flat[theirs[voids]]
    return values


def mends(path: Path, tile: Tile, values: np.ndarray) -> list[store.Mend]:
    """What makes the voids on each side equal the heights on the other, once `tile` is added.

    `values` are the tile's true heights. A borrowed height would otherwise take the errors of both
    tiles, and an earlier tile's guess would be averaged with the truth.
    """
    header, found = tile.header, []
    decoded = functools.cache(lambda: decode(tile))
    for entry in store.entries(path) if store.is_sqlite(path) else ():
        for own, theirs in _shared_cells(header.grid, entry.header.grid, header.period):
            truth = values.flat[own]
            if not ((voids := np.isnan(truth)).any() or entry.header.voids):
                continue
            stored = store.heights(path, entry).flat[theirs]
            found.append(store.Mend(None, own[voids], stored[voids]))
            guessed = np.abs(stored - truth) > entry.header.max_error * (1 + 1e-6)
            # More misses than voids mean that the sources disagree.
            if 0 < guessed.sum() <= entry.header.voids:
                found.append(store.Mend(entry, theirs[guessed], decoded().flat[own[guessed]]))
    return [mend for mend in found if len(mend.cells)]


def _shared_cells(
    grid: Grid, other: Grid, period: float | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The flat numbers in each grid of the cells that have the same centre."""
    rows, their_rows = _shared(grid.y, grid.dy, grid.rows, other.y, other.dy, other.rows)
    if not len(rows) or same_place(grid, other, period):
        return
    for shift in shifts(period):
        columns, their_columns = _shared(
            grid.x, grid.dx, grid.columns, other.x + shift, other.dx, other.columns
        )
        if len(columns):
            own = rows[:, None] * grid.columns + columns
            yield own.ravel(), (their_rows[:, None] * other.columns + their_columns).ravel()


def _shared(
    first: float, size: float, count: int, other_first: float, other_size: float, other_count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Along one axis, the numbers in each grid of the cells that have the same centre."""
    places = (first - other_first + size * np.arange(count)) / other_size
    nearest = np.rint(places)
    own = np.flatnonzero((abs(places - nearest) < 0.01) & (nearest >= 0) & (nearest < other_count))
    return own, nearest[own].astype(int)
