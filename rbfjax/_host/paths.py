"""Checking paths, and writing a file whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path, PurePath

PathLike = str | os.PathLike[str]
SQLITE_MAGIC = b"SQLite format 3\0"


def readable(path: PathLike) -> Path:
    """`path`, once it is known to be a file on this computer."""
    file = Path(path)
    if file.is_dir():
        raise ValueError(f"{path} is a folder; name a file")
    if not file.exists():
        cure = "; only local files are read, so download it first" if "://" in str(path) else ""
        raise MissingFileError(f"{path} does not exist{cure}")
    return file


class MissingFileError(FileNotFoundError, ValueError):
    """Caught by code that expects either Python's error or our error for bad input."""


def leading_bytes(path: Path, count: int) -> bytes:
    """The start of a file, which tells its format. Of a database, only `SQLITE_MAGIC`.

    Closing a file drops every POSIX lock that the process has on it, so a database that another
    thread is writing to must be opened by SQLite alone, which knows to wait.
    """
    import sqlite3

    if path.is_file():
        size = path.stat().st_size
        if not size:
            return b""  # It may be about to become a database.
        if size >= len(SQLITE_MAGIC):
            address = f"{file_uri(path.absolute())}?immutable=1&mode=ro"
            try:
                with closing(sqlite3.connect(address, uri=True)) as connection:
                    connection.execute("PRAGMA schema_version")
                return SQLITE_MAGIC[:count]
            except sqlite3.Error as error:
                # Read without a lock, a database looks corrupt while it grows.
                if error.sqlite_errorname.startswith("SQLITE_CORRUPT"):
                    return SQLITE_MAGIC[:count]
    with path.open("rb") as file:
        return file.read(count)


def file_uri(path: PurePath) -> str:
    """The URI of an absolute path, with a Windows share in the path, where SQLite wants it."""
    uri = path.as_uri()
    return uri if uri.startswith("file:///") else uri.replace("file://", "file:////", 1)


def writable(path: PathLike) -> Path:
    """The file that writing to `path` would replace, once it is known that it can be."""
    target = Path(os.path.realpath(path))
    if target.is_dir() or str(path).endswith(("/", os.sep)):
        raise ValueError(f"cannot write {path}: it is a folder; name a file")
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it is a device or a pipe; name an ordinary file")
    if not target.parent.is_dir():
        raise MissingFileError(f"cannot write {path}: there is no folder {target.parent}")
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise PermissionError(f"cannot write {path}: the folder {target.parent} is read-only")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"cannot write {path}: the file is read-only")
    return target


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yield an empty temporary file, which replaces `path` if the block ends without an error."""
    target = writable(path)
    # The same folder keeps the rename on one file system; the suffix tells writers the format.
    temporary = target.with_name(f".rbfjax-{secrets.token_hex(6)}{target.suffix}")
    temporary.touch(exist_ok=False)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        # There may be no older file, and shared folders and memory cards have no modes.
        with suppress(OSError):
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
