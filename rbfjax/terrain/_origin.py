"""Coordinates that count from an origin of the user's choice.

The origin goes into the CRS, as a derived system, so it follows a model into files and rasters.
"""

import functools

from rbfjax._files.crs import Definition, definition_of, name_of, parts_of
from rbfjax._files.units import units_of

_NAME = "Offsets from an origin"
# EPSG's methods: a name, a code, and the parameters' names and codes, those of x and y first.
_OF_ANGLES = "Geographic2D offsets", 9619, {"Longitude offset": 8602, "Latitude offset": 8601}
_OF_LENGTHS = (
    "Affine parametric transformation",
    9624,
    {"A0": 8623, "B0": 8639, "A1": 8624, "A2": 8625, "B1": 8640, "B2": 8641},
)
_IDENTITY = 1, 0, 0, 1


def moved(crs: str | None, origin: tuple[float, float]) -> str | None:
    """The system of (x - x0, y - y0), where x and y are those of `crs`."""
    crs, (east, north) = unmoved(crs)
    if crs is None:
        return None
    definition = definition_of(crs)
    plane = parts_of(definition)[0]
    base, axes = dict(plane), plane["coordinate_system"]
    own_name, is_angle = name_of(base), (semi_axes := units_of(crs).semi_axes) is not None
    if semi_axes and base["type"] != "GeographicCRS":
        base = _unplaced(semi_axes, axes := axes | {"subtype": "ellipsoidal"})
    method, code, names = _OF_ANGLES if is_angle else _OF_LENGTHS
    values = [
        (-offset, axes["axis"][0]["unit"]) for offset in (origin[0] + east, origin[1] + north)
    ]
    values += [(factor, "unity") for factor in _IDENTITY]
    parameters = [
        {"name": name, "value": value, "unit": unit, "id": _epsg(names[name])}
        for name, (value, unit) in zip(names, values, strict=False)
    ]
    kind = "Geographic" if is_angle else "Projected" if "Proj" in base["type"] else "Engineering"
    definition.pop("id", None)
    plane.clear()
    plane.update(
        type=f"Derived{kind}CRS",
        name=f"{base['name']}, from an origin",
        base_crs=base,
        conversion={
            "name": _NAME,
            "method": {"name": method, "id": _epsg(code)},
            "parameters": parameters,
        },
        coordinate_system=axes,
        remarks=own_name,  # WKT leaves out parts of a base.
    )
    return name_of(definition)


@functools.lru_cache
def unmoved(crs: str | None) -> tuple[str | None, tuple[float, float]]:
    """The inverse of `moved`. Any other system has its origin at (0, 0)."""
    if crs is None or f'CONVERSION["{_NAME}"' not in crs:
        return crs, (0.0, 0.0)
    definition = definition_of(crs)
    plane = parts_of(definition)[0]
    east, north = (-float(entry["value"]) for entry in plane["conversion"]["parameters"][:2])
    base = definition_of(plane["remarks"])
    plane.clear()
    plane.update(base)
    return name_of(definition), (east, north)


def _unplaced(semi_axes: tuple[float, float], axes: Definition) -> Definition:
    """Stands in for a base that WKT does not allow, such as one with a rotated pole."""
    shape = {"name": "unknown", "semi_major_axis": semi_axes[0], "semi_minor_axis": semi_axes[1]}
    datum = {"type": "GeodeticReferenceFrame", "name": "unknown", "ellipsoid": shape}
    return {"type": "GeographicCRS", "name": "unknown", "datum": datum, "coordinate_system": axes}


def _epsg(code: int) -> Definition:
    return {"authority": "EPSG", "code": code}
