"""The units of a file's numbers, which stay as they are while their CRS says what they mean."""

import functools
import math
import re
from typing import Any, NamedTuple

from rbfjax._files.crs import Definition, definition_of, name_of, parts_of

DEGREE = math.pi / 180
# For x and y whose unit is known, and whose place on Earth is not.
LOCAL = 'LOCAL_CS["unknown",UNIT["metre",1],AXIS["Easting",EAST],AXIS["Northing",NORTH]]'

_METRE = "met(?:er|re)s?"
_FOOT = "(?:ft|foot|feet)"
# A name, the metres in it, EPSG's code, and the spellings.
_LENGTHS = (
    ("metre", 1.0, 9001, rf"m|{_METRE}|gpm|masl|mamsl"),
    ("kilometre", 1e3, 9036, rf"kms?|kilo{_METRE}"),
    ("decimetre", 0.1, None, rf"dm|deci{_METRE}"),
    ("centimetre", 0.01, 1033, rf"cm|centi{_METRE}"),
    ("millimetre", 1e-3, 1025, rf"mm|milli{_METRE}"),
    ("US survey foot", 1200 / 3937, 9003, rf"(?:us.?)?survey.?{_FOOT}|us.?{_FOOT}|{_FOOT}.?us"),
    ("foot", 0.3048, 9002, rf"(?:international.?)?{_FOOT}"),
    ("Clarke's foot", 0.3047972654, 9005, rf"clarke'?s?.?{_FOOT}"),
    ("inch", 0.0254, None, r"in|inch(?:es)?"),
    ("yard", 0.9144, 9096, r"yd|yards?"),
    ("fathom", 1.8288, 9014, r"fathoms?"),
    ("Statute mile", 1609.344, 9093, r"mi|(?:statute.?)?miles?"),
    ("nautical mile", 1852.0, 9030, r"nmi(?:le)?|nautical.?miles?"),
)
_FACTOR = r"(\d*\.?\d+(?:e[-+]?\d+)?)?[ *]*"
_DATUM = r"(?:[ _,]+(?:\(|above|below|rel|a\.?s\.?l|a?msl|navd|ngvd).*)?"
_SIGNS = {"up": 1, "down": -1}
# Files write "ft" for either foot, and the two differ by 2e-6.
_SAME = 1e-5


class Units(NamedTuple):
    across: float = 1.0  # metres, or radians if there is an ellipsoid
    height: float | None = None  # metres upwards, if the system has a vertical axis
    semi_axes: tuple[float, float] | None = None


def metres_in(unit: object) -> float | None:
    """The length of a unit such as "km", "US survey foot" or "0.1 m"; None if it is no length."""
    for _, metres, _, spellings in _LENGTHS:
        if found := re.fullmatch(f"{_FACTOR}(?:{spellings}){_DATUM}", str(unit).strip().lower()):
            return metres * float(found[1] or 1) or None
    return None


def metres_in_code(code: int) -> float | None:
    return next((metres for _, metres, known, _ in _LENGTHS if known == code), None)


def length_name(metres: float) -> str:
    """The inverse of `metres_in`."""
    return str(_length_unit(metres)["name"])


def is_same_unit(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=_SAME)


def is_local(crs: str) -> bool:
    return "Engineering" in parts_of(definition_of(crs))[0]["type"]


@functools.lru_cache
def units_of(crs: str | None) -> Units:
    if crs is None:
        return Units()
    if crs == "EPSG:4326":
        return Units(DEGREE, semi_axes=(6_378_137.0, 6_356_752.314245179))
    parts = parts_of(definition_of(crs))
    axes = [axis for part in parts for axis in _axes(part)]
    heights = [_SIGNS[a["direction"]] * _size(a["unit"]) for a in axes if a["direction"] in _SIGNS]
    units = Units(_size(unit := axes[0]["unit"]), heights[0] if heights else None)
    if unit != "degree" and (isinstance(unit, str) or unit["type"] != "AngularUnit"):
        return units
    base = parts[0]
    while "base_crs" in base:
        base = base["base_crs"]
    shape = (base.get("datum") or base["datum_ensemble"])["ellipsoid"]
    radius = _length(shape.get("semi_major_axis") or shape["radius"])
    polar = radius * (1 - 1 / (shape.get("inverse_flattening") or math.inf))
    return units._replace(semi_axes=(radius, _length(shape.get("semi_minor_axis", polar))))


def with_plane_unit(crs: str, size: float) -> str:
    """`crs` with x and y in units of this many metres, or radians if they are angles."""
    units = units_of(crs)
    if is_same_unit(units.across, size):
        return crs
    unit = _length_unit(size)
    if units.semi_axes:
        name = "radian" if size == 1 else "unknown"
        unit = {"type": "AngularUnit", "name": name, "conversion_factor": size}
    definition = definition_of(crs)
    plane = parts_of(definition)[0]
    for axis in _axes(plane)[:2]:
        axis["unit"] = unit
    return _renamed(definition, plane, unit)


def with_height_unit(crs: str, metres: float) -> str:
    """`crs` with values in units of this many metres upwards, which is negative for depths."""
    stated = units_of(crs).height
    if is_same_unit(stated or 1.0, metres):
        return crs
    definition, unit = definition_of(crs), _length_unit(abs(metres))
    if stated is None:
        vertical = {
            "type": "VerticalCRS",
            "name": "unknown",
            "datum": {"type": "VerticalReferenceFrame", "name": "unknown"},
            "coordinate_system": {"subtype": "vertical", "axis": [{}]},
        }
        name = parts_of(definition)[0]["name"]
        definition = {"type": "CompoundCRS", "name": name, "components": [definition, vertical]}
    part = parts_of(definition)[-1]
    name, direction = ("Up", "up") if metres > 0 else ("Depth", "down")
    _axes(part)[-1] = {"name": name, "abbreviation": "", "direction": direction, "unit": unit}
    return _renamed(definition, part, unit)


def relabelled(own: str | None, given: str | None) -> str | None:
    """The system that a user has `given`, with the units that only a file's `own` one states."""
    if not (own and given):
        return given or own
    if is_local(own) and units_of(given).semi_axes is None:
        given = with_plane_unit(given, units_of(own).across)
    height = units_of(given).height or units_of(own).height
    return with_height_unit(given, height) if height else given


def _renamed(definition: Definition, changed: Definition, unit: Definition) -> str:
    """Readers trust a code or a known name over the definition, so a changed system has neither."""
    for system in (changed,) if changed is definition else (changed, definition):
        system.pop("id", None)
        system.pop("ids", None)
        if system.get("name", "unknown") != "unknown":
            system["name"] += f" ({unit['name']})"
    return name_of(definition)


def _length_unit(metres: float) -> Definition:
    unit = {"type": "LinearUnit", "name": f"{metres:.15g} m", "conversion_factor": metres}
    for name, size, code, _ in _LENGTHS:
        if math.isclose(size, metres):
            unit |= {"name": name} | ({"id": {"authority": "EPSG", "code": code}} if code else {})
    return unit


def _axes(system: Definition) -> list[dict[str, Any]]:
    axes: list[dict[str, Any]] = system["coordinate_system"]["axis"]
    return axes


def _size(unit: str | dict[str, float]) -> float:
    if isinstance(unit, str):
        return DEGREE if unit == "degree" else 1.0
    return unit["conversion_factor"]


def _length(length: float | dict[str, Any]) -> float:
    return length["value"] * _size(length["unit"]) if isinstance(length, dict) else length
