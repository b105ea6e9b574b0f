"""The input of a fit: which points are used, which are held back, and where on Earth they lie."""

import argparse
import dataclasses
from dataclasses import dataclass

import numpy as np

from rbfjax import terrain
from rbfjax._cli.longitudes import join_longitudes, warn_of_seam
from rbfjax._files.metadata import Metadata
from rbfjax._files.tables import (
    count_points,
    fit_columns,
    is_degrees,
    is_zipped_table,
    read_table,
    warn_of_counters,
)
from rbfjax._files.units import relabelled
from rbfjax._host.paths import readable
from rbfjax.terrain._formats.cells import in_one_piece
from rbfjax.terrain._gridding import bounds_of
from rbfjax.terrain._ground import is_geographic
from rbfjax.terrain._raster import cell_points, is_even, raster_format, raster_of, read_cells, step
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
    is_renumbered: bool = False  # whether its longitudes were, to join a region across the seam
    sides: np.ndarray | None = None  # for each row: -1 if its value is "<", 1 if ">", else 0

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

    def evenly(self, fitted: np.ndarray) -> tuple["Survey", np.ndarray]:
        """For a picture: the survey and the flat values at its cells, on cells of one size."""
        source = self.source
        if not isinstance(source, terrain.Raster) or self.metadata.cell:
            return self, fitted
        (x, columns), (y, rows) = _even_cells(source.x), _even_cells(source.y)
        cells = rows[:, None] * len(source.x) + columns
        even = terrain.Raster(self.truth[cells], x, y, source.crs)
        return dataclasses.replace(self, source=even), fitted[cells].ravel()


def _even_cells(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced centres, and the number of the given one that is nearest to each."""
    order, even = np.argsort(centres), np.linspace(centres.min(), centres.max(), len(centres))
    return even, order[np.interp(even, centres[order], np.arange(len(order))).round().astype(int)]


def read_survey(options: argparse.Namespace) -> Survey:
    is_geographic(options.crs)  # refuses an unknown system before any work is done
    # A pipe can be read only once, so only a true file is looked into.
    file = None if options.input == "-" else readable(options.input)
    is_whole = options.method == "grid"
    if file is None or not file.is_file() or is_zipped_table(file):
        if is_whole:
            raise ValueError(
                "--method grid takes a raster in a file of its own, not in a pipe or an archive; "
                "leave it out for a table"
            )
        return _of_table(options)
    if not is_whole and raster_format(file) is None:
        return _of_table(options)
    _refuse_options(options, "a raster", "columns", "sheet", "classes")
    if is_whole:
        _refuse_options(options, "fitted as a whole grid", "fraction", "epsilon", "degree", "scale")
    cells = read_cells(options.input, options.variable)
    joined = in_one_piece(cells._replace(crs=relabelled(cells.crs, options.crs)))
    fraction = 1 if is_whole else options.fraction
    survey = of_raster(raster_of(joined), fraction, options.pattern, options.seed)
    return dataclasses.replace(survey, is_renumbered=cells.is_renumbered or joined.is_renumbered)


def of_raster(raster: terrain.Raster, fraction: float | None, pattern: str, seed: int) -> Survey:
    available = int(np.isfinite(raster.values).sum())
    if not available:
        raise ValueError("every cell of the raster is a void, so there is nothing to fit")
    count = _share(fraction, available) if fraction else min(available, DEFAULT_CELLS)
    used = choose_cells(raster, count, pattern, seed)
    bounds, axes = bounds_of(raster), (raster.x, raster.y)
    cell = tuple(abs(step(axis)) for axis in axes) if all(map(is_even, axes)) else ()
    if not cell and raster.crs is None:
        warn_of_seam(raster.x, raster.y)
    # ESRI ASCII grids often come without a CRS. Cells this small are seldom metres.
    degrees = raster.crs is None and max(cell, default=1) < 0.01 and _could_be_degrees(bounds)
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
    table, bounds_by_line = table.with_bounds(columns[-1])
    rows, lines = table.numbers(columns, drop_gaps=options.missing == "drop")
    if not len(rows):
        raise ValueError(f"{table.source} has no row without a missing number")
    rows = rows[: count_points(table, rows, lines)]
    if options.columns is None:
        warn_of_counters(table, columns, rows)
    used = np.arange(len(rows))
    if options.fraction:
        order = np.random.default_rng(options.seed).permutation(used)
        used = np.sort(order[: _share(options.fraction, len(rows))])
    names = tuple(table.name(column) for column in columns) if table.names else ()
    crs = relabelled(table.crs if columns[:2] == [0, 1] else None, options.crs)
    is_renumbered = join_longitudes(rows[:, :-1], names, crs)
    (bounds, cell), scale = _extent(rows[:, :-1]), None
    if len(columns) == 3:
        # Only a CRS stretches the fit: a table must give the same model without its header.
        scale = _even_scale(bounds, crs)
        if crs is None and is_degrees(names) and _could_be_degrees(bounds):
            crs = "EPSG:4326"
    metadata = Metadata(crs, bounds, cell, names)
    sides = None
    if bounds_by_line:
        sides = np.array([bounds_by_line.get(line, 0) for line in lines[: len(rows)]])
    return Survey(
        rows, used, metadata, crs, scale, lines[used], table.row_word, is_renumbered, sides
    )


def _refuse_options(options: argparse.Namespace, kind: str, *names: str) -> None:
    for name in names:
        if vars(options)[name] is not None:
            raise ValueError(f"{options.input} is {kind}, which has no {name}; leave --{name} out")


def _even_scale(bounds: tuple[float, ...], crs: str | None) -> np.ndarray | None:
    """The divisors that make a step east as long as a step north, in degrees of latitude."""
    if not is_geographic(crs):
        return None
    _, south, _, north = bounds
    across, up = terrain.metres_per_unit((south + north) / 2, crs)
    if not across > 0:
        raise ValueError(
            f"y runs from {south:g} to {north:g}, so it is no latitude, though the CRS says so; "
            "give the true one with --crs"
        )
    return np.array([up / across, 1.0])


def _extent(points: np.ndarray) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The bounds of the points, and their cell size if they are a whole regular grid."""
    axes = [np.unique(column) for column in points.T]
    is_regular = all(len(gaps) > 1 and np.ptp(gaps) < 1e-3 * gaps[0] for gaps in map(np.diff, axes))
    if is_regular and len(axes) == 2 and len(axes[0]) * len(axes[1]) == len(points):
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
