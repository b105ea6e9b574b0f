"""Rasters as xarray's arrays, labelled by the CF conventions and as rioxarray does."""

import re
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rbfjax._files.crs import crs_name, parsed_crs, same_crs
from rbfjax._files.tables import axis_of, is_degrees
from rbfjax._host.extras import require
from rbfjax._host.warnings import warn
from rbfjax._numerics.arrays import as_array
from rbfjax.terrain._formats.cells import Cells, check_size, void_undeclared
from rbfjax.terrain._ground import is_geographic, is_in_degrees, metres_per_unit, with_height_unit

if TYPE_CHECKING:
    from xarray import DataArray

_ANGLES = r"(?i)degrees?_?e(ast)?$|longitude$", r"(?i)degrees?_?n(orth)?$|latitude$"
_LENGTHS = r"(?i)x$|projection_x|grid_lon|easting", r"(?i)y$|projection_y|grid_lat|northing"
_LABELS = "axis", "standard_name", "units", "long_name"
_CRS_KEYS = "crs_wkt", "spatial_ref", "epsg_code", "crs"


def to_data_array(cells: Cells) -> "DataArray":
    xarray = require("xarray", "xarray")
    x: dict[str, str] = {"axis": "X"}
    y: dict[str, str] = {"axis": "Y"}
    if is_in_degrees(cells.crs):
        x |= {"standard_name": "longitude", "units": "degrees_east"}
        y |= {"standard_name": "latitude", "units": "degrees_north"}
    coordinates: dict[str, Any] = {"y": ("y", cells.y, y), "x": ("x", cells.x, x)}
    array = xarray.DataArray(cells.values, coordinates, ("y", "x"), "height")
    if cells.crs is None:
        return array
    with parsed_crs(cells.crs) as system:
        array = array.assign_coords(spatial_ref=((), 0, {"crs_wkt": system.to_wkt()}))
    return array.assign_attrs(crs=cells.crs, grid_mapping="spatial_ref")


def from_data_array(array: "DataArray", source: object = "the DataArray") -> Cells:
    axes = plane_axes(array)
    if axes is None:
        raise ValueError(
            f"{source} has the dimensions {array.dims}, and no two of them have coordinates that "
            "are known as x and y; give them some called x and y, or lon and lat"
        )
    x, y = axes
    others = [name for name in array.dims if name not in x.dims + y.dims]
    if several := [name for name in others if array.sizes[name] != 1]:
        raise ValueError(
            f"{source} has {array.sizes[several[0]]:,} layers along {several[0]!r}; choose one "
            f"with xarray, as in array.isel({several[0]}=0)"
        )
    check_size(source, y.size, x.size, "take a part with xarray's sel, and pass the DataArray")
    crs = with_height_unit(_crs(array, x, y, source), array.attrs.get("units"), source)
    is_in_km = re.match(r"km$|kilomet", str(x.attrs.get("units"))) and not is_geographic(crs)
    if is_in_km and metres_per_unit(0, crs)[0] != 1000:
        warn(f"{source} has x and y in kilometres, unlike its CRS; for slopes, convert them")
    values = _unpacked(array.squeeze(others).transpose(*y.dims, *x.dims), source, is_height=True)
    return Cells(values, _centres(x, source), _centres(y, source), crs)


def plane_axes(array: "DataArray") -> "tuple[DataArray, DataArray] | None":
    """The coordinates along x and along y, if both can be told."""
    lines = [line for line in array.coords.values() if line.ndim == 1]
    lines.sort(key=lambda line: line.name not in array.dims)
    x, y = (next((line for line in lines if _axis(line) == k), None) for k in range(2))
    return None if x is None or y is None or x.dims == y.dims else (x, y)


def _axis(line: "DataArray") -> int | None:
    for k in range(2):
        if _is_labelled(line, _ANGLES[k]) or _is_labelled(line, _LENGTHS[k]):
            return k
    return axis_of(str(line.name))


def _is_labelled(line: "DataArray", pattern: str) -> bool:
    return any(re.match(pattern, str(line.attrs.get(key, ""))) for key in _LABELS)


def _centres(line: "DataArray", source: object) -> np.ndarray:
    """Coordinates, evenly spaced again if only their rounding to float32 made them uneven."""
    centres = _unpacked(line, source)
    if line.dtype == np.float32 and len(centres) > 2 and np.isfinite(centres).all():
        cells = np.arange(len(centres))
        even = np.polyval(np.polyfit(cells, centres, 1), cells)
        rounding = np.finfo(np.float32).eps * np.abs(centres).max()
        if 1e-3 * rounding < np.abs(even - centres).max() <= rounding:
            return even
    return centres


def _unpacked(array: "DataArray", source: object, is_height: bool = False) -> np.ndarray:
    """The numbers in float64. Whatever xarray has decoded already is no longer in `attrs`."""
    stored, attributes = array.values, array.attrs
    values = as_array(f"{array.name or 'the data'} in {source}", stored).astype(float, "C")
    for key in "_FillValue", "missing_value", "nodata":
        if (marks := np.asarray(attributes.get(key, "none"))).dtype.kind in "iuf":
            values[
                np.isin(stored, marks.astype(stored.dtype) if stored.dtype.kind == "f" else marks)
            ] = np.nan
    if attributes.get("_Unsigned") == "true" and stored.dtype.kind == "i":
        values %= 2.0 ** (8 * stored.dtype.itemsize)
    if is_height:
        void_undeclared(values, source)
    values *= float(attributes.get("scale_factor", 1))
    values += float(attributes.get("add_offset", 0))
    return values


def _crs(array: "DataArray", x: "DataArray", y: "DataArray", source: object) -> str | None:
    named = str(array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping"))
    mappings = [array.coords[n].attrs for n in (named, "spatial_ref", "crs") if n in array.coords]
    found = [crs for labels in (*mappings, array.attrs) if (crs := _named_crs(labels))]
    if found:
        # The mapping is what other tools keep up to date, but the attribute has the user's words.
        return found[-1] if same_crs(found[0], found[-1]) else found[0]
    is_angle = _is_labelled(x, _ANGLES[0]) and _is_labelled(y, _ANGLES[1])
    if is_angle or is_degrees([str(x.name), str(y.name)]):
        return "EPSG:4326"
    if any("grid_mapping_name" in labels for labels in mappings):
        warn(f"{source} gives its CRS in neither WKT nor a code, so it is left out")
    return None


def _named_crs(labels: Mapping[Hashable, object]) -> str | None:
    text = next((str(labels[key]).strip() for key in _CRS_KEYS if key in labels), "")
    if code := re.fullmatch(r"(?i)(?:(?:\+init=)?epsg:)?(\d+)", text):
        return f"EPSG:{code[1]}"
    if re.fullmatch(r"(\+(?!init|nadgrids|geoidgrids)\w+(=[\w.,+-]+)?\s*)+", text):
        rasterio = require("rasterio", "terrain")
        with rasterio.Env():
            return crs_name(rasterio.CRS.from_proj4(text))
    if "[" not in text:
        return text if re.fullmatch(r"\w+:[\w+]+", text) else None
    with parsed_crs(text) as system:
        return crs_name(system)
