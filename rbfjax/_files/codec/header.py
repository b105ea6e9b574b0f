"""The start of a compressed tile: where it lies, how it was rounded, and how good it is."""

import math
import struct
import zlib
from dataclasses import dataclass

from rbfjax._files.codec.stream import Damaged
from rbfjax._models.grids import Grid

MAGIC = b"\x89RBT"
VERSION = 1
MAX_CELLS = 2**26
LARGEST_HEIGHT = 1e30
_START = struct.Struct("<4sBH")  # magic, version, bytes of the CRS
_FIELDS = struct.Struct("<2I4d2?2d4f3I")
_CHECKSUM = struct.Struct("<I")
LONGEST = _START.size + _FIELDS.size + 2**16 + _CHECKSUM.size


@dataclass(frozen=True)
class Header:
    grid: Grid
    crs: str | None
    in_degrees: bool
    whole: bool  # whether heights are rounded to whole numbers before they are corrected
    mean: float
    sea_level: float  # NaN where there is no sea
    step: float  # of the wavelet details
    correction_step: float  # 0 where there are no corrections
    rmse: float
    max_error: float
    voids: int
    length: int  # of the data that follow
    checksum: int  # of those data

    def pack(self) -> bytes:
        crs = (self.crs or "").encode()
        if len(crs) >= 2**16:
            raise ValueError("the CRS is longer than 65,535 bytes; name it by its code")
        grid, _, *numbers = vars(self).values()
        packed = _START.pack(MAGIC, VERSION, len(crs)) + _FIELDS.pack(*grid, *numbers) + crs
        return packed + _CHECKSUM.pack(zlib.crc32(packed))

    @property
    def period(self) -> float | None:
        """The change of x that leads back to the same place."""
        return 360.0 if self.in_degrees else None

    @property
    def size(self) -> int:
        """The bytes of the whole tile."""
        return len(self.pack()) + self.length


def unpack_header(data: bytes) -> Header:
    """The header that `data` start with, once it is known to be whole and to make sense."""
    if len(data) < _START.size or not data.startswith(MAGIC):
        raise Damaged("it is cut off, or is no compressed tile")
    _, version, crs_length = _START.unpack_from(data)
    if version != VERSION:
        raise ValueError(
            f"the tile has format version {version}, and this rbfjax reads {VERSION}; "
            "upgrade rbfjax, unless the file is damaged"
        )
    end = _START.size + _FIELDS.size + crs_length
    if len(data) < end + _CHECKSUM.size:
        raise Damaged("it is cut off within its header")
    if data[end : end + _CHECKSUM.size] != _CHECKSUM.pack(zlib.crc32(data[:end])):
        raise Damaged("its header fails its checksum")
    fields = _FIELDS.unpack_from(data, _START.size)
    crs = data[end - crs_length : end].decode(errors="replace")
    header = Header(Grid(*fields[:6]), crs or None, *fields[6:])
    grid = header.grid
    if not (grid.is_sound() and grid.rows * grid.columns <= MAX_CELLS):
        raise Damaged(f"its header claims an impossible grid of {grid.rows:,} x {grid.columns:,}")
    sea_level = 0 if math.isnan(header.sea_level) else abs(header.sea_level)
    sizes = abs(header.mean), sea_level, header.step, header.correction_step
    if "\ufffd" in crs or not all(0 <= size < 1e6 * LARGEST_HEIGHT for size in sizes):
        raise Damaged("its header holds impossible values")
    return header
