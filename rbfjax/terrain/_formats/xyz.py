"""Grids as text with a cell on each line. GDAL would round the heights, and take a void for 0."""

import re
import warnings
from pathlib import Path

import numpy as np

from rbfjax._files.tables import is_degrees, read_table
from rbfjax._host.warnings import warn
from rbfjax.terrain._formats.cells import Cells, check_size, in_one_piece, void_undeclared
from rbfjax.terrain._formats.gdal import xyz_axes
from rbfjax.terrain._longitudes import columns_in_one_run, could_be_degrees

# The columns that GDAL takes for x, y and z.
_NAMES = r"(?i)x$|lon|east", r"(?i)y$|lat|north", r"(?i)z$|alt|height$"


def read_xyz(path: Path) -> Cells:
    """Where GDAL finds no regular grid, the points must fill most of their rows and columns."""
    regular = xyz_axes(path)
    try:
        rows, names = _rows(path)
    except ValueError as error:
        if regular is not None:
            raise
        raise _no_raster(path) from error
    x, y = np.unique(rows[:, 0]), np.unique(rows[:, 1])
    crs, is_split = None, False
    if len(rows) and could_be_degrees(x, y):
        run = columns_in_one_run(x, 360)
        crs = "EPSG:4326" if is_degrees(names) else None
        # Without names, the two parts must meet as two neighbouring columns do.
        is_split = run is not None and bool(
            crs or (len(x) > 3 and np.ptp(steps := np.diff(run[0])) < 0.02 * steps[0])
        )
        if is_split and not crs:
            warn(f"{path} is taken as longitudes and latitudes, since its x jumps by a full turn")
            crs = "EPSG:4326"
    if regular is not None and not is_split:
        x, y = regular
    elif min(len(x), len(y)) < 2 or 2 * len(rows) <= len(x) * len(y):
        raise _no_raster(path)
    check_size(path, len(y), len(x), "cut it into tiles")
    flat = _cells(y, rows[:, 1], path) * len(x) + _cells(x, rows[:, 0], path)
    if np.bincount(flat).max(initial=0) > 1:
        raise ValueError(f"{path} is not a raster: it has several points in one cell")
    values = np.full((len(y), len(x)), np.nan)
    values.flat[flat] = rows[:, 2]
    void_undeclared(values, path)
    return in_one_piece(Cells(values, x, y, crs))


def _rows(path: Path) -> tuple[np.ndarray, list[str]]:
    table = read_table(path)
    if table.width < 3:
        raise ValueError(f"{path} has fewer than three columns")
    named = [[k for k, n in enumerate(table.names or ()) if re.match(axis, n)] for axis in _NAMES]
    columns = [k[-1] for k in named] if all(named) else [0, 1, 2]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*rows with a missing number")
        return table.numbers(columns, drop_gaps=True)[0], [table.name(k) for k in columns]


def _cells(centres: np.ndarray, places: np.ndarray, path: Path) -> np.ndarray:
    """The number of the centre that is nearest to each place."""
    order = np.argsort(centres)
    centres = centres[order]
    cells = np.searchsorted((centres[1:] + centres[:-1]) / 2, places)
    if (np.abs(centres[cells] - places) > np.diff(centres).min(initial=np.inf) / 2).any():
        raise ValueError(f"{path} is not a raster: its points are not on a regular grid")
    return np.asarray(order[cells])


def _no_raster(path: Path) -> ValueError:
    return ValueError(
        f"{path} is misnamed, cut off or not a raster: it is not an SRTM .hgt tile, "
        "a GeoTIFF, NetCDF, an ESRI ASCII grid or XYZ text on a regular grid"
    )
