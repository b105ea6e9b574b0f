"""Choosing the step that meets a size, an RMSE or a largest error."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from rbfjax._files.codec.pyramid import decompose
from rbfjax._files.codec.sea import find_sea, sea_bytes
from rbfjax._files.codec.tile import Source, Tile, encode
from rbfjax._files.codec.voids import fill_voids
from rbfjax._models.grids import Grid, float32_error

_HEADER_BYTES = 120
_TRIALS = 16
_NEAR_ENOUGH = 0.002


def prepare(values: np.ndarray, grid: Grid, crs: str | None, in_degrees: bool) -> Source:
    """Heights (rows, columns) with NaN at voids, made ready for any target."""
    voids = np.isnan(values)
    heights = fill_voids(values)
    if sea := find_sea(heights, voids):
        heights[sea[1]] = sea[0]
    # Taking an offset out first keeps a level raster exact.
    offset = float(heights[0, 0])
    mean, levels = decompose(heights - offset)
    return Source(grid, crs, in_degrees, heights, voids, offset + mean, levels, sea)


def to_size(source: Source, size: int) -> Tile:
    """The most accurate tile of at most `size` bytes."""
    if source.sea and 2 * sea_bytes(source.sea[1]) > size - _HEADER_BYTES:
        # The outline of the sea would leave too little for the land.
        source = dataclasses.replace(source, sea=None)
    start = 1.5 * float(np.abs(np.diff(source.heights[::7])).mean())
    tile = _search(source, lambda tile: tile.header.size / size, -0.8, start)
    if tile.header.size > size:
        bare = encode(dataclasses.replace(source, sea=None), _steps(source)[1])
        if bare.header.size <= size:
            return bare
        raise ValueError(
            f"it cannot be held in {size:,} bytes; the smallest size is {bare.header.size:,}"
        )
    exact = _lossless(source, tile)
    return exact if exact and exact.header.size <= size else tile


def to_rmse(source: Source, rmse: float) -> Tile:
    """The smallest tile with at most this root-mean-square error."""
    _require_reachable(source, "an RMSE", rmse)
    # Rounding in float32 is seldom near its bound, and adds to the error in quadrature.
    spare = min(float32_error(source.heights) / 4, rmse / 2)
    aim = math.sqrt(1 - (spare / rmse) ** 2) * rmse * (1 - 1e-4)
    tile = _search(source, lambda tile: tile.header.rmse / aim, 0.8, 4 * aim)
    return _smallest(tile, _lossless(source, tile))


def to_max_error(source: Source, max_error: float) -> Tile:
    """A small tile that misses no cell by more than `max_error`."""
    _require_reachable(source, "a largest error", max_error)
    finest, coarsest = _steps(source)
    tolerance = min(max_error - min(float32_error(source.heights), max_error / 2), coarsest)
    steps = np.unique(np.clip(tolerance * np.array([1.5, 2, 2.8, 4]), finest, coarsest))
    # The stride is stored in float32, and must not round up past twice the tolerance.
    best = _smallest(*(encode(source, step, tolerance, 1.999999 * tolerance) for step in steps))
    # A full stride takes a cell from one bound to the other. Where few cells need it, half a
    # stride costs little more, and lands near the truth instead of leaving a spike.
    gentle = encode(source, best.header.step, tolerance, tolerance)
    return _smallest(best, gentle, _lossless(source, best))


def _lossless(source: Source, rival: Tile) -> Tile | None:
    """Whole heights kept exactly, which costs about as much as a step of 1 does."""
    known = source.heights[~source.voids]
    if rival.header.step > 2 or np.abs(known).max() > 2**30 or (known % 1).any():
        return None
    return encode(source, 3, tolerance=0.5, stride=1, whole=True)


def _smallest(*tiles: Tile | None) -> Tile:
    """The most accurate of the tiles that are within a hundredth of the least size."""
    least = min(tile.header.size for tile in tiles if tile)
    small = (tile for tile in tiles if tile and tile.header.size <= 1.01 * least)
    return min(small, key=lambda tile: tile.header.rmse)


def _steps(source: Source) -> tuple[float, float]:
    """The finest step worth taking, and one so coarse that every detail is zero."""
    relief = float(np.ptp(source.heights))
    finest = max(relief * 2**-25, float(np.abs(source.heights).max()) * 2**-42, 1e-30)
    return finest, max(finest, 8 * relief * math.sqrt(source.heights.size))


def _require_reachable(source: Source, what: str, target: float) -> None:
    floor = 2 * _steps(source)[0]
    if target < floor:
        raise ValueError(f"{what} of {target:g} cannot be met; the smallest is {1.05 * floor:.2g}")


def _search(source: Source, load: Callable[[Tile], float], power: float, step: float) -> Tile:
    """The tile whose `load`, which goes about as the step to this `power`, is just under 1.

    Secants in logarithms, kept between a step that meets the target and one that does not.
    """
    ends = np.log(_steps(source))
    safe, bold = ends if power > 0 else ends[::-1]
    at, best = np.log(np.clip(step, *_steps(source))), None
    tried: dict[float, float] = {}
    for trial in range(1, _TRIALS + 1):
        tile = encode(source, math.exp(at))
        excess = math.log(max(load(tile), 1e-9))
        if excess <= 0:
            best, safe = tile, at
        else:
            bold = at
        # Sizes jitter by a few parts in a thousand, so each trial settles for a little less.
        if -_NEAR_ENOUGH * trial < excess <= 0 or safe == bold:
            break
        slope = power
        if tried:
            last, last_excess = next(reversed(tried.items()))
            slope *= np.clip((excess - last_excess) / (at - last) / power, 0.1, 2)
        tried[at] = excess
        at = np.clip(at - (excess + _NEAR_ENOUGH * trial / 2) / slope, *ends)
        if at in tried or not min(safe, bold) <= at <= max(safe, bold):
            at = (safe + bold) / 2
    return best or encode(source, math.exp(safe))
