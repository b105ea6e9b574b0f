"""Elevation rasters, in memory and on disk."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rbfjax._host.paths import PathLike, leading_bytes, readable
from rbfjax._inputs.labels import is_xarray
from rbfjax.terrain._formats import netcdf
from rbfjax.terrain._formats.cells import Cells, in_one_piece
from rbfjax.terrain._formats.gdal import read_with_gdal, write_geotiff
from rbfjax.terrain._formats.labelled import from_data_array, to_data_array
from rbfjax.terrain._formats.srtm import is_tile
from rbfjax.terrain._formats.xyz import read_xyz

if TYPE_CHECKING:
    from xarray import DataArray

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ESRI_KEYS = (b"ncols", b"nrows", b"xllc", b"yllc", b"cellsize")


@dataclass(frozen=True, eq=False)
class Raster:
    """Heights on a regular grid.

    Attributes:
        values: (rows, columns), NaN at voids.
        x: (columns,) cell centres; longitudes in a longitude/latitude raster, without a jump
            where the region crosses 0 or 180 degrees.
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

    def to_xarray(self) -> "DataArray":
        """The heights along the dimensions "y" and "x", with the CRS where rioxarray keeps it.

        >>> Raster(np.eye(2), np.array([5.0, 15.0]), np.array([15.0, 5.0])).to_xarray().dims
        ('y', 'x')
        """
        return to_data_array(Cells(self.values, self.x, self.y, self.crs))


def read(path: PathLike, *, variable: str | None = None) -> Raster:
    """Read an SRTM .hgt tile (zipped too), GeoTIFF, NetCDF, an ESRI ASCII grid or gridded XYZ text.

    The values are band 1 in float64, with the file's scale and offset applied and NaN at voids.
    `variable` chooses among the grids of a NetCDF file.

    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "hill.asc")
    >>> _ = path.write_text("ncols 2\\nnrows 1\\nxllcorner 0\\nyllcorner 0\\ncellsize 10\\n7 9\\n")
    >>> raster = read(path)
    >>> print(raster.values, raster.x, raster.y)
    [[7. 9.]] [ 5. 15.] [5.]
    """
    return raster_of(read_cells(path, variable))


def raster_of(cells: Cells) -> Raster:
    return Raster(cells.values, cells.x, cells.y, cells.crs)


def read_cells(path: PathLike, variable: str | None) -> Cells:
    file = readable(path)
    kind = raster_format(file)
    if kind == "netCDF":
        return netcdf.read_netcdf(file, variable)
    if variable is not None:
        raise ValueError(f"{path} is not NetCDF, and has no variables; leave the variable out")
    return read_xyz(file) if kind is None else read_with_gdal(file, kind)


def as_raster(source: "Raster | PathLike | DataArray") -> Raster:
    if isinstance(source, Raster):
        return raster_of(in_one_piece(Cells(source.values, source.x, source.y, source.crs)))
    if isinstance(source, str | os.PathLike):
        return read(source)
    if is_xarray(source):
        return raster_of(from_data_array(source))
    raise ValueError(
        f"a {type(source).__name__} is no raster; give a file, a rbfjax.terrain.Raster or an "
        "xarray DataArray"
    )


def raster_format(path: Path) -> str | None:
    """GDAL's name for the format of a file that can only be a raster; None for XYZ and the rest."""
    start = leading_bytes(path, 256)
    if start.startswith(netcdf.MARKS):
        return "netCDF"
    if start.startswith(_TIFF_MARKS):
        return "GTiff"
    if is_tile(path):
        return "SRTMHGT"
    if start.lstrip().lower().startswith(_ESRI_KEYS):
        return "AAIGrid"
    return None


def write(raster: Raster, path: PathLike) -> None:
    """Write a GeoTIFF with NaN as nodata, in float32 unless that would lose the relief.

    An older file's sidecars, such as .aux.xml and .ovr, are removed.

    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "hill.tif")
    >>> write(Raster(np.eye(2), np.array([5.0, 15.0]), np.array([15.0, 5.0]), "EPSG:32631"), path)
    >>> read(path).crs
    'EPSG:32631'
    """
    cells = in_one_piece(Cells(raster.values, raster.x, raster.y, raster.crs))
    write_geotiff(cells, step(cells.x), step(cells.y), path)


def cell_points(x: np.ndarray, y: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The centres (n, 2) of the cells with these flat indices."""
    rows, columns = np.divmod(cells, len(x))
    return np.column_stack([x[columns], y[rows]])


def require_two_cells(centres: np.ndarray) -> np.ndarray:
    if len(centres) < 2:
        raise ValueError("the raster is one cell across; it needs at least two rows and columns")
    return centres


def is_even(centres: np.ndarray) -> bool:
    steps = np.diff(require_two_cells(centres))
    return bool(np.abs(steps - steps.mean()).max() < 0.01 * abs(steps.mean()))


def step(centres: np.ndarray) -> float:
    """The signed distance from one cell centre to the next."""
    if not is_even(centres):
        raise ValueError(
            "the raster's x and y must be evenly spaced for this; resample it, as with "
            "terrain.rasterize(terrain.fit(raster), x, y)"
        )
    return float(centres[-1] - centres[0]) / (len(centres) - 1)
