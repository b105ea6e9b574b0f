"""Telling a survey file's format from its first bytes, whatever it is called."""

import re
import sys
from collections.abc import Collection
from pathlib import Path

from rbfjax._files.tables.contents import MOST_BYTES, ZIP_MARKS, Contents, check_size
from rbfjax._files.tables.lidar import read_lidar
from rbfjax._files.tables.parquet import read_parquet
from rbfjax._files.tables.table import Table
from rbfjax._files.tables.text import decode, read_text
from rbfjax._files.tables.workbook import read_workbook
from rbfjax._host.paths import PathLike, readable

_MOST_LAYERS = 3
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "is an old or locked Excel workbook; save it as .xlsx or CSV",
    rb"(?s)PK.{28}mimetypeapplication/vnd.oasis": "is OpenDocument; save it as .xlsx or CSV",
    rb"(?s)\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!|.{257}ustar[\0 ]": "is an archive; unpack it first",
    rb"II[*+]\0|MM\0[*+]|CDF[\1\2\5]|\x89HDF|(?i:\s*(ncols|nrows)\s)": (
        "holds a raster, not a table; rbfjax fit reads one from a file that is not packed"
    ),
    rb"PARE[^\w\s,;|]": "is an encrypted Parquet file; decrypt it first",
    rb"%PDF-": "is a PDF; save its table as CSV",
    rb"(?i)\s*<(!doctype|html|\?xml)": "is a web page or XML; download or save the table as CSV",
}


def read_table(
    path: PathLike, *, sheet: str | None = None, classes: Collection[int] | None = None
) -> Table:
    """The table in `path`, or on standard input for "-".

    `sheet` chooses within a workbook, and `classes` within a point cloud.
    """
    contents = _contents(path)
    for _ in range(_MOST_LAYERS):
        start = contents.start()
        for mark, fault in _UNREAD.items():
            if re.match(mark, start):
                raise ValueError(f"{contents.source} {fault}")
        is_workbook = start.startswith(ZIP_MARKS) and _holds(contents, r"xl/workbook\.\w+")
        if is_workbook or (inner := contents.unpacked()) is None:
            break
        contents = inner
    else:
        raise ValueError(f"{contents.source} holds archives within archives; unpack it first")
    is_lidar = start.startswith(b"LASF")
    if sheet is not None and not is_workbook:
        raise ValueError(f"{contents.source} is no Excel workbook; leave --sheet out")
    if classes is not None and not is_lidar:
        raise ValueError(f"{contents.source} is no LAS or LAZ point cloud; leave --classes out")
    if is_workbook:
        return read_workbook(contents, sheet)
    if is_lidar:
        return read_lidar(contents, classes)
    if start.startswith(b"PAR1") and not start[4:8].isalnum():
        return read_parquet(contents)
    return read_text(decode(contents.whole(), contents.source), contents.source)


def is_zipped_table(path: Path) -> bool:
    """Whether this is a zip archive with no SRTM tile in it."""
    contents = Contents(str(path), path)
    if not contents.start().startswith(ZIP_MARKS):
        return False
    return not _holds(contents, r"(?i).*\.hgt")


def _holds(archive: Contents, name: str) -> bool:
    return any(re.fullmatch(name, member.filename) for member in archive.members())


def _contents(path: PathLike) -> Contents:
    if path == "-":
        source, data = "standard input", sys.stdin.buffer.read(MOST_BYTES + 1)
    elif (file := readable(path)).is_file():
        return Contents(str(path), file)
    else:
        # A pipe can be read only once.
        with file.open("rb") as pipe:
            source, data = str(path), pipe.read(MOST_BYTES + 1)
    check_size(source, size=len(data))
    return Contents(source, data)
