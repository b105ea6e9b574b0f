"""From the file of a compressed tile to a model."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax.numpy as jnp

from rbfjax._files.codec.header import LONGEST, Header, unpack_header
from rbfjax._files.codec.stream import Damaged
from rbfjax._files.codec.tile import Tile, decode
from rbfjax._host.paths import PathLike, readable
from rbfjax._models.grids import Lattice, interpolating_weights


def read_tile(path: PathLike) -> Lattice:
    header = read_header(path)
    with naming(path), readable(path).open("rb") as file:
        file.seek(header.size - header.length)
        heights = decode(Tile(header, file.read(header.length)))
    weights = jnp.asarray(interpolating_weights(heights).ravel())
    return Lattice(weights, (header.grid,), header.crs, header.period)


def read_header(path: PathLike) -> Header:
    """The header of a tile's file, once the file is known to be as long as it says."""
    with naming(path), readable(path).open("rb") as file:
        header = unpack_header(file.read(LONGEST))
        if (size := file.seek(0, 2)) != header.size:
            fault = "is cut off" if size < header.size else "has grown"
            raise Damaged(f"it {fault}, with {size:,} bytes in place of {header.size:,}")
    return header


@contextmanager
def naming(what: object) -> Iterator[None]:
    """Put the name of what is being read into any report of damage."""
    try:
        yield
    except Damaged as error:
        raise ValueError(f"{what} is damaged: {error}; copy or make it again") from None
