"""Rasters that GDAL reads, and the GeoTIFF that it writes."""

import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rbfjax._files.crs import checked_crs, crs_name
from rbfjax._host.extras import require
from rbfjax._host.paths import PathLike, atomic_write, writable
from rbfjax._host.warnings import warn
from rbfjax.terrain._formats.cells import Cells, check_size, void_undeclared
from rbfjax.terrain._formats.srtm import unpack_tile
from rbfjax.terrain._formats.text import ascii_values, xyz_values
from rbfjax.terrain._ground import with_height_unit

if TYPE_CHECKING:
    from rasterio import DatasetReader

# GDAL prefers what these say (the CRS, overviews and voids) to the GeoTIFF that they lie beside.
_SIDECARS = (".aux.xml", ".aux", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".msk.aux.xml")


def read_with_gdal(path: Path, driver: str) -> Cells:
    rasterio = require("rasterio", "terrain")
    options = {"DATATYPE": "Float64"} if driver == "AAIGrid" else {}
    try:
        with ExitStack() as stack:
            stack.enter_context(rasterio.Env())
            source = path.absolute()
            if driver == "SRTMHGT":
                name, data = unpack_tile(path)
                source = stack.enter_context(rasterio.MemoryFile(data, filename=name)).name
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
                # Naming the driver keeps out formats that point to other files or to servers.
                dataset = stack.enter_context(rasterio.open(source, driver=driver, **options))
            return _first_band(dataset, path)
    except (rasterio.errors.RasterioError, rasterio.errors.CRSError, UnicodeError) as error:
        reason = " ".join(str(error.__cause__ or error).split())
        if driver == "XYZ":
            raise ValueError(
                f"{path} is misnamed, cut off or not a raster: it is not an SRTM .hgt tile, "
                "a GeoTIFF, NetCDF, an ESRI ASCII grid or XYZ text on a regular grid"
            ) from error
        raise ValueError(f"{path} is cut off or damaged; get it again (GDAL: {reason})") from error


def _first_band(dataset: "DatasetReader", path: Path) -> Cells:
    grid = dataset.transform
    rows, columns = dataset.shape
    check_size(path, rows, columns, "cut it into tiles, for example with gdal_retile")
    if abs(grid.b) * rows > 1e-3 * abs(grid.a) or abs(grid.d) * columns > 1e-3 * abs(grid.e):
        raise ValueError(f"{path} is a rotated grid; turn it north up, for example with gdalwarp")
    if not (np.isfinite(grid[:6]).all() and grid.a and grid.e):
        raise ValueError(f"{path} is damaged: its cells measure {grid.a} x {grid.e}")
    if dataset.dtypes[0].startswith("complex"):
        raise ValueError(f"{path} holds complex numbers, which are not heights")
    values = None
    if dataset.driver == "XYZ":
        values = xyz_values(path, dataset.shape, (grid.f, grid.c), (grid.e, grid.a))
    elif dataset.driver == "AAIGrid":
        values = ascii_values(path, dataset.shape, dataset.nodata)
    if values is None:
        values = dataset.read(1, masked=True).astype(np.float64).filled(np.nan)
    void_undeclared(values, path)
    if (dataset.scales[0], dataset.offsets[0]) != (1, 0):
        values = values * dataset.scales[0] + dataset.offsets[0]
    if grid.is_identity and dataset.driver == "GTiff":
        warn(f"{path} does not say where it lies, so x and y count cells")
    if dataset.count > 1:
        warn(f"{path} has {dataset.count} bands; only the first is read")
    x = grid.c + grid.a * (np.arange(columns) + 0.5)
    y = grid.f + grid.e * (np.arange(rows) + 0.5)
    return Cells(values, x, y, with_height_unit(crs_name(dataset.crs), dataset.units[0], path))


def write_geotiff(cells: Cells, dx: float, dy: float, path: PathLike) -> None:
    rasterio = require("rasterio", "terrain")
    rows, columns = cells.values.shape
    corner = rasterio.Affine(dx, 0, cells.x[0] - dx / 2, 0, dy, cells.y[0] - dy / 2)
    low, high = np.fmin.reduce(cells.values, axis=None), np.fmax.reduce(cells.values, axis=None)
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
            crs=cells.crs and checked_crs(cells.crs),
            transform=corner,
            nodata=np.nan,
            tiled=True,
            compress="deflate",
            zlevel=1,
            predictor=3,
            bigtiff="if_safer",
        ) as dataset:
            dataset.write(cells.values.astype(dtype), 1)
        with atomic_write(path) as temporary:
            temporary.write_bytes(memory.getbuffer())
    for name in {Path(path), writable(path)}:
        for suffix in (*_SIDECARS, *map(str.upper, _SIDECARS)):
            if (sidecar := name.with_name(name.name + suffix)).is_file():
                sidecar.unlink()
