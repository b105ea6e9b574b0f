"""The coordinate system of a point cloud, from its WKT or from GeoTIFF's keys."""

from __future__ import annotations

import struct
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

from rbfjax._files.crs import crs_name, parsed_crs
from rbfjax._files.units import (
    LOCAL,
    is_local,
    length_name,
    metres_in_code,
    units_of,
    with_height_unit,
    with_plane_unit,
)
from rbfjax._host.extras import require
from rbfjax._host.warnings import warn

if TYPE_CHECKING:
    from laspy import VLR

Keys = dict[int, tuple[int, int, int]]  # the record that holds a value, its length, and its place

_TRANSFORM, _WKT, _KEYS, _DOUBLES, _TEXTS = 2111, 2112, 34735, 34736, 34737
_MODEL_TYPE, _GEOGRAPHIC, _PROJECTED, _PLANE_UNIT = 1024, 2048, 3072, 3076
_VERTICAL, _HEIGHT_UNIT = 4096, 4099
_IS_PROJECTED, _IS_GEOGRAPHIC, _IS_GEOCENTRIC = 1, 2, 3
_EPSG_CODES = range(1024, 32767)


def cloud_crs(records: Sequence[VLR], source: str) -> str | None:
    """The system, with the units that the file states for x, y and z."""
    data = {r.record_id: r.record_data_bytes() for r in records if r.user_id == "LASF_Projection"}
    entries = data.get(_KEYS, b"")[8:]
    entries = entries[: len(entries) // 8 * 8]
    keys: Keys = {e[0]: e[1:] for e in struct.iter_unpack("<4H", entries) if e[0] and any(e[1:])}
    if data.get(_TRANSFORM, b"").strip(b"\0 \n"):
        warn(f"{source} states a transformation of its points, which is not applied")
    wkt = data.get(_WKT, b"").decode(errors="replace").strip("\0 \n")
    crs = _known(wkt, source) if wkt else None
    crs = crs or _plane(keys, data, source)
    code = _value(keys, _VERTICAL)
    # Codes from 5001 to 5106 are GeoTIFF 1.0's for ellipsoids and datums, not for systems.
    vertical = code in _EPSG_CODES and not 5001 <= code <= 5106 and _known(f"EPSG:{code}", source)
    if vertical and crs and crs.startswith("EPSG:") and units_of(crs).height is None:
        crs = _known(f"{crs}+{code}", source) or crs
    height = units_of(crs).height or (units_of(vertical).height if vertical else None)
    if not (wkt and units_of(crs).height) and (size := _length(keys, _HEIGHT_UNIT, source)):
        height = size if (height or 1) > 0 else -size
    across, _, ellipsoid = units_of(crs)
    if height is None and ellipsoid is None and across != 1:
        warn(
            f"{source} states no unit for z; it is taken as that of x and y, {length_name(across)}"
        )
        height = across
    if height in (None, 1) and crs in (None, LOCAL):
        return None
    if crs is None:
        warn(f"{source} states a unit for z and none for x and y, which are taken as the same")
        crs = with_plane_unit(LOCAL, abs(height or 1))
    return with_height_unit(crs, height or 1)


def _plane(keys: Keys, data: dict[int, bytes], source: str) -> str | None:
    """The system of x and y, by the keys."""
    keys = {key: entry for key, entry in keys.items() if key < _VERTICAL}
    kind = _value(keys, _MODEL_TYPE)
    if kind == _IS_GEOCENTRIC:
        warn(f"{source} has x, y and z from the Earth's centre, so z is no height; reproject it")
        return None
    # A projection of the surveyor's own still names its datum, which is not where the points lie.
    is_projected = _PROJECTED in keys or kind == _IS_PROJECTED
    if is_projected or _GEOGRAPHIC in keys:
        keys[_MODEL_TYPE] = 0, 1, _IS_PROJECTED if is_projected else _IS_GEOGRAPHIC
        crs = _as_gdal_reads(keys, data)
        if crs and not is_local(crs) and is_projected == (units_of(crs).semi_axes is None):
            return crs
        warn(f"{source} gives its coordinate system no EPSG code or definition; --crs can name one")
    size = _length(keys, _PLANE_UNIT, source)
    return with_plane_unit(LOCAL, size) if size else None


def _value(keys: Keys, key: int) -> int:
    return keys.get(key, (0, 0, 0))[2]


def _length(keys: Keys, key: int, source: str) -> float | None:
    """The metres in the unit that a key names."""
    code = _value(keys, key)
    if (metres := metres_in_code(code)) is None and code:
        warn(f"{source} has the unknown unit {code} in its GeoTIFF key {key}, which is left out")
    return metres


def _known(crs: str, source: str) -> str | None:
    try:
        units_of(crs)
    except ValueError:
        warn(f"{source} names a coordinate system that is unknown, {crs!r:.40}; --crs can name one")
        return None
    with parsed_crs(crs) as system:
        return crs if "+" in crs[:12] else crs_name(system)


def _as_gdal_reads(keys: Keys, data: dict[int, bytes]) -> str | None:
    """GDAL reads the keys only from a TIFF, so they are put into one of a single cell."""
    rasterio = require("rasterio", "lidar")
    entries = [number for key in sorted(keys) for number in (key, *keys[key])]
    directory = struct.pack(f"<{4 + len(entries)}H", 1, 1, 0, len(keys), *entries)
    # The width, height, bits, colours, start of the cells and their length, as short integers.
    plain = {256: 1, 257: 1, 258: 8, 262: 1, 273: 0, 279: 1}
    tags = [struct.pack("<HHII", tag, 3, 1, value) for tag, value in plain.items()]
    body = b""
    # LAS ends each text with a zero, and GeoTIFF with a bar. The padding keeps all out of the tags.
    texts = data.get(_TEXTS, b"").replace(b"\0", b"|") + b"|||||\0"
    doubles = data.get(_DOUBLES, b"") + bytes(8)
    for tag, kind, size, part in (
        (_KEYS, 3, 2, directory),
        (_DOUBLES, 12, 8, doubles),
        (_TEXTS, 2, 1, texts),
    ):
        tags.append(struct.pack("<HHII", tag, kind, len(part) // size, 8 + len(body)))
        body += part
    start = b"II*\0" + struct.pack("<I", 8 + len(body))
    tiff = b"".join([start, body, struct.pack("<H", len(tags)), *tags, bytes(4)])
    try:
        with rasterio.Env(), rasterio.MemoryFile(tiff) as file, warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with file.open(driver="GTiff") as dataset:
                return crs_name(dataset.crs)
    except (rasterio.errors.RasterioError, rasterio.errors.CRSError, UnicodeError):
        return None
