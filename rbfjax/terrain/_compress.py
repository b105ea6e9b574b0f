"""From elevation rasters to compressed tiles and databases."""

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from rbfjax._files.codec import targets
from rbfjax._files.codec.header import LARGEST_HEIGHT, MAX_CELLS
from rbfjax._files.codec.report import TileReport
from rbfjax._files.codec.tile import Tile
from rbfjax._files.database import store
from rbfjax._files.database.seams import Neighbour, borrow, mends
from rbfjax._host.extras import require
from rbfjax._host.paths import PathLike, atomic_write, writable
from rbfjax._host.progress import progress_bar, tracked
from rbfjax._inputs.arrays import as_array
from rbfjax._inputs.labels import is_xarray
from rbfjax._models.grids import Grid
from rbfjax.terrain._ground import is_in_degrees
from rbfjax.terrain._raster import Raster, as_raster, step

_DATABASE_SUFFIXES = (".db", ".sqlite", ".sqlite3")
_DEFAULT_BYTES_PER_CELL = 0.06  # 3% of int16
_LEAST_DEFAULT_SIZE = 1024

Input = PathLike | Raster


def compress(
    sources: Input | Iterable[Input],
    path: PathLike,
    *,
    size: int | None = None,
    rmse: float | None = None,
    max_error: float | None = None,
    progress: bool = False,
) -> tuple[TileReport, ...]:
    """Store rasters, as files, `Raster`s or `DataArray`s, as models that `rbfjax.load` opens.

    One raster makes a file of one tile. Several make a database, and so does a `path` that ends
    in .db or .sqlite. A database that is there already is added to.

    Give at most one target, which holds for each tile: its `size` in bytes (by default 3% of its
    bytes as int16), or its `rmse` or `max_error` at the cells, in the unit of the heights.
    Returns a report for each tile, with its `name`, `bytes`, `rmse`, `max_error`, `bounds`, and
    the number of `voids` that were filled.

    >>> import pathlib, tempfile, rbfjax
    >>> x = np.arange(50.0)
    >>> hill = Raster(100 * np.sin(x / 16) * np.sin(x[:, None] / 16), x, x)
    >>> path = pathlib.Path(tempfile.mkdtemp(), "hill.rbt")
    >>> (report,) = compress(hill, path, max_error=0.1)
    >>> print(report.bytes < 1000, f"{rbfjax.load(path)([25.1, 25.1]):.0f}")
    True 100
    """
    _check_target(size=size, rmse=rmse, max_error=max_error)
    require("constriction", "terrain")
    inputs, target = _listed(sources), writable(path)
    exists = store.is_sqlite(target)
    is_database = exists or len(inputs) > 1 or Path(path).suffix.lower() in _DATABASE_SUFFIXES
    for _, source in inputs:
        if not isinstance(source, Raster) and os.path.realpath(source) == str(target):
            raise ValueError(f"{path} is one of the inputs; write to another file")
    companions = _surveyed(inputs, target if exists else None) if is_database else []
    reports = []
    with progress_bar("compressing", show=progress):
        for name, source in tracked(inputs):
            values, grid, crs = _checked(name, source)
            with _about(name):
                neighbours = chain(companions, _stored(target))
                tile = _compressed(values, grid, crs, neighbours, size, rmse, max_error)
            if is_database or store.is_sqlite(target):
                store.add(target, name, tile, mends(target, tile, values))
            else:
                with atomic_write(target) as temporary:
                    temporary.write_bytes(tile.header.pack() + tile.data)
            reports.append(TileReport.of(name, tile.header))
    return tuple(reports)


def _check_target(**targets: float | None) -> None:
    given = {name: value for name, value in targets.items() if value is not None}
    if len(given) > 1:
        raise ValueError(f"{' and '.join(given)} are given; choose one target")
    for name, value in given.items():
        number = np.asarray(value)
        if number.ndim or number.dtype.kind not in "iuf" or not 0 <= number < np.inf:
            raise ValueError(f"{name} is {value!r}; give a number above 0")


def _listed(sources: Any) -> list[tuple[str, Input]]:
    """The sources, each with its name."""
    several = isinstance(sources, Iterable) and not isinstance(sources, str | bytes | np.ndarray)
    inputs = []
    for number, source in enumerate(
        sources if several and not is_xarray(sources) else [sources], 1
    ):
        if is_xarray(source):
            source = as_raster(source)
        if not isinstance(source, str | os.PathLike | Raster):
            raise ValueError(
                f"a source is a {type(source).__name__}; give a file or a rbfjax.terrain.Raster"
            )
        name = f"raster {number}" if isinstance(source, Raster) else Path(source).name
        inputs.append((name, source))
    if not inputs:
        raise ValueError("there are no sources; give at least one raster")
    return inputs


def _surveyed(inputs: list[tuple[str, Input]], database: Path | None) -> list[Neighbour]:
    """Find a bad input before the first tile is written: reading is quick beside compressing."""

    def reread(name: str, source: Input) -> tuple[np.ndarray, Grid, str | None]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they come when it is compressed
            return _checked(name, source)

    systems = [(str(database), e.header.crs) for e in store.entries(database)] if database else []
    neighbours: list[Neighbour] = []
    for name, source in inputs:
        _, grid, crs = reread(name, source)
        systems.append((name, crs))
        store.require_same_crs(name, crs, *systems[0])
        neighbours.append((grid, partial(lambda *given: reread(*given)[0], name, source)))
    return neighbours


def _stored(path: Path) -> Iterator[Neighbour]:
    for entry in store.entries(path) if store.is_sqlite(path) else ():
        yield entry.header.grid, partial(store.heights, path, entry)


def _checked(name: str, source: Input) -> tuple[np.ndarray, Grid, str | None]:
    raster = as_raster(source)
    values, x, y = (
        np.asarray(as_array(f"{part} of {name}", getattr(raster, part)), np.float64)
        for part in ("values", "x", "y")
    )
    with _about(name):
        if values.size > MAX_CELLS:
            raise ValueError(
                f"it has {values.size:,} cells, and the limit is {MAX_CELLS:,}; cut it into "
                "tiles, for example with gdal_retile, and compress those into a database"
            )
        dx, dy = step(x), step(y)
        grid = Grid(len(y), len(x), float(x[0]), float(y[0]), dx, dy)
        if not grid.is_sound():
            raise ValueError(f"cells of {dx:g} x {dy:g} are out of range; rescale x and y")
        if np.isnan(values).all():
            raise ValueError("every cell is a void, so there is nothing to store; leave it out")
        if (np.abs(values) > LARGEST_HEIGHT).any():
            raise ValueError(f"it has heights beyond {LARGEST_HEIGHT:g}; mark voids with NaN")
    return values, grid, raster.crs


def _compressed(
    values: np.ndarray,
    grid: Grid,
    crs: str | None,
    neighbours: Iterable[Neighbour],
    size: int | None,
    rmse: float | None,
    max_error: float | None,
) -> Tile:
    voids = int(np.isnan(values).sum())
    in_degrees = is_in_degrees(crs)
    values = borrow(values, grid, neighbours, 360 if in_degrees else None)
    prepared = targets.prepare(values, grid, crs, in_degrees)
    del values
    if rmse is not None:
        tile = targets.to_rmse(prepared, float(rmse))
    elif max_error is not None:
        tile = targets.to_max_error(prepared, float(max_error))
    else:
        usual = int(_DEFAULT_BYTES_PER_CELL * grid.rows * grid.columns)
        usual = max(usual, _LEAST_DEFAULT_SIZE + len(crs or ""))
        tile = targets.to_size(prepared, usual if size is None else int(size))
    return Tile(replace(tile.header, voids=voids), tile.data)


@contextmanager
def _about(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error
