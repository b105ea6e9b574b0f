"""How long a step in a raster's coordinates, or in its heights, is on the ground."""

import functools
import math
import re
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._files.crs import parsed_crs
from rbfjax._host.warnings import warn
from rbfjax._numerics.points import library_for

_DEGREE = math.pi / 180
_NAMED_UNITS = {"metre": 1.0, "degree": _DEGREE}
_FEET = re.compile(r"(?i)(?P<us>us.?(survey.?)?)?(international.?)?(ft|foot|feet)(?P<too>.?us)?")


class _Units(NamedTuple):
    across: float = 1.0  # metres, or radians if there is an ellipsoid
    height: float = 1.0  # metres upwards
    semi_axes: tuple[float, float] | None = None


def metres_per_unit(y: ArrayLike, crs: str | None) -> np.ndarray | Array:
    """The length (..., 2) in metres of one unit of x and of y, at latitudes or northings `y`.

    Angles are measured on the ellipsoid of `crs`. With `crs=None` the coordinates are metres.

    >>> print(metres_per_unit(45.0, "EPSG:4326").round())
    [ 78847. 111132.]
    """
    numpy, (unit, _, semi_axes) = library_for(y), _units(crs)
    if semi_axes is None:
        return numpy.full((*np.shape(y), 2), unit)
    angle, (radius, polar) = numpy.asarray(y) * unit, semi_axes
    latitude = numpy.where(abs(angle) <= math.pi / 2 + 1e-6, angle, numpy.nan)
    squash = 1 - (1 - (polar / radius) ** 2) * numpy.sin(latitude) ** 2
    radii = numpy.cos(latitude) / squash**0.5, (polar / radius) ** 2 / squash**1.5
    return radius * unit * numpy.stack(radii, axis=-1)


def metres_per_height(crs: str | None) -> float:
    """Metres upwards in a unit of the values, which is 1 unless `crs` has a vertical axis."""
    return _units(crs).height


def is_geographic(crs: str | None) -> bool:
    return _units(crs).semi_axes is not None


def is_in_degrees(crs: str | None) -> bool:
    return is_geographic(crs) and math.isclose(_units(crs).across, _DEGREE, rel_tol=1e-6)


def with_height_unit(crs: str | None, unit: object, source: object) -> str | None:
    """`crs`, with a vertical axis if a file says apart from it that its heights are in feet."""
    feet = _FEET.fullmatch(str(unit).strip())
    if not feet or metres_per_height(crs) != 1:
        return crs
    if crs is None:
        warn(f"{source} has heights in feet and no CRS; for slopes, convert them to metres")
        return None
    name, size = ("US survey foot", 1200 / 3937) if feet["us"] or feet["too"] else ("foot", 0.3048)
    with parsed_crs(crs) as system:
        flat = system.to_wkt()
    if not flat.startswith(("GEOGCS", "PROJCS")):
        warn(f"{source} has heights in feet, unlike its CRS; for slopes, convert them to metres")
        return crs
    up = f'VERT_CS["height",VERT_DATUM["unknown",2005],UNIT["{name}",{size}],AXIS["Up",UP]]'
    return f'COMPD_CS["heights in feet",{flat},{up}]'


@functools.lru_cache
def _units(crs: str | None) -> _Units:
    if crs is None:
        return _Units()
    if crs == "EPSG:4326":
        return _Units(_DEGREE, semi_axes=(6_378_137.0, 6_356_752.314245179))
    with parsed_crs(crs) as system:
        parts = _parts(system.to_dict(projjson=True))
    axes = [axis for part in parts for axis in part["coordinate_system"]["axis"]]
    signs = {"up": 1, "down": -1}
    heights = [signs[a["direction"]] * _size(a["unit"]) for a in axes if a["direction"] in signs]
    units = _Units(_size(unit := axes[0]["unit"]), heights[0] if heights else 1.0)
    if unit != "degree" and (isinstance(unit, str) or unit["type"] != "AngularUnit"):
        return units
    base = parts[0].get("base_crs", parts[0])
    shape = (base.get("datum") or base["datum_ensemble"])["ellipsoid"]
    radius = _length(shape.get("semi_major_axis") or shape["radius"])
    polar = radius * (1 - 1 / (shape.get("inverse_flattening") or math.inf))
    return units._replace(semi_axes=(radius, _length(shape.get("semi_minor_axis", polar))))


def _parts(system: dict[str, Any]) -> list[dict[str, Any]]:
    """The plain systems within one in PROJ's JSON, the horizontal one first."""
    if "source_crs" in system:
        return _parts(system["source_crs"])
    return [part for inner in system.get("components", ()) for part in _parts(inner)] or [system]


def _size(unit: str | dict[str, float]) -> float:
    return _NAMED_UNITS.get(unit, 1.0) if isinstance(unit, str) else unit["conversion_factor"]


def _length(length: float | dict[str, Any]) -> float:
    return length["value"] * _size(length["unit"]) if isinstance(length, dict) else length
