"""The bytes of a model file: a prefix, a JSON header, raw arrays and a checksum.

docs/files.md is the specification.
"""

import itertools
import json
import os
import struct
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rbfjax._host.paths import PathLike, atomic_write

# As in PNG, the first and last bytes show up a transfer that took the file for text.
MAGIC = b"\x89RBFJAX\n"
VERSION = 1

_PREFIX = struct.Struct("<8sIIQ")  # magic, version, header bytes, array bytes
_CHECKSUM = struct.Struct("<I")
_LARGEST_HEADER = 2**20


class DamagedFileError(ValueError):
    def __init__(self, path: PathLike, reason: object) -> None:
        super().__init__(f"{path} is damaged: {reason}; copy or make it again")


def write(path: PathLike, header: Any, arrays: Sequence[np.ndarray]) -> None:
    text = json.dumps(header, allow_nan=False, separators=(",", ":")).encode()
    if len(text) > _LARGEST_HEADER:
        raise ValueError(f"the description of the model is over {_LARGEST_HEADER:,} bytes long")
    prefix = _PREFIX.pack(MAGIC, VERSION, len(text), sum(array.nbytes for array in arrays))
    checksum = 0
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        for part in itertools.chain([prefix + text], map(_little_endian, arrays)):
            checksum = zlib.crc32(part, checksum)
            file.write(part)
        file.write(_CHECKSUM.pack(checksum))


def _little_endian(array: np.ndarray) -> bytes:
    return array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()


def read(path: Path) -> tuple[Any, memoryview]:
    """The header, and the bytes of all the arrays. Nothing is allocated on the header's word."""
    with path.open("rb") as file:
        prefix = file.read(_PREFIX.size)
        if len(prefix) < _PREFIX.size:
            raise DamagedFileError(path, f"it is cut off after {len(prefix)} bytes")
        _, version, text_size, data_size = _PREFIX.unpack(prefix)
        if version > VERSION:
            raise ValueError(
                f"{path} has format version {version}, newer than the {VERSION} that this rbfjax "
                "reads; upgrade rbfjax"
            )
        if version < 1 or text_size > _LARGEST_HEADER:
            raise DamagedFileError(path, "its first bytes make no sense")
        claimed = _PREFIX.size + text_size + data_size + _CHECKSUM.size
        if (size := os.fstat(file.fileno()).st_size) != claimed:
            fault = "is cut off" if size < claimed else "has grown"
            raise DamagedFileError(path, f"it {fault}, with {size:,} bytes in place of {claimed:,}")
        text, data, checksum = file.read(text_size), file.read(data_size), file.read()
    if checksum != _CHECKSUM.pack(zlib.crc32(data, zlib.crc32(prefix + text))):
        raise DamagedFileError(path, "its checksum does not match")
    try:
        return json.loads(text.decode()), memoryview(data)
    except (ValueError, RecursionError) as error:
        raise DamagedFileError(path, "its header is not JSON") from error
