"""Rasters that GDAL reads, and the GeoTIFF that it writes."""

import re
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rbfjax._files.crs import checked_crs, crs_name, horizontal
from rbfjax._files.units import is_same_unit, units_of
from rbfjax._host.extras import require
from rbfjax._host.paths import PathLike, atomic_write, writable
from rbfjax._host.warnings import warn
from rbfjax.terrain._formats.cells import Cells, check_size, void_undeclared
from rbfjax.terrain._formats.esri import ascii_values
from rbfjax.terrain._formats.heights import height_labels, height_unit, with_heights
from rbfjax.terrain._formats.srtm import unpack_tile
from rbfjax.terrain._origin import unmoved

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
        if re.search(r"missing codec|compression support is not configured", reason):
            raise ValueError(
                f"{path} is compressed in a way that this GDAL cannot read ({reason}); "
                "convert it, for example with gdal_translate -co COMPRESS=DEFLATE"
            ) from error
        raise ValueError(f"{path} is cut off or damaged; get it again (GDAL: {reason})") from error


def xyz_axes(path: Path) -> tuple[np.ndarray, np.ndarray] | None:
    """The x and y of the regular grid that GDAL finds in XYZ text, if it finds one."""
    rasterio = require("rasterio", "terrain")
    try:
        with rasterio.Env(), warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path.absolute(), driver="XYZ") as dataset:
                return _axes(dataset, path)
    except (rasterio.errors.RasterioError, UnicodeError):
        return None


def _axes(dataset: "DatasetReader", path: Path) -> tuple[np.ndarray, np.ndarray]:
    grid = dataset.transform
    rows, columns = dataset.shape
    check_size(path, rows, columns, "cut it into tiles, for example with gdal_retile")
    if abs(grid.b) * rows > 1e-3 * abs(grid.a) or abs(grid.d) * columns > 1e-3 * abs(grid.e):
        raise ValueError(f"{path} is a rotated grid; turn it north up, for example with gdalwarp")
    if not (np.isfinite(grid[:6]).all() and grid.a and grid.e):
        raise ValueError(f"{path} is damaged: its cells measure {grid.a} x {grid.e}")
    x = grid.c + grid.a * (np.arange(columns) + 0.5)
    return x, grid.f + grid.e * (np.arange(rows) + 0.5)


def _first_band(dataset: "DatasetReader", path: Path) -> Cells:
    x, y = _axes(dataset, path)
    if dataset.dtypes[0].startswith("complex"):
        raise ValueError(f"{path} holds complex numbers, which are not heights")
    values = None
    if dataset.driver == "AAIGrid":
        values = ascii_values(path, dataset.shape, dataset.nodata)
    if values is None:
        values = dataset.read(1, masked=True).astype(np.float64).filled(np.nan)
    void_undeclared(values, path)
    if (dataset.scales[0], dataset.offsets[0]) != (1, 0):
        values = values * dataset.scales[0] + dataset.offsets[0]
    if dataset.transform.is_identity and dataset.driver == "GTiff":
        if dataset.gcps[0] or dataset.rpcs:
            warn(f"{path} is placed by control points, so x and y count cells; gdalwarp places it")
        else:
            warn(f"{path} does not say where it lies, so x and y count cells")
    if dataset.count > 1:
        warn(f"{path} has {dataset.count} bands; only the first is read")
    crs, labels = crs_name(dataset.crs), dataset.tags(1)
    labels["units"] = dataset.units[0] or labels.get("units")
    return Cells(values, x, y, with_heights(crs, height_unit(crs, labels, path), path))


def write_geotiff(cells: Cells, dx: float, dy: float, path: PathLike) -> None:
    rasterio = require("rasterio", "terrain")
    crs, (east, north) = unmoved(cells.crs and checked_crs(cells.crs))
    rows, columns = cells.values.shape
    corner = rasterio.Affine(dx, 0, east + cells.x[0] - dx / 2, 0, dy, north + cells.y[0] - dy / 2)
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
            crs=crs and _held(crs, path),
            transform=corner,
            nodata=np.nan,
            tiled=True,
            compress="deflate",
            zlevel=1,
            predictor=3,
            bigtiff="if_safer",
        ) as dataset:
            dataset.write(cells.values.astype(dtype), 1)
            if labels := height_labels(crs):
                dataset.units = [labels.pop("units")]
                dataset.update_tags(1, **labels)
        with atomic_write(path) as temporary:
            temporary.write_bytes(memory.getbuffer())
    for name in {Path(path), writable(path)}:
        for suffix in (*_SIDECARS, *map(str.upper, _SIDECARS)):
            if (sidecar := name.with_name(name.name + suffix)).is_file():
                sidecar.unlink()


def _held(crs: str, path: PathLike) -> str | None:
    """As much of a system as GeoTIFF's keys hold. GDAL would write the rest wrongly."""
    rasterio = require("rasterio", "terrain")
    cell = {"driver": "GTiff", "height": 1, "width": 1, "count": 1, "dtype": "uint8"}
    for tried in crs, horizontal(crs):
        with rasterio.Env(GDAL_PAM_ENABLED=False), rasterio.MemoryFile() as memory:
            memory.open(crs=tried, **cell).close()
            with memory.open() as dataset:
                found = crs_name(dataset.crs)
        wanted, held = units_of(tried), units_of(found)
        sizes = (wanted.across, held.across), (wanted.height or 1, held.height or 1)
        if found and all(is_same_unit(*pair) for pair in sizes):
            return tried
    warn(f"{path} gets no CRS, since a GeoTIFF cannot hold this one; Raster.to_xarray keeps it")
    return None
