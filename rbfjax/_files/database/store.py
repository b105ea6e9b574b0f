"""Compressed tiles as the rows of an SQLite file. docs/compression.md specifies the format."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rbfjax._files.codec.header import Header, unpack_header
from rbfjax._files.codec.reading import naming
from rbfjax._files.codec.stream import Damaged
from rbfjax._files.codec.tile import Tile, decode
from rbfjax._files.crs import same_crs
from rbfjax._host.paths import SQLITE_MAGIC, atomic_write, file_uri, leading_bytes
from rbfjax._models.grids.grid import same_place

_APPLICATION = int.from_bytes(b"RBFJ")
_VERSION = 1
_PATIENCE = 60  # seconds to wait for another process to finish writing a tile
_FAULTS_OF_THE_SYSTEM = tuple(
    f"SQLITE_{name}" for name in ("BUSY", "CANTOPEN", "FULL", "IOERR", "PERM", "READONLY")
)
# The data come last, so that SQLite lists the headers without reading them.
_SCHEMA = (
    "CREATE TABLE tiles (id INTEGER PRIMARY KEY, name TEXT NOT NULL, "
    "west REAL, south REAL, east REAL, north REAL, header BLOB NOT NULL, data BLOB NOT NULL)"
)
_MENDS = (
    "CREATE TABLE mends (tile INTEGER NOT NULL, checksum INTEGER NOT NULL, cells BLOB NOT NULL)"
)
_MENDED_CELL = np.dtype([("cell", "<u4"), ("height", "<f8")])


class Entry(NamedTuple):
    id: int
    name: str
    header: Header


class Mend(NamedTuple):
    """Heights that replace some of a tile's own. No entry means the tile that is being added."""

    entry: Entry | None
    cells: np.ndarray
    heights: np.ndarray


def is_sqlite(path: Path) -> bool:
    return path.is_file() and leading_bytes(path, len(SQLITE_MAGIC)) == SQLITE_MAGIC


def add(path: Path, name: str, tile: Tile, mends: Sequence[Mend] = ()) -> None:
    """Add a tile, in place of any with the same footprint. A file of another kind is replaced."""
    if path.exists() and path.stat().st_size and not is_sqlite(path):
        with atomic_write(path) as temporary:
            _add(temporary, name, tile, mends)
    else:
        _add(path, name, tile, mends)


def _add(path: Path, name: str, tile: Tile, mends: Sequence[Mend]) -> None:
    """One transaction, which also starts the database, so that writers may race to be first."""
    header = tile.header
    with _connected(path, "rwc") as connection:
        # Small pages waste little on the tiles that are mostly sea.
        connection.execute("PRAGMA page_size = 1024")
        # The first bytes written are then those that show others what kind of file this is.
        connection.execute("PRAGMA cache_spill = OFF")
        connection.execute("BEGIN IMMEDIATE")
        if not path.stat().st_size:
            connection.execute(f"PRAGMA application_id = {_APPLICATION}")
            connection.execute(f"PRAGMA user_version = {_VERSION}")
            connection.execute(_SCHEMA)
        _require_ours(connection, path)
        for other in _entries(connection, "LIMIT 1"):
            require_same_crs(name, header.crs, str(path), other.header.crs)
        _, south, _, north = header.grid.bounds()
        beside = _entries(connection, "WHERE south < ? AND north > ?", north, south)
        old = [e.id for e in beside if same_place(header.grid, e.header.grid, header.period)]
        # Keeping the number lets a database that is open elsewhere find the new tile.
        number = _insert(connection, old[0] if old else None, name, tile)
        _store_mends(connection, Entry(number, name, header), mends)
        connection.execute("COMMIT")


def entries(path: Path) -> list[Entry]:
    """Every tile's header. No tile's data are read."""
    with _opened(path) as connection:
        return _entries(connection, "ORDER BY id")


def heights(path: Path, entry: Entry) -> np.ndarray:
    """Read and decode one tile."""
    with _opened(path) as connection:
        query = "SELECT CAST(header AS BLOB), CAST(data AS BLOB) FROM tiles WHERE id = ?"
        row = connection.execute(query, (entry.id,)).fetchone()
        header = row and unpack_header(row[0] or b"")
        mends = _read_mends(connection, entry.id, header) if header else b""
    if not header or (header.grid, header.crs) != (entry.header.grid, entry.header.crs):
        raise ValueError(f"{path} has changed since it was loaded; load it again")
    with naming(f"the tile {entry.name!r:.80} in {path}"):
        values = decode(Tile(header, row[1] or b""))
        cells = np.frombuffer(mends, _MENDED_CELL, len(mends) // _MENDED_CELL.itemsize)
        is_sound = (cells["cell"] < values.size) & np.isfinite(cells["height"])
        if cells.nbytes != len(mends) or not is_sound.all():
            raise Damaged("the heights on its seams make no sense")
    values.flat[cells["cell"]] = cells["height"]
    return values


def require_same_crs(name: str, crs: str | None, other_name: str, other: str | None) -> None:
    if not same_crs(crs, other):
        raise ValueError(
            f"{name} is in {crs or 'no named CRS':.60} and {other_name} in "
            f"{other or 'no named CRS':.60}; a database has one CRS, so reproject with gdalwarp "
            "or keep them apart"
        )


def _insert(connection: sqlite3.Connection, number: int | None, name: str, tile: Tile) -> int:
    # A file's name need not be valid Unicode.
    name = name.encode(errors="replace").decode()
    row = number, name, *tile.header.grid.bounds(), tile.header.pack(), tile.data
    query = "INSERT OR REPLACE INTO tiles VALUES (?, ?, ?, ?, ?, ?, ?, ?)"
    return connection.execute(query, row).lastrowid or 0


def _store_mends(connection: sqlite3.Connection, added: Entry, mends: Sequence[Mend]) -> None:
    if _schema(connection, "mends"):
        connection.execute("DELETE FROM mends WHERE tile = ?", (added.id,))
    elif mends:
        connection.execute(_MENDS)
    for mend in mends:
        entry, cells = mend.entry or added, np.rec.fromarrays(list(mend[1:]), _MENDED_CELL)
        row = entry.id, entry.header.checksum, cells.tobytes()
        connection.execute("INSERT INTO mends VALUES (?, ?, ?)", row)


def _read_mends(connection: sqlite3.Connection, number: int, header: Header) -> bytes:
    # The checksum tells if a program that knows nothing of mends has replaced the tile.
    query = "SELECT CAST(cells AS BLOB) FROM mends WHERE tile = ? AND checksum = ? ORDER BY rowid"
    rows = (
        connection.execute(query, (number, header.checksum)) if _schema(connection, "mends") else ()
    )
    return b"".join(cells or b"" for (cells,) in rows)


def _entries(connection: sqlite3.Connection, clause: str, *values: float) -> list[Entry]:
    query = f"SELECT id, CAST(name AS TEXT), CAST(header AS BLOB) FROM tiles {clause}"
    rows = connection.execute(query, values)
    return [Entry(number, name, unpack_header(header or b"")) for number, name, header in rows]


def _require_ours(connection: sqlite3.Connection, path: Path) -> None:
    """Refuse another program's file, and one with a view or a trigger that we would run."""
    (application,) = connection.execute("PRAGMA application_id").fetchone()
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if application != _APPLICATION:
        raise ValueError(f"{path} is an SQLite file, but not one made by rbfjax compress")
    if version > _VERSION:
        raise ValueError(f"{path} has format version {version}; upgrade rbfjax")
    if _schema(connection, "tiles") != [_SCHEMA] or _schema(connection, "mends") not in (
        [],
        [_MENDS],
    ):
        raise Damaged("its table of tiles is missing or altered")


def _schema(connection: sqlite3.Connection, table: str) -> list[str]:
    query = "SELECT sql FROM sqlite_master WHERE tbl_name = ? COLLATE NOCASE AND type != 'index'"
    return [statement for (statement,) in connection.execute(query, (table,))]


@contextmanager
def _opened(path: Path) -> Iterator[sqlite3.Connection]:
    # Readers too ask to write, since undoing a crashed addition takes that. SQLite falls back to
    # reading where the file is protected.
    with _connected(path, "rw") as connection:
        _require_ours(connection, path)
        yield connection


@contextmanager
def _connected(path: Path, mode: str) -> Iterator[sqlite3.Connection]:
    address = f"{file_uri(path.absolute())}?mode={mode}"
    with naming(path):
        try:
            connection = sqlite3.connect(address, timeout=_PATIENCE, isolation_level=None, uri=True)
            with closing(connection):
                connection.text_factory = lambda text: text.decode(errors="replace")
                yield connection
        except (sqlite3.Error, UnicodeError) as error:
            if getattr(error, "sqlite_errorname", "").startswith(_FAULTS_OF_THE_SYSTEM):
                raise OSError(f"cannot use {path}: {error}") from error
            raise Damaged(f"SQLite says {str(error)!r:.100}") from error
