"""The input of a fit: which points are used, which are held back, and where on Earth they lie."""

import argparse
import dataclasses
import warnings
from dataclasses import dataclass

import numpy as np

from rbfjax import terrain
from rbfjax._files.crs import crs_name, parsed_crs
from rbfjax._files.metadata import Metadata
from rbfjax._files.tables import (
    Table,
    count_points,
    fit_columns,
    is_degrees,
    is_zipped_table,
    read_table,
)
from rbfjax._host.paths import readable
from rbfjax.terrain._gridding import bounds_of
from rbfjax.terrain._ground import is_geographic
from rbfjax.terrain._raster import cell_points, raster_format, step
from rbfjax.terrain._samples import choose_cells

DEFAULT_CELLS = 100_000


@dataclass(frozen=True)
class Survey:
    """A raster, or the rows (n, d + 1) of a table, and the part of it that is to be fitted."""

    source: terrain.Raster | np.ndarray
    used: np.ndarray  # flat indices into the source's cells or rows
    metadata: Metadata
    ground: str | None  # the CRS for drawing, which may be a guess
    scale: np.ndarray | None = None
    lines: np.ndarray | None = None  # of the rows used, in a table's file
    row_word: str = "line"  # what that file calls them

    @property
    def truth(self) -> np.ndarray:
        """The values of all the cells or rows, flat."""
        source = self.source
        return source.values.ravel() if isinstance(source, terrain.Raster) else source[:, -1]

    def places(self, indices: np.ndarray) -> np.ndarray:
        """The coordinates (n, d) of those cells or rows."""
        source = self.source
        if isinstance(source, terrain.Raster):
            return cell_points(source.x, source.y, indices)
        return source[indices, :-1]


def read_survey(options: argparse.Namespace) -> Survey:
    is_geographic(options.crs)  # refuses an unknown system before any work is done
    # A pipe can be read only once, so only a true file is looked into.
    file = None if options.input == "-" else readable(options.input)
    is_whole = options.method == "grid"
    if file is None or not file.is_file() or is_zipped_table(file):
        if is_whole:
            raise ValueError("--method grid takes a raster in a file; leave it out for a table")
        return _of_table(options)
    if not is_whole and raster_format(file) is None:
        return _of_table(options)
    _refuse_options(options, "a raster", "columns", "sheet", "classes")
    if is_whole:
        _refuse_options(options, "fitted as a whole grid", "fraction", "epsilon", "degree", "scale")
    raster = terrain.read(options.input, variable=options.variable)
    raster = dataclasses.replace(raster, crs=options.crs or raster.crs)
    return of_raster(raster, 1 if is_whole else options.fraction, options.pattern, options.seed)


def of_raster(raster: terrain.Raster, fraction: float | None, pattern: str, seed: int) -> Survey:
    available = int(np.isfinite(raster.values).sum())
    if not available:
        raise ValueError("every cell of the raster is a void, so there is nothing to fit")
    count = _share(fraction, available) if fraction else min(available, DEFAULT_CELLS)
    used = choose_cells(raster, count, pattern, seed)
    bounds, cell = bounds_of(raster), (abs(step(raster.x)), abs(step(raster.y)))
    # ESRI ASCII grids often come without a CRS. Cells this small are seldom metres.
    degrees = raster.crs is None and max(cell) < 0.01 and _could_be_degrees(bounds)
    ground = "EPSG:4326" if degrees else raster.crs
    names = ("longitude", "latitude") if is_geographic(ground) else ("x", "y")
    metadata = Metadata(raster.crs, bounds, cell, (*names, "z"))
    scale = _even_scale(bounds, ground)
    return Survey(raster, used, metadata, ground, scale)


def _of_table(options: argparse.Namespace) -> Survey:
    if options.pattern != "random":
        raise ValueError("--pattern chooses cells of a raster, and this is a table; leave it out")
    _refuse_options(options, "a table", "variable")
    table = read_table(options.input, sheet=options.sheet, classes=options.classes)
    columns = fit_columns(table, options.columns)
    rows, lines = table.numbers(columns, drop_gaps=options.missing == "drop")
    if not len(rows):
        raise ValueError(f"{table.source} has no row without a missing number")
    rows = rows[: count_points(table, rows, lines)]
    used = np.arange(len(rows))
    if options.fraction:
        order = np.random.default_rng(options.seed).permutation(used)
        used = np.sort(order[: _share(options.fraction, len(rows))])
    names = tuple(table.name(column) for column in columns) if table.names else ()
    bounds, cell = _extent(rows[:, :-1])
    crs, scale = options.crs or (_own_crs(table) if columns[:2] == [0, 1] else None), None
    if len(columns) == 3:
        # Only a CRS changes the fit: a table must give the same model with or without its header.
        scale = _even_scale(bounds, crs)
        if crs is None and is_degrees(names) and _could_be_degrees(bounds):
            crs = "EPSG:4326"
        if is_geographic(crs) and np.diff(np.sort(rows[:, 0])).max(initial=0) > 180:
            warnings.warn(
                "the longitudes seem to cross a seam, such as the date line, and are fitted as "
                "two distant groups; add 360 to the lower ones",
                stacklevel=2,
            )
    metadata = Metadata(crs, bounds, cell, names)
    return Survey(rows, used, metadata, crs, scale, lines[used], table.row_word)


def _refuse_options(options: argparse.Namespace, kind: str, *names: str) -> None:
    for name in names:
        if vars(options)[name] is not None:
            raise ValueError(f"{options.input} is {kind}, which has no {name}; leave --{name} out")


def _own_crs(table: Table) -> str | None:
    if table.crs is None:
        return None
    try:
        is_geographic(table.crs)
    except ValueError:
        warnings.warn(
            f"{table.source} names a coordinate system that is unknown; --crs can name one",
            stacklevel=2,
        )
        return None
    with parsed_crs(table.crs) as system:
        return crs_name(system)


def _even_scale(bounds: tuple[float, ...], crs: str | None) -> np.ndarray | None:
    """The divisors that make a step east as long as a step north, in degrees of latitude."""
    if not is_geographic(crs):
        return None
    _, south, _, north = bounds
    across, up = terrain.metres_per_unit((south + north) / 2, crs)
    if not across > 0:
        raise ValueError(f"y runs from {south:g} to {north:g}, so it is no latitude; mend --crs")
    return np.array([up / across, 1.0])


def _extent(points: np.ndarray) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The bounds of the points, and their cell size if they are a whole regular grid."""
    axes = [np.unique(column) for column in points.T]
    is_even = all(len(gaps) > 1 and np.ptp(gaps) < 1e-3 * gaps[0] for gaps in map(np.diff, axes))
    if is_even and len(axes) == 2 and len(axes[0]) * len(axes[1]) == len(points):
        x, y = axes
        return bounds_of(terrain.Raster(np.empty((len(y), len(x))), x, y)), (step(x), step(y))
    return (*points.min(axis=0).tolist(), *points.max(axis=0).tolist()), ()


def _could_be_degrees(bounds: tuple[float, ...]) -> bool:
    west, south, east, north = bounds
    return -181 <= west <= east <= 361 and -91 <= south <= north <= 91 and abs(south + north) < 180


def _share(fraction: float, available: int) -> int:
    if (count := round(fraction * available)) < 1:
        raise ValueError(f"--fraction {fraction:g} of {available:,} points leaves none; raise it")
    return count
