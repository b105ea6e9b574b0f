"""Elevation rasters on disk, read and written through rasterio."""

import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rbfjax._host.extras import require
from rbfjax._host.paths import PathLike, atomic_write, readable
from rbfjax.terrain._ground import checked_crs
from rbfjax.terrain._srtm import is_tile, unpack_tile

MAX_CELLS = 2**28
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ESRI_KEYS = (b"ncols", b"nrows", b"xllc", b"yllc", b"cellsize")
_USUAL_NODATA = (-9999.0, -32767.0, -32768.0, -99999.0)


@dataclass(frozen=True, eq=False)
class Raster:
    """Heights on a regular grid.

    Attributes:
        values: (rows, columns), NaN at voids.
        x: (columns,) cell centres; longitudes in a longitude/latitude raster.
        y: (rows,) cell centres, in the file's order, which is north first as a rule.
        crs: a code such as "EPSG:4326", or WKT, or None where the file names no system.
    """

    values: np.ndarray
    x: np.ndarray
    y: np.ndarray
    crs: str | None = None

    def __post_init__(self) -> None:
        shapes = np.shape(self.values), np.shape(self.y), np.shape(self.x)
        if len(shapes[0]) != 2 or shapes[1:] != (shapes[0][:1], shapes[0][1:]):
            raise ValueError(
                "values, y and x have shapes {}, {} and {}; they must be (rows, columns), "
                "(rows,) and (columns,)".format(*shapes)
            )


def read(path: PathLike) -> Raster:
    """Read an SRTM .hgt tile (zipped too), a GeoTIFF, an ESRI ASCII grid or gridded XYZ text.

    The values are band 1 in float64, with the file's scale and offset applied and NaN at voids.

    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "hill.asc")
    >>> _ = path.write_text("ncols 2\\nnrows 1\\nxllcorner 0\\nyllcorner 0\\ncellsize 10\\n7 9\\n")
    >>> raster = read(path)
    >>> print(raster.values, raster.x, raster.y)
    [[7. 9.]] [ 5. 15.] [5.]
    """
    rasterio = require("rasterio", "terrain")
    file = readable(path)
    driver = raster_format(file) or "XYZ"
    try:
        with ExitStack() as stack:
            stack.enter_context(rasterio.Env())
            source = file.absolute()
            if driver == "SRTMHGT":
                name, data = unpack_tile(file)
                source = stack.enter_context(rasterio.MemoryFile(data, filename=name)).name
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
                # Naming the driver keeps out formats that point to other files or to servers.
                dataset = stack.enter_context(rasterio.open(source, driver=driver))
            return _first_band(dataset, file)
    except (rasterio.errors.RasterioError, rasterio.errors.CRSError, UnicodeError) as error:
        reason = " ".join(str(error.__cause__ or error).split())
        if driver == "XYZ":
            raise ValueError(
                f"{path} is misnamed, cut off or not a raster: it is not an SRTM .hgt tile, "
                "a GeoTIFF, an ESRI ASCII grid or XYZ text on a regular grid"
            ) from error
        raise ValueError(f"{path} is cut off or damaged; get it again (GDAL: {reason})") from error


def raster_format(path: Path) -> str | None:
    """GDAL's driver for a file that can only be a raster; None for any other, XYZ included."""
    with path.open("rb") as file:
        start = file.read(256)
    if start.startswith(_TIFF_MARKS):
        return "GTiff"
    if is_tile(path):
        return "SRTMHGT"
    if start.lstrip().lower().startswith(_ESRI_KEYS):
        return "AAIGrid"
    return None


def _first_band(dataset: Any, path: Path) -> Raster:
    grid = dataset.transform
    rows, columns = dataset.shape
    if rows * columns > MAX_CELLS:
        raise ValueError(
            f"{path} has {rows:,} x {columns:,} cells, and the limit is {MAX_CELLS:,}; "
            "cut it into tiles, for example with gdal_retile"
        )
    if abs(grid.b) * rows > 1e-3 * abs(grid.a) or abs(grid.d) * columns > 1e-3 * abs(grid.e):
        raise ValueError(f"{path} is a rotated grid; turn it north up, for example with gdalwarp")
    if not (np.isfinite(grid[:6]).all() and grid.a and grid.e):
        raise ValueError(f"{path} is damaged: its cells measure {grid.a} x {grid.e}")
    if dataset.dtypes[0].startswith("complex"):
        raise ValueError(f"{path} holds complex numbers, which are not heights")
    values = dataset.read(1, masked=True).astype(np.float64).filled(np.nan)
    values[np.isinf(values)] = np.nan
    void_undeclared(values, path)
    if (dataset.scales[0], dataset.offsets[0]) != (1, 0):
        values = values * dataset.scales[0] + dataset.offsets[0]
    if grid.is_identity and dataset.driver == "GTiff":
        warnings.warn(f"{path} does not say where it lies, so x and y count cells", stacklevel=3)
    if dataset.count > 1:
        warnings.warn(f"{path} has {dataset.count} bands; only the first is read", stacklevel=3)
    x = grid.c + grid.a * (np.arange(columns) + 0.5)
    y = grid.f + grid.e * (np.arange(rows) + 0.5)
    return Raster(values, x, y, _crs_name(dataset.crs))


def void_undeclared(values: np.ndarray, path: PathLike) -> None:
    """Blank the usual markers of a void, which converters often keep while dropping the tag."""
    marked = np.abs(values) > 1e37
    lowest = np.fmin.reduce(values, axis=None)
    # The sea floor can be at -9999 m too, but then other cells come close to it.
    if lowest in _USUAL_NODATA and not ((values > lowest) & (values < lowest + 1000)).any():
        marked |= values == lowest
    if marked.any():
        warnings.warn(
            f"{path} has {marked.sum():,} cells of {values[marked][0]:g}, which it does not "
            "declare as nodata; they are taken as voids",
            stacklevel=4,
        )
        values[marked] = np.nan


def _crs_name(crs: Any) -> str | None:
    if not crs:
        return None
    authority = crs.to_authority(confidence_threshold=90)
    return ":".join(authority) if authority else crs.to_wkt()


def write(raster: Raster, path: PathLike) -> None:
    """Write a GeoTIFF with NaN as nodata, in float32 unless that would lose the relief.

    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "hill.tif")
    >>> write(Raster(np.eye(2), np.array([5.0, 15.0]), np.array([15.0, 5.0]), "EPSG:32631"), path)
    >>> read(path).crs
    'EPSG:32631'
    """
    rasterio = require("rasterio", "terrain")
    rows, columns = raster.values.shape
    dx, dy = step(raster.x), step(raster.y)
    corner = rasterio.Affine(dx, 0, raster.x[0] - dx / 2, 0, dy, raster.y[0] - dy / 2)
    low, high = np.fmin.reduce(raster.values, axis=None), np.fmax.reduce(raster.values, axis=None)
    size = max(abs(low), abs(high))
    dtype = "float64" if size > 1e3 * (high - low) or not 1e-30 < size < 1e30 else "float32"
    # GDAL only logs a full disk, so it writes to memory, and Python, which raises, to the file.
    with rasterio.Env(), rasterio.MemoryFile() as memory, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with memory.open(
            driver="GTiff",
            height=rows,
            width=columns,
            count=1,
            dtype=dtype,
            crs=raster.crs and checked_crs(raster.crs),
            transform=corner,
            nodata=np.nan,
            tiled=True,
            compress="deflate",
            zlevel=1,
            predictor=3,
            bigtiff="if_safer",
        ) as dataset:
            dataset.write(raster.values.astype(dtype), 1)
        with atomic_write(path) as temporary:
            temporary.write_bytes(memory.getbuffer())


def cell_points(x: np.ndarray, y: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The centres (n, 2) of the cells with these flat indices."""
    rows, columns = np.divmod(cells, len(x))
    return np.column_stack([x[columns], y[rows]])


def step(centres: np.ndarray) -> float:
    """The signed distance from one cell centre to the next."""
    if len(centres) < 2:
        raise ValueError("the raster is one cell across; it needs at least two rows and columns")
    size = float(centres[-1] - centres[0]) / (len(centres) - 1)
    if not np.abs(np.diff(centres) - size).max() < 0.01 * abs(size):
        raise ValueError("the raster's x and y must be evenly spaced; resample it")
    return size
