"""The coordinate system of a CF variable, from its grid mapping and the units of its axes."""

import re
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rbfjax._files.crs import crs_name, parsed_crs, same_crs
from rbfjax._files.units import LOCAL, metres_in, units_of, with_plane_unit
from rbfjax._host.extras import require
from rbfjax._host.warnings import warn
from rbfjax.terrain._formats.cf_axes import Axes, angle_of, centres, true_places
from rbfjax.terrain._ground import is_geographic
from rbfjax.terrain._longitudes import could_be_degrees

if TYPE_CHECKING:
    from xarray import DataArray

Labels = Mapping[Hashable, Any]

USUAL_MAPPINGS = "spatial_ref", "crs"
# Where programs write a whole system as text, in lower case.
CRS_KEYS = (
    *("crs_wkt", "spatial_ref", "epsg_code", "crs", "esri_pe_string"),
    *("proj4", "proj4text", "proj4string", "proj4_string", "proj4_params"),
)
_DATUM_NAMES = {"horizontal_datum_name", "geographic_crs_name"}
_DATUM_KEYS = {
    *_DATUM_NAMES,
    *("earth_radius", "semi_major_axis", "reference_ellipsoid_name"),
    *("longitude_of_prime_meridian", "prime_meridian_name"),
}
_FALSE_ORIGIN = "false_easting", "false_northing"
_FARTHEST_ORIGIN = 7e7  # metres; some grids put the number of their zone before the easting
_RADIANS = {"rad": 1.0, "radian": 1.0, "radians": 1.0, "microradian": 1e-6, "urad": 1e-6}


def grid_mappings(array: "DataArray") -> dict[str, list[str]]:
    """The mappings that a variable names, each with its coordinates, as in "lcc: x y"."""
    text = str(array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping") or "")
    first, *rest = re.split(r"([^\s:]+)\s*:", text)
    if not rest:
        return {first.strip(): []} if first.strip() else {}
    return {name: axes.split() for name, axes in zip(rest[::2], rest[1::2], strict=True)}


def plane_crs(array: "DataArray", axes: Axes, source: object) -> str | None:
    """The system of x and y as they stand, in their own unit."""
    units = [str(line.attrs.get("units", "")).strip() for line in axes]
    sizes = {metres_in(unit) for unit in units if unit}
    if len(sizes) > 1:
        warn(
            f"{source} has x in {units[0]!r:.30} and y in {units[1]!r:.30}, and a CRS has one unit "
            "for both; for slopes, convert one of them"
        )
    metres = sizes.pop() if len(sizes) == 1 else None
    radians = _RADIANS.get(units[0].lower())
    # Plain degrees are longitudes and latitudes, unless they are about a rotated pole.
    is_plain = all(unit.lower().startswith("deg") for unit in units) and not (
        grid_mappings(array) or true_places(array)
    )
    is_angle = (is_plain or [angle_of(line) for line in axes] == [0, 1]) and not metres
    mappings = _mappings(array, axes, is_angle, source)
    crs = _stated(mappings, array.attrs, metres or 1.0, source)
    if crs and (metres if is_geographic(crs) else is_angle):
        crs = _by_numbers(crs, axes, source)
    elif not crs and is_angle:
        crs = "EPSG:4326"
    elif not crs and (places := true_places(array)):
        x, y, longitude, latitude = (str(place.name) for place in (*axes, *places))
        warn(
            f"{source} is read along {x!r} and {y!r}, which have no CRS, and not at its longitudes "
            f"{longitude!r} and latitudes {latitude!r}; to ask in degrees, give rbfjax.fit the "
            "longitude, latitude and value of each cell"
        )
    if crs and is_geographic(crs):
        return with_plane_unit(crs, radians) if radians else crs
    if radians and mappings and "perspective_point_height" in mappings[0]:
        # A satellite's scan angles, which its height turns into the projection's metres.
        metres = radians * float(mappings[0]["perspective_point_height"])
    if metres is None and units[0] == units[1] and not re.match(r"(?i)1?$|deg|none|unk", units[0]):
        warn(f"{source} has x and y in {units[0]!r:.30}, which is no known length; convert them")
    if metres is None or (crs is None and metres == 1):
        return crs
    return with_plane_unit(crs or LOCAL, metres)


def _mappings(array: "DataArray", axes: Axes, is_angle: bool, source: object) -> list[Labels]:
    """The attributes of the grid mappings that may describe these axes, the likeliest first."""
    named = [name for name, of in grid_mappings(array).items() if not of or axes[0].name in of]
    found = [array.coords[n].attrs for n in (*named, *USUAL_MAPPINGS) if n in array.coords]
    if named and not (found or is_angle or _in_words(array.attrs)):
        warn(
            f"{source} names the grid mapping {named[0]!r:.40} and does not hold it, so it has no "
            "CRS; if its file does, open that with xarray.open_dataset(..., decode_coords='all')"
        )
    return found


def _stated(mappings: list[Labels], own: Labels, metres: float, source: object) -> str | None:
    found = [crs for labels in mappings if (crs := _in_words(labels))]
    attribute = _in_words(own)
    if found:
        # The mapping is what other tools keep up to date, but the attribute has the user's words.
        return attribute if same_crs(found[0], attribute) else found[0]
    if attribute:
        return attribute
    for labels in *mappings, own:
        if "grid_mapping_name" in labels:
            return _from_parameters(labels, metres, source)
    if texts := [text for labels in (*mappings, own) for text in _texts(labels)]:
        warn(f"{source} gives its CRS as {texts[0]!r:.60}, which is neither WKT nor a code")
    return None


def _from_parameters(labels: Labels, metres: float, source: object) -> str | None:
    parameters = {str(key): value for key, value in labels.items() if key not in CRS_KEYS}
    is_plain = str(parameters["grid_mapping_name"]) == "latitude_longitude"
    if is_plain and not parameters.keys() & _DATUM_KEYS:
        return "EPSG:4326"
    try:
        pyproj = require("pyproj", "xarray")
        parameters |= _false_origin(parameters, metres, source)
        with parsed_crs(pyproj.CRS.from_cf(parameters).to_wkt()) as system:
            crs, meridian = crs_name(system), system.to_dict().get("pm")
    except (ModuleNotFoundError, RuntimeError, KeyError, TypeError, ValueError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        warn(f"{source} has a grid mapping that is left out: {reason:.200}")
        return None
    shape, usual = units_of(crs).semi_axes, units_of("EPSG:4326").semi_axes
    is_unnamed = not parameters.keys() & _DATUM_NAMES
    if is_plain and is_unnamed and not meridian and np.allclose(shape or 0, usual or 0, 0, 0.1):
        return "EPSG:4326"
    return crs


def _false_origin(parameters: dict[str, Any], metres: float, source: object) -> dict[str, float]:
    """In metres, as pyproj takes it. CF gives it in the unit of the axes."""
    given = {key: float(parameters[key]) for key in _FALSE_ORIGIN if key in parameters}
    if metres > 1 and metres * max(map(abs, given.values()), default=0) > _FARTHEST_ORIGIN:
        warn(
            f"{source} has a false origin too large for the unit of x and y; it is taken as metres"
        )
        return given
    return {key: offset * metres for key, offset in given.items()}


def _by_numbers(crs: str, axes: Axes, source: object) -> str | None:
    """Settle whether x and y are angles, where their labels say one thing and the CRS another."""
    are_angles = could_be_degrees(*(centres(line, source) for line in axes))
    if are_angles == is_geographic(crs):
        return crs
    warn(
        f"{source} has x and y in {'degrees' if are_angles else 'a unit of length'}, unlike its "
        "CRS, which is left out"
    )
    return "EPSG:4326" if are_angles else None


def _texts(labels: Labels) -> list[str]:
    lowered = {str(key).lower(): str(value).strip() for key, value in labels.items()}
    return [lowered[key] for key in CRS_KEYS if lowered.get(key)]


def _in_words(labels: Labels) -> str | None:
    return next(filter(None, map(_named_crs, _texts(labels))), None)


def _named_crs(text: str) -> str | None:
    if code := re.fullmatch(r"(?i)(?:(?:\+init=)?epsg:)?(\d+)", text):
        return f"EPSG:{code[1]}"
    if re.fullmatch(r"(\+(?!init|nadgrids|geoidgrids)\w+(=[\w.,+-]+)?\s*)+", text):
        rasterio = require("rasterio", "terrain")
        try:
            with rasterio.Env():
                return crs_name(rasterio.CRS.from_proj4(text))
        except rasterio.errors.CRSError:
            return None
    if "[" not in text:
        return text if re.fullmatch(r"\w+:[\w+]+", text) else None
    with parsed_crs(text) as system:
        return crs_name(system)
