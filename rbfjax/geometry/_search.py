"""Finding the cells that a level passes through, without visiting the others.

The whole box is sampled at the corners and middles of blocks, a slab at a time. Blocks that may
hold a level are halved until they are cells. What was found is then followed from cell to cell, so
that no line or surface ends anywhere but at a void or at the box.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from rbfjax._host.progress import part, tracked
from rbfjax.geometry._field import host_values
from rbfjax.geometry._lattice import BLOCK, Lattice, distinct, is_among, unit_corners
from rbfjax.geometry._levels import Levels

MOST_CROSSINGS = 2**25
_AT_ONCE = 2**18
# Between its samples, f may stray from their range by this many times their misfit to a plane.
# That notices a bump of which one sample sees a quarter of the height.
_STRAY = 8


def crossed_cells(lattice: Lattice, levels: Levels) -> np.ndarray:
    """The ascending keys of the cells that have corners on both sides of a level, and no NaN."""
    with part(0, 0.4):
        blocks = _scan(lattice, levels)
    with part(0.4, 0.7):
        halves = _halved(lattice, blocks, BLOCK)
        probes = np.append(2 * lattice.corners, lattice.strides.sum())
        halves = _joined(
            some[_may_cross(lattice.values(probes[:, None] + some), levels)]
            for some in _in_runs(halves)
        )
    with part(0.7, 1):
        return _follow(lattice, levels, _halved(lattice, halves, 2))


def require_room(crossings: float) -> None:
    if not crossings <= MOST_CROSSINGS:
        raise ValueError(
            f"the levels would cross over {MOST_CROSSINGS:,} cells, which is the limit; "
            "take a larger cell, a smaller box or fewer levels"
        )


def _scan(lattice: Lattice, levels: Levels) -> np.ndarray:
    """The blocks that may hold a level."""
    dimension, found, crossings = lattice.dimension, [], 0.0

    def sampled(axes: list[np.ndarray]) -> np.ndarray:
        points = np.empty((*map(len, axes), dimension))
        for k, indices in enumerate(np.ix_(*axes)):
            along = lattice.low[k] + indices * lattice.cell[k]
            points[..., k] = np.minimum(along, lattice.high[k])
        return host_values(lattice.f, points.reshape(-1, dimension)).reshape(points.shape[:-1])

    side = round(_AT_ONCE ** (1 / dimension))
    for first in tracked(itertools.product(*(range(0, count, side) for count in lattice.blocks))):
        last = np.minimum(np.add(first, side), lattice.blocks)
        axes = [BLOCK * np.arange(start, end + 1) for start, end in zip(first, last, strict=True)]
        nodes, middles = sampled(axes), sampled([axis[:-1] + BLOCK // 2 for axis in axes])
        corners = [nodes[*map(slice, at, at + middles.shape)] for at in unit_corners(dimension)]
        samples = np.stack([*corners, middles]).reshape(-1, middles.size)
        near = np.flatnonzero(_may_cross(samples, levels))
        found.append(
            BLOCK * (np.stack(np.unravel_index(near, middles.shape), 1) + first) @ lattice.strides
        )
        # A level that crosses a block crosses about this many of its cells.
        crossings += BLOCK ** (dimension - 1) * _levels_within(samples[:, near], levels).sum()
        require_room(max(crossings, sum(map(len, found))))
    return np.concatenate(found)


def _levels_within(samples: np.ndarray, levels: Levels) -> np.ndarray:
    """How many levels lie within the range of each column. None do if it holds a NaN."""
    low, high = samples.min(0), samples.max(0)
    return np.where(np.isnan(low), 0, levels.band(high) - levels.band(low))


def _may_cross(samples: np.ndarray, levels: Levels) -> np.ndarray:
    """For blocks, given the values (2^d + 1, n) at their corners and then their middles."""
    dimension = (len(samples) - 1).bit_length() - 1
    places = np.vstack([unit_corners(dimension), np.full(dimension, 0.5)])
    plane = np.column_stack([np.ones(len(places)), places])
    misfits = (np.eye(len(places)) - plane @ np.linalg.pinv(plane)) @ (samples - samples[0])
    stray = _STRAY * abs(misfits).max(0)
    is_near = levels.band(samples.min(0) - stray) != levels.band(samples.max(0) + stray)
    # At the rim of a void, too few samples are left to judge by.
    return np.where(np.isnan(stray), ~np.isnan(samples).all(0), is_near)


def _halved(lattice: Lattice, blocks: np.ndarray, side: int) -> np.ndarray:
    return np.sort(lattice.inside((blocks[:, None] + side // 2 * lattice.corners).ravel()))


def _in_runs(keys: np.ndarray) -> Iterator[np.ndarray]:
    return (keys[start : start + _AT_ONCE] for start in tracked(range(0, len(keys), _AT_ONCE)))


def _joined(runs: Iterator[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0, np.int64), *runs])


def _follow(lattice: Lattice, levels: Levels, cells: np.ndarray) -> np.ndarray:
    """Those of the cells that are crossed, and all that the levels lead on to from them."""
    crossed, seen = [np.empty(0, np.int64)], cells
    sides = unit_corners(lattice.dimension).T
    while len(cells):
        beyond = []
        for some in _in_runs(cells):
            values = lattice.values(lattice.corners[:, None] + some)
            crossed.append(some[_levels_within(values, levels) > 0])
            indices = lattice.indices(some)
            for axis, (side, step) in itertools.product(range(len(sides)), enumerate((-1, 1))):
                is_open = indices[:, axis] != side * (lattice.counts[axis] - 1)
                is_open &= _levels_within(values[sides[axis] == side], levels) > 0
                neighbours = some[is_open] + step * lattice.strides[axis]
                beyond.append(neighbours[~is_among(neighbours, seen)])
        require_room(sum(map(len, crossed)))
        cells = distinct(np.concatenate(beyond))
        seen = np.insert(seen, np.searchsorted(seen, cells), cells)
    return np.sort(np.concatenate(crossed))
