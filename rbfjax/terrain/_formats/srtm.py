"""SRTM tiles, which have no header: the name gives the place and the length gives the shape."""

import gzip
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath

_SHAPES = ((1201, 1201), (3601, 1801), (3601, 3601), (7201, 7201))
_LENGTHS = [2 * rows * columns for rows, columns in _SHAPES]
_CORNER = re.compile(r"(?<![A-Z])(N[0-8]\d|S[0-8]\d|S90)([EW](?:0\d\d|1[0-7]\d)|W180)(?!\d)")


def is_tile(path: Path) -> bool:
    """Whether the name promises an SRTM tile, bare or packed."""
    return path.name.lower().endswith((".hgt", ".hgt.gz", ".zip"))


def unpack_tile(path: Path) -> tuple[str, bytes]:
    """The name that GDAL expects for this tile, and its bytes."""
    try:
        inner_name, data = _contents(path)
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(
            f"{path} is cut off, damaged or misnamed ({error}); download it again"
        ) from error
    if len(data) not in _LENGTHS:
        raise ValueError(
            f"{path} is cut off or misnamed: an SRTM tile has {_LENGTHS[0]:,} or "
            f"{_LENGTHS[2]:,} bytes, and this has {len(data):,}; download it again"
        )
    corners = {
        found[0] for name in (path.name, inner_name) if (found := _CORNER.search(name.upper()))
    }
    if len(corners) != 1:
        fault = f"it holds {inner_name}" if corners else "only the name says where a tile lies"
        raise ValueError(
            f"{path} is misnamed: {fault}; name it after its south-west corner, as in N42E001.hgt"
        )
    return f"{corners.pop()}.hgt", data


def _contents(path: Path) -> tuple[str, bytes]:
    # One byte more than any tile is enough to refuse an archive that unpacks to gigabytes.
    limit = max(_LENGTHS) + 1
    if path.suffix.lower() != ".zip":
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            return path.name, file.read(limit)
    with zipfile.ZipFile(path) as archive:
        tiles = [
            name
            for name in archive.namelist()
            if name.lower().endswith(".hgt") and not name.startswith("__MACOSX")
        ]
        if len(tiles) != 1:
            raise ValueError(f"{path} holds {len(tiles)} .hgt tiles, not one; unzip it first")
        with archive.open(tiles[0]) as member:
            return PurePosixPath(tiles[0]).name, member.read(limit)
