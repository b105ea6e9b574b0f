"""Checking paths, and writing a file whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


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
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
