"""Names of coordinate systems, and their parts."""

import functools
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rbfjax._host.extras import require

if TYPE_CHECKING:
    from rasterio import CRS

Definition = dict[str, Any]  # a system in PROJ's JSON

_CODE_OR_WKT = re.compile(r"\w+:[\w+]+$|[A-Z_]+(CS|CRS)\[")


def checked_crs(crs: str) -> str:
    """Refuse all but a code or WKT: GDAL takes other text for a file or an address to fetch."""
    if not (isinstance(crs, str) and _CODE_OR_WKT.match(crs)):
        raise ValueError(f"crs is {crs!r:.60}; give a code such as 'EPSG:4326', or WKT")
    return crs


@contextmanager
def parsed_crs(crs: str) -> Iterator["CRS"]:
    rasterio = require("rasterio", "terrain")
    try:
        with rasterio.Env():
            yield rasterio.CRS.from_string(checked_crs(crs))
    except rasterio.errors.CRSError as error:
        raise ValueError(f"the coordinate system {crs[:60]!r} is unknown: {error}") from error


def crs_name(system: "CRS | None") -> str | None:
    """A code if the system has one, and otherwise WKT."""
    if not system:
        return None
    authority = system.to_authority(confidence_threshold=90)
    return ":".join(authority) if authority else system.to_wkt()


def definition_of(crs: str) -> Definition:
    with parsed_crs(crs) as system:
        return dict(system.to_dict(projjson=True))


def name_of(definition: Definition) -> str:
    rasterio = require("rasterio", "terrain")
    with rasterio.Env():
        return str(crs_name(rasterio.CRS.from_user_input(json.dumps(definition))))


def parts_of(definition: Definition) -> list[Definition]:
    """The plain systems within one, the horizontal one first. They are not copies."""
    if "source_crs" in definition:
        return parts_of(definition["source_crs"])
    inner = definition.get("components", ())
    return [part for component in inner for part in parts_of(component)] or [definition]


def horizontal(crs: str) -> str:
    """A system without its vertical part."""
    definition = definition_of(crs)
    if "components" in definition:
        return name_of(definition["components"][0])
    plane = parts_of(definition)[0]
    if len(axes := plane["coordinate_system"]["axis"]) < 3:
        return crs
    del axes[2:]
    plane.pop("id", None)
    return name_of(definition)


@functools.lru_cache
def same_crs(one: str | None, other: str | None) -> bool:
    """Whether two spellings give x and y the same meaning."""
    if one == other or not (one and other):
        return one == other
    try:
        with parsed_crs(one) as first, parsed_crs(other) as second:
            if first == second:
                return True
            # ESRI's dialect has no order of axes, just as here x always comes first.
            plain = [system.to_wkt(version="WKT1_ESRI") for system in (first, second)]
            return first.from_wkt(plain[0]) == first.from_wkt(plain[1])
    except ValueError:
        return False
