"""What holds for the cells of a raster in any format."""

from typing import NamedTuple

import numpy as np

from rbfjax._host.warnings import warn
from rbfjax.terrain._ground import full_turn
from rbfjax.terrain._longitudes import columns_in_one_run

MAX_CELLS = 2**28
_USUAL_NODATA = (-9999.0, -32767.0, -32768.0, -99999.0)


class Cells(NamedTuple):
    values: np.ndarray
    x: np.ndarray
    y: np.ndarray
    crs: str | None
    is_renumbered: bool = False  # whether some of x are a turn from the longitudes given


def check_size(source: object, rows: int, columns: int, cure: str) -> None:
    if rows * columns > MAX_CELLS:
        raise ValueError(
            f"{source} has {rows:,} x {columns:,} cells, and the limit is {MAX_CELLS:,}; {cure}"
        )


def in_one_piece(cells: Cells) -> Cells:
    """The cells, with longitudes such as 350 to 359 and 0 to 10 put in order as -10 to 10."""
    turn = full_turn(cells.crs)
    found = columns_in_one_run(np.asarray(cells.x, float), turn) if turn else None
    if found is None:
        return cells
    x, columns = found
    is_renumbered = not np.array_equal(x, np.asarray(cells.x, float)[columns])
    values = cells.values if hasattr(cells.values, "shape") else np.asarray(cells.values)
    return cells._replace(values=values[:, columns], x=x, is_renumbered=is_renumbered)


def void_undeclared(values: np.ndarray, source: object) -> None:
    """Blank the usual markers of a void, which converters often keep while dropping the tag."""
    values[np.isinf(values)] = np.nan
    marked = np.abs(values) > 9e36
    lowest = np.fmin.reduce(values, axis=None)
    # The sea floor can be at -9999 m too, but then other cells come close to it.
    if lowest in _USUAL_NODATA and not ((values > lowest) & (values < lowest + 1000)).any():
        marked |= values == lowest
    if marked.any():
        warn(
            f"{source} has {marked.sum():,} cells of {values[marked][0]:g}, which it does not "
            "declare as nodata; they are taken as voids"
        )
        values[marked] = np.nan
