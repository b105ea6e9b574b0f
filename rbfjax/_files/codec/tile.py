"""A compressed tile as bytes: a header, then wavelet details, the sea and corrections."""

import math
import struct
import zlib
from dataclasses import dataclass

import numpy as np

from rbfjax._files.codec.corrections import code_corrections, corrections_for
from rbfjax._files.codec.header import LARGEST_HEIGHT, Header
from rbfjax._files.codec.pyramid import code_pyramid
from rbfjax._files.codec.sea import code_sea
from rbfjax._files.codec.stream import Damaged, Stream
from rbfjax._models.grids import Grid


@dataclass(frozen=True)
class Tile:
    header: Header
    data: bytes


@dataclass(frozen=True)
class Source:
    """A raster without gaps, and all that can be worked out before a step is chosen."""

    grid: Grid
    crs: str | None
    in_degrees: bool
    heights: np.ndarray
    voids: np.ndarray
    mean: float
    levels: list[np.ndarray]
    sea: tuple[float, np.ndarray] | None


def encode(
    source: Source, step: float, tolerance: float = math.inf, stride: float = 0, whole: bool = False
) -> Tile:
    """Round the details to `step`, then mend errors above `tolerance` in multiples of `stride`."""
    grid, step = source.grid, _as_stored(step)
    stream = Stream(_seed(grid))
    heights = source.mean + code_pyramid(stream, grid.shape, step, source.levels)
    sea_level = math.nan
    if source.sea:
        sea_level, sea = source.sea
        heights[code_sea(stream, grid.shape, sea)] = sea_level
    if whole:
        heights = np.rint(heights)
    errors = np.where(source.voids, 0, heights - source.heights)
    correction_step = 0.0
    if np.abs(errors).max() > tolerance:
        correction_step = _as_stored(stride)
        corrections = corrections_for(errors, tolerance, correction_step)
        errors += correction_step * code_corrections(stream, grid.shape, corrections)
    stream.check()
    data, voids = stream.written(), int(source.voids.sum())
    header = Header(
        grid,
        source.crs,
        source.in_degrees,
        whole,
        source.mean,
        sea_level,
        step,
        correction_step,
        rmse=_as_stored(math.sqrt(np.square(errors).sum() / (errors.size - voids))),
        max_error=_as_stored(np.abs(errors).max()),
        voids=voids,
        length=len(data),
        checksum=zlib.crc32(data),
    )
    return Tile(header, data)


def decode(tile: Tile) -> np.ndarray:
    """The heights (rows, columns) at the cells."""
    header, shape = tile.header, tile.header.grid.shape
    if len(tile.data) != header.length or header.length % 4:
        raise Damaged(f"it holds {len(tile.data):,} bytes of data and claims {header.length:,}")
    if zlib.crc32(tile.data) != header.checksum:
        raise Damaged("its data fail their checksum")
    stream = Stream(_seed(header.grid), tile.data)
    with np.errstate(over="ignore", invalid="ignore"):
        heights = header.mean + code_pyramid(stream, shape, header.step, None)
    if not math.isnan(header.sea_level):
        heights[code_sea(stream, shape, None)] = header.sea_level
    if header.whole:
        heights = np.rint(heights)
    if header.correction_step:
        heights += header.correction_step * code_corrections(stream, shape, None)
    stream.check()
    if not np.abs(heights).max() < 100 * LARGEST_HEIGHT:
        raise Damaged("it holds impossible heights")
    return heights


def _seed(grid: Grid) -> bytes:
    # A false shape then fails the check before each level, long before it has cost memory.
    return struct.pack("<2I", *grid.shape)


def _as_stored(number: float) -> float:
    return float(np.float32(number))
