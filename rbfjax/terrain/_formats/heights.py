"""The unit and direction of a raster's values, which a file may state apart from its CRS."""

import math
import re
from collections.abc import Hashable, Mapping
from contextlib import suppress

from rbfjax._files.units import is_same_unit, length_name, metres_in, units_of, with_height_unit
from rbfjax._host.warnings import warn

_HEIGHT = re.compile(r"(?i)(\w*(altitude|elevation|geopotential)|\w*height|orog\w*|z)$")
_DEPTH = re.compile(r"(sea_floor_)?depth(_below\w+)?$")
_NO_UNIT = re.compile(r"(?i)(1|-|none|unknown|unspecified)?$")


def height_unit(crs: str | None, labels: Mapping[Hashable, object], source: object) -> float:
    """Metres upwards in a unit of the values, by CF's `labels` or else by the CRS."""
    unit, stated = str(labels.get("units") or "").strip(), units_of(crs).height
    metres = metres_in(unit)
    name = str(labels.get("standard_name", labels.get("name", "")))
    if metres is None and not _NO_UNIT.match(unit):
        if _HEIGHT.match(name) and not stated:
            warn(
                f"{source} has heights in {unit!r:.30}, which is no known length; "
                "for slopes, convert them to metres"
            )
        return stated or 1.0  # A flux may be "positive down" too, and is no depth.
    usual = "down" if _DEPTH.match(str(labels.get("standard_name"))) else None
    sign = {"up": 1, "down": -1}.get(str(labels.get("positive", usual)).strip().lower())
    metres = math.copysign(metres or stated or 1, sign or stated or 1)
    if stated and not is_same_unit(stated, metres):
        warn(
            f"{source} has {_said(metres)}, though its CRS has {_said(stated)}; the first is taken"
        )
    return metres


def with_heights(crs: str | None, metres: float, source: object) -> str | None:
    if crs is not None:
        with suppress(ValueError):  # PROJ joins no vertical axis to a planetocentric system.
            return with_height_unit(crs, metres)
    if metres != 1:
        lack = "no CRS" if crs is None else "a CRS that cannot say so"
        warn(f"{source} has {_said(metres)} and {lack}; for slopes, convert to heights in metres")
    return crs


def height_labels(crs: str | None) -> dict[str, str]:
    """What `height_unit` reads."""
    if (metres := units_of(crs).height) is None:
        return {}
    return {"units": length_name(abs(metres)), "positive": "up" if metres > 0 else "down"}


def _said(metres: float) -> str:
    name = length_name(abs(metres)).replace("foot", "feet")
    return f"{'heights' if metres > 0 else 'depths'} in {name}{'s' * name.endswith('metre')}"
