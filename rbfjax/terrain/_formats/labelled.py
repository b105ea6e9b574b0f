"""Rasters as xarray's arrays, labelled by the CF conventions and as rioxarray does."""

from typing import TYPE_CHECKING, Any

from rbfjax._files.crs import parsed_crs
from rbfjax._files.units import LOCAL, metres_in
from rbfjax._host.extras import require
from rbfjax.terrain._formats.cells import Cells, check_size, in_one_piece
from rbfjax.terrain._formats.cf_axes import centres, evened, plane_axes, true_places
from rbfjax.terrain._formats.cf_crs import plane_crs
from rbfjax.terrain._formats.cf_values import cell_values
from rbfjax.terrain._formats.heights import height_unit, with_heights
from rbfjax.terrain._ground import is_in_degrees

if TYPE_CHECKING:
    from xarray import DataArray


def to_data_array(cells: Cells) -> "DataArray":
    xarray = require("xarray", "xarray")
    x: dict[str, str] = {"axis": "X"}
    y: dict[str, str] = {"axis": "Y"}
    # A system that is derived from another counts from a pole or an origin of its own.
    if is_in_degrees(cells.crs) and "DERIVINGCONVERSION" not in str(cells.crs):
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
        raise ValueError(f"{source} {why_no_grid(array)}")
    x, y = axes
    others = [name for name in array.dims if name not in x.dims + y.dims]
    if several := [name for name in others if array.sizes[name] != 1]:
        raise ValueError(
            f"{source} has {array.sizes[several[0]]:,} layers along {several[0]!r}; choose one "
            f"with xarray, as in array.isel({several[0]}=0)"
        )
    check_size(source, y.size, x.size, "take a part with xarray's sel, and pass the DataArray")
    crs = plane_crs(array, axes, source)
    metres = height_unit(crs, {"name": array.name} | array.attrs, source)
    if crs is None and metres != 1 and metres_in(x.attrs.get("units")) == 1:
        crs = LOCAL
    values = cell_values(array.squeeze(others).transpose(*y.dims, *x.dims), source)
    given = Cells(values, centres(x, source), centres(y, source), crs)
    cells = in_one_piece(given)
    return Cells(
        cells.values,
        evened(cells.x, x, given.x),
        evened(cells.y, y, given.y),
        with_heights(crs, metres, source),
        cells.is_renumbered,
    )


def why_no_grid(array: "DataArray") -> str:
    """Completes a sentence about an array in which `plane_axes` finds nothing."""
    if places := true_places(array):
        longitude, latitude = (repr(place.name) for place in places)
        shape = "scattered points" if places[0].ndim == 1 else "a curved grid"
        return (
            f"has its longitudes {longitude} and latitudes {latitude} on {shape}, not along rows "
            "and columns; give rbfjax.fit the longitude, latitude and value of each"
        )
    if packed := [name for name, line in array.coords.items() if "compress" in line.attrs]:
        return (
            f"lists only some cells, by their numbers in {packed[0]!r}; unpack it to a whole grid"
        )
    return (
        f"has the dimensions {array.dims}, and no two of them have coordinates that "
        "are known as x and y; give them some called x and y, or lon and lat"
    )
