"""Voids on an edge that two tiles share.

Filled apart, the two sides would disagree there, and the blend between them would be a cliff.
"""

from collections.abc import Callable, Iterable

import numpy as np

from rbfjax._models.lattice.grid import Grid, same_place, shifts

Neighbour = tuple[Grid, Callable[[], np.ndarray]]  # its heights are read only if needed


def borrow(
    values: np.ndarray, grid: Grid, neighbours: Iterable[Neighbour], period: float | None
) -> np.ndarray:
    """`values`, with each void taken from the first neighbour to have a height at that place."""
    if not (np.isnan(values[[0, -1]]).any() or np.isnan(values[:, [0, -1]]).any()):
        return values
    values = values.copy()
    for other, read in neighbours:
        rows, their_rows = _shared(grid.y, grid.dy, grid.rows, other.y, other.dy, other.rows)
        if not len(rows) or same_place(grid, other, period):
            continue
        for shift in shifts(period):
            columns, their_columns = _shared(
                grid.x, grid.dx, grid.columns, other.x + shift, other.dx, other.columns
            )
            own = values[np.ix_(rows, columns)]
            if np.isnan(own).any():
                theirs = read()[np.ix_(their_rows, their_columns)]
                values[np.ix_(rows, columns)] = np.where(np.isnan(own), theirs, own)
    return values


def _shared(
    first: float, size: float, count: int, other_first: float, other_size: float, other_count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Along one axis, the numbers in each grid of the cells that have the same centre."""
    places = (first - other_first + size * np.arange(count)) / other_size
    nearest = np.rint(places)
    own = np.flatnonzero((abs(places - nearest) < 0.01) & (nearest >= 0) & (nearest < other_count))
    return own, nearest[own].astype(int)
