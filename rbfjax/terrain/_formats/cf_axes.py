"""Which coordinates of a CF variable are its x and y."""

import re
from typing import TYPE_CHECKING

import numpy as np

from rbfjax._files.tables.names import meaning
from rbfjax._files.tables.roles import axis_of
from rbfjax.terrain._formats.cf_values import coordinate_values

if TYPE_CHECKING:
    from xarray import DataArray

Axes = tuple["DataArray", "DataArray"]

_WEST, _SOUTH = r"degrees?[ _]?w(est)?$", r"degrees?([ _]s|[ _]?south)$"
_ANGLES = (
    rf"(?i)degrees?[ _]?e(ast)?$|longitude$|{_WEST}",
    rf"(?i)degrees?[ _]?n(orth)?$|latitude$|{_SOUTH}",
)
_LENGTHS = r"(?i)x$|projection_x|grid_lon|easting", r"(?i)y$|projection_y|grid_lat|northing"
_LABELS = "axis", "standard_name", "units", "long_name"


def plane_axes(array: "DataArray") -> Axes | None:
    """The coordinates along x and along y, if both can be told."""
    lines = [line for line in array.coords.values() if line.ndim == 1]
    lines.sort(key=lambda line: line.name not in array.dims)
    x, y = (next((line for line in lines if _axis(line) == k), None) for k in range(2))
    axes = None if x is None or y is None or x.dims == y.dims else (x, y)
    if axes is None or all(map(_counts_cells, axes)):
        x, y = map(_as_line, true_places(array) or (None, None))
        if x is not None and y is not None and x.dims != y.dims:
            return x, y
    return axes


def true_places(array: "DataArray") -> Axes | None:
    """The longitudes and latitudes among the coordinates, whatever their dimensions."""
    found = [place for place in array.coords.values() if place.ndim]
    x, y = (next((place for place in found if angle_of(place) == k), None) for k in range(2))
    return None if x is None or y is None else (x, y)


def angle_of(place: "DataArray") -> int | None:
    """0 for longitudes and 1 for latitudes, but not for those about a rotated pole."""
    if str(place.attrs.get("standard_name")).startswith(("grid_", "projection_")):
        return None
    for k, name in enumerate(("longitude", "latitude")):
        if _is_labelled(place, _ANGLES[k]) or meaning(str(place.name)) == name:
            return k
    return None


def centres(line: "DataArray", source: object) -> np.ndarray:
    """Coordinates that grow to the east or north, whichever way the file counts."""
    is_reversed = re.match(f"(?i){_WEST}|{_SOUTH}", str(line.attrs.get("units")))
    return coordinate_values(line, source) * (-1 if is_reversed else 1)


def evened(places: np.ndarray, line: "DataArray", stored: np.ndarray) -> np.ndarray:
    """Coordinates, evenly spaced again if only their rounding to float32 made them uneven."""
    if line.dtype == np.float32 and len(places) > 2 and np.isfinite(places).all():
        cells = np.arange(len(places))
        even = np.polyval(np.polyfit(cells, places, 1), cells)
        rounding = np.finfo(np.float32).eps * np.abs(stored).max()
        if 1e-3 * rounding < np.abs(even - places).max() <= rounding:
            return even
    return places


def _axis(line: "DataArray") -> int | None:
    for k in range(2):
        if _is_labelled(line, _ANGLES[k]) or _is_labelled(line, _LENGTHS[k]):
            return k
    return axis_of(str(line.name))


def _is_labelled(line: "DataArray", pattern: str) -> bool:
    return any(re.match(pattern, str(line.attrs.get(key, ""))) for key in _LABELS)


def _counts_cells(line: "DataArray") -> bool:
    if str(line.attrs.get("units", "")) not in ("", "1") or angle_of(line) is not None:
        return False
    return any(np.array_equal(line.values, first + np.arange(line.size)) for first in (0, 0.5, 1))


def _as_line(place: "DataArray | None") -> "DataArray | None":
    """A coordinate along its one dimension, if it is the same all along the others."""
    if place is None or place.ndim == 1:
        return place
    for dimension in place.dims:
        line = place.isel({other: 0 for other in place.dims if other != dimension}, drop=True)
        if line.size > 1 and (place.variable == line.variable).all():
            return line
    return None
