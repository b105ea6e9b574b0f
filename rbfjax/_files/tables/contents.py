"""The bytes of a survey file: taking them out of an archive, within the limits on size."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, BinaryIO

MOST_BYTES = 2**30
MOST_ROWS = 2**25
ZIP_MARKS = (b"PK\x03\x04", b"PK\x05\x06")

_Unpack = Callable[[BinaryIO], IO[bytes] | io.BufferedIOBase]
_STREAMS: dict[bytes, _Unpack] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\0": lzma.open,
}
# An archive's table is its one file with a likely ending, among notes and licences.
_LIKELY_ENDINGS = (
    (".csv", ".tsv", ".xyz", ".xlsx", ".xlsm", ".parquet", ".las", ".laz", ".gz", ".bz2", ".xz"),
    (".txt", ".dat", ".asc", ".pts"),
    ("",),
)


@dataclass(frozen=True)
class Contents:
    """A file or its bytes, under the name that messages give it."""

    source: str
    data: Path | bytes

    def open(self) -> BinaryIO:
        return io.BytesIO(self.data) if isinstance(self.data, bytes) else self.data.open("rb")

    def start(self) -> bytes:
        with self.open() as file:
            return file.read(512)

    def whole(self) -> bytes:
        size = len(self.data) if isinstance(self.data, bytes) else self.data.stat().st_size
        check_size(self.source, size=size)
        with self.open() as file:
            return file.read()

    def members(self) -> list[zipfile.ZipInfo]:
        """The files in a zip archive, less those that an operating system leaves there."""
        with blaming_the_file(self.source), self.open() as file, zipfile.ZipFile(file) as archive:
            return [
                member
                for member in archive.infolist()
                if not member.is_dir()
                and not member.filename.startswith("__MACOSX")
                and not PurePosixPath(member.filename).name.startswith(".")
            ]

    def unpacked(self) -> "Contents | None":
        """What an archive holds; None if this is no archive."""
        start = self.start()
        if start.startswith(ZIP_MARKS):
            member = self._table_member()
            source = f"{self.source} ({member.filename})"
            check_size(source, size=member.file_size)
            return self._through(source, lambda file: zipfile.ZipFile(file).open(member))
        unpack = next((way for mark, way in _STREAMS.items() if start.startswith(mark)), None)
        return self._through(self.source, unpack) if unpack else None

    def _through(self, source: str, unpack: _Unpack) -> "Contents":
        # Measuring first keeps a small file that unpacks to gigabytes out of memory.
        with blaming_the_file(source), self.open() as file, unpack(file) as stream:
            while stream.read(2**22):
                check_size(f"{source}, unpacked,", size=stream.tell())
            stream.seek(0)
            return Contents(source, stream.read())

    def _table_member(self) -> zipfile.ZipInfo:
        members = self.members()
        for endings in _LIKELY_ENDINGS:
            likely = [member for member in members if member.filename.lower().endswith(endings)]
            if len(likely) > 1:
                likely = [member for member in likely if not _is_note(member.filename)] or likely
            if likely:
                break
        if len(likely) != 1:
            names = ", ".join(repr(member.filename[-60:]) for member in likely[:10]) or "no file"
            raise ValueError(f"{self.source} holds {names}; unzip it, and name one table")
        if likely[0].flag_bits & 1:
            raise ValueError(f"{self.source} is locked with a password; unzip it first")
        return likely[0]


def _is_note(name: str) -> bool:
    return PurePosixPath(name.lower()).name.startswith(("readme", "licen", "metadata", "notes"))


class Refusal(ValueError):
    """Our own verdict on a file, which is not to be taken for a library's failure to read it."""


def check_size(source: str, *, size: int = 0, rows: int = 0) -> None:
    if size > MOST_BYTES or rows > MOST_ROWS:
        limit = f"{MOST_BYTES:,} bytes" if size > MOST_BYTES else f"{MOST_ROWS:,} rows"
        raise Refusal(f"{source} is too large: the limit is {limit}; thin it, or cut it into parts")


@contextmanager
def blaming_the_file(source: str) -> Iterator[None]:
    """Report a reader's failure as damage. Given bad bytes, readers raise errors of every kind."""
    try:
        yield
    except (Refusal, PermissionError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:  # A panic in Rust is no Exception.
        reason = " ".join(str(error).split())[:120] or type(error).__name__
        if isinstance(error, MemoryError):
            raise Refusal(f"{source} needs more memory than is free; cut it into parts") from error
        if isinstance(error, NotImplementedError):
            raise Refusal(
                f"{source} is damaged, or stored in a way that cannot be read here ({reason}); "
                "unpack it, or save it again with the usual settings"
            ) from error
        raise Refusal(f"{source} is cut off or damaged ({reason}); get it again") from error
