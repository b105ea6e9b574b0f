"""Writing contour lines as GeoJSON."""

import json
import re
from collections.abc import Iterable

import numpy as np

from rbfjax._host.paths import PathLike, atomic_write

_UNSAID = (None, "EPSG:4326", "OGC:CRS84")


def write_contours(
    path: PathLike, lines: Iterable[tuple[float, np.ndarray]], crs: str | None
) -> None:
    """A feature for each level and its line (k, 2), written as they come."""
    with atomic_write(path) as temporary, temporary.open("w", encoding="ascii") as file:
        file.write(f'{{"type": "FeatureCollection", {_crs_member(crs)}"features": [')
        for number, (level, line) in enumerate(lines):
            shape = {"type": "LineString", "coordinates": line.tolist()}
            feature = {"type": "Feature", "properties": {"level": level}, "geometry": shape}
            file.write((",\n" if number else "\n") + json.dumps(feature, separators=(",", ":")))
        file.write("\n]}\n")


def _crs_member(crs: str | None) -> str:
    """GeoJSON is in longitude and latitude, unless it names a system as GDAL reads and writes."""
    if crs in _UNSAID:
        return ""
    name = re.sub(r"^(\w+):(\w+)$", r"urn:ogc:def:crs:\1::\2", str(crs))
    return f'"crs": {json.dumps({"type": "name", "properties": {"name": name}})}, '
