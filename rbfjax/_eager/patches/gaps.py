"""Finding the gaps beside clusters of points, and the points that shape the surface across them.

A cluster's slope carries far into a gap, which no patch of the cluster's own size can follow. So
gaps get supports: extra points, ever closer together towards the cluster, that hold the surface
where the global fit has it. Every rule here compares sizes at one place, and so holds at any scale.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rbfjax._eager.layout.neighbours import search_tree
from rbfjax._eager.patches.ordering import Cells, pack

# The reference takes all the points up to the first count, and otherwise between the next two.
_MOST_FOR_A_WHOLE_REFERENCE = 5000
_LEAST_REFERENCE_POINTS, _MOST_REFERENCE_POINTS = 2000, 3000
_SPREAD_POINTS = 500
_MOST_SUPPORTS = 6000
# A cell is a cluster if it holds this many points, and this share of them all. Evenly random points
# seldom have a gap beside one.
_LEAST_CLUSTER, _LEAST_SHARE = 8, 1 / 1500
# Once there are gaps, cells this much less full get supports too; in 3-D that would take too many.
_LESSER_CLUSTERS = {1: 1 / 2, 2: 1 / 2, 3: 1}
# Supports are the centres of cells from one to two times this many widths from the data.
_DEPTH = 1.5
# The points, half a cell apart, that a support sees, by dimension: at most, and if room is short.
_SEEN = {1: 12, 2: 32, 3: 32}
_LEAST_SEEN = {1: 6, 2: 12, 3: 16}
_MOST_CHECKPOINTS = 2000
_HALVINGS = 20


class Gaps(NamedTuple):
    supports: np.ndarray  # (v, d)
    rows: np.ndarray  # The points that the reference is fitted to,
    fewer_rows: np.ndarray | None  # and those of a coarser one, unless the first has them all.
    checkpoints: (
        np.ndarray
    )  # (q, d): places between the supports where the reference can be trusted.


class _Supports(NamedTuple):
    places: np.ndarray  # (v, d)
    widths: np.ndarray  # (v,): of their cells.
    clusters: np.ndarray  # (v,): the points in the fullest cell nearby.
    seen: np.ndarray  # (v, k): rows of the data, nearest first.
    is_coarse: np.ndarray  # (v, k): whether a point would be seen at twice the spacing too.

    def take(self, index: np.ndarray) -> "_Supports":
        return _Supports(*(part[index] for part in self))


def find_gaps(points: np.ndarray, cells: Cells, resolution: float) -> Gaps | None:
    """The gaps between centred points (n, d), down to `resolution` of their radius, if any."""
    least = max(_LEAST_CLUSTER, _LEAST_SHARE * len(points))
    spread = cells.curve[np.argsort(-cells.ranks, kind="stable")[:_MOST_REFERENCE_POINTS]]
    outline = points[spread[:_SPREAD_POINTS]]
    layers = _layers_of_supports(points, cells, resolution, least)
    if not any(_any_between(each.places, points[each.seen[:, 0]], outline) for each in layers):
        return None
    layers = _layers_of_supports(
        points, cells, resolution, least * _LESSER_CLUSTERS[points.shape[1]]
    )
    supports = _Supports(*map(np.concatenate, zip(*layers, strict=True)))
    supports = supports.take(np.lexsort((-supports.widths, -supports.clusters))[:_MOST_SUPPORTS])
    faces, backs = _thin_parts(points, supports)
    if len(cells.curve) <= _MOST_FOR_A_WHOLE_REFERENCE:
        near = [points[faces] + (supports.places - points[faces]) * share for share in (0.2, 0.5)]
        beside = _some_amid(np.vstack([_corners(supports), *near]), points[spread])
        checkpoints = np.vstack([beside, _between(points[spread])])
        return Gaps(supports.places, cells.curve, None, checkpoints)

    # Supports by the largest clusters come first, while the reference has room for their points.
    pairs = np.where(backs[:, None] < 0, supports.seen[:, :1], np.column_stack([faces, backs]))
    if len(np.unique(supports.seen)) + _SPREAD_POINTS > _MOST_REFERENCE_POINTS:
        fewer = _LEAST_SEEN[points.shape[1]]
        supports = supports._replace(
            seen=supports.seen[:, :fewer], is_coarse=supports.is_coarse[:, :fewer]
        )
    wanted = np.column_stack([supports.seen, pairs])
    rows, first = np.unique(np.append(spread[:_SPREAD_POINTS], wanted), return_index=True)
    if len(rows) > _MOST_REFERENCE_POINTS:
        count = (np.sort(first)[_MOST_REFERENCE_POINTS] - _SPREAD_POINTS) // wanted.shape[1]
        supports, wanted, pairs = supports.take(np.arange(count)), wanted[:count], pairs[:count]
    even = spread[: max(_SPREAD_POINTS, _LEAST_REFERENCE_POINTS - len(np.unique(wanted)))]
    coarse = [even[: len(even) // 2], supports.seen[supports.is_coarse], pairs[::3].ravel()]
    checkpoints = _some_amid(_corners(supports), points[spread])
    return Gaps(
        supports.places, np.union1d(even, wanted), np.unique(np.concatenate(coarse)), checkpoints
    )


def _layers_of_supports(
    points: np.ndarray, cells: Cells, resolution: float, least: float
) -> Iterator[_Supports]:
    """The supports of each size of cell, from the largest down."""
    dimension, count = cells.numbers.shape
    reach = math.ceil(2 * _DEPTH)
    steps = np.indices((2 * reach + 1,) * dimension).reshape(dimension, -1).T - reach
    steps = steps[np.linalg.norm(steps, axis=1) <= reach + 0.5]
    for rank in range(cells.root - 3, 0, -1):
        starts, width = cells.starts(rank), cells.width(rank)
        sizes = np.diff(starts, append=count)
        clusters = np.flatnonzero(sizes >= least)
        if len(clusters) == 0 or width < resolution * cells.radius:
            return
        clusters = clusters[np.argsort(-sizes[clusters], kind="stable")]
        around = ((cells.numbers[:, starts[clusters]].T >> rank)[:, None] + steps).reshape(
            -1, dimension
        )
        first = np.unique(pack(around), return_index=True)[1]
        places, finer = cells.centres(around[first], rank), cells.starts(rank - 1)
        tree = search_tree(points[cells.curve[finer]])
        depths = tree.query(places, distance_upper_bound=2 * _DEPTH * width)[0]
        kept = np.flatnonzero(np.isfinite(depths) & (depths >= _DEPTH * width))
        if len(kept):
            nearest = np.minimum(np.arange(_SEEN[dimension]) + 1, len(finer))
            seen = finer[tree.query(places[kept], nearest)[1]]
            yield _Supports(
                places=places[kept],
                widths=np.full(len(kept), width),
                clusters=sizes[clusters[first[kept] // len(steps)]],
                seen=cells.curve[seen],
                is_coarse=cells.ranks[seen] >= rank,
            )


def _any_between(places: np.ndarray, nearest: np.ndarray, points: np.ndarray) -> bool:
    """Whether any place has points on the side away from its nearest one, unlike one outside."""
    for block in np.array_split(np.arange(len(places)), len(places) // 256 + 1):
        here, away = places[block], places[block] - nearest[block]
        ahead = away @ points.T - (away * here).sum(1)[:, None]
        squares = (here * here).sum(1)[:, None] + (points * points).sum(1) - 2 * here @ points.T
        if ((ahead > 0) & (ahead**2 > (away * away).sum(1)[:, None] * squares / 2)).any():
            return True
    return False


def _thin_parts(points: np.ndarray, supports: _Supports) -> tuple[np.ndarray, np.ndarray]:
    """The row nearest to each support, and where the data are thin, one right behind it; or -1.

    Such a pair gives the slope across a thin part, which points half a cell apart cannot.
    """
    tree = search_tree(points)
    depths, faces = tree.query(supports.places)
    inward = (points[faces] - supports.places) / depths[:, None]
    closest = tree.query(points[faces], [2])[0][:, 0]
    backs, open_ = np.full(len(faces), -1), np.arange(len(faces))
    for halving in range(_HALVINGS):
        steps = supports.widths[open_] / 2**halving
        misses, found = tree.query(points[faces[open_]] + steps[:, None] * inward[open_])
        is_found = misses < steps / 2
        if halving:
            backs[open_[is_found]] = found[is_found]
        open_ = open_[~is_found & (steps > closest[open_])]
    return faces, backs


def _corners(supports: _Supports) -> np.ndarray:
    """A corner of each support's cell, which is as far from the supports as can be."""
    sides = np.arange(len(supports.places))[:, None] >> np.arange(supports.places.shape[1]) & 1
    return supports.places + (sides - 0.5) * supports.widths[:, None]


def _between(points: np.ndarray) -> np.ndarray:
    """Places between pairs of points that are given coarse to fine, most of them coarse."""
    rng = np.random.default_rng(0)
    ends = points[(len(points) ** rng.uniform(0.2, 1, (2, _MOST_CHECKPOINTS))).astype(int) - 1]
    return ends[0] + rng.random((_MOST_CHECKPOINTS, 1)) * (ends[1] - ends[0])


def _some_amid(checkpoints: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Enough of the checkpoints that lie within the points' hull, or nearly so."""
    dimension = points.shape[1]
    directions = np.indices((5,) * dimension).reshape(dimension, -1) - 2.0
    checkpoints = checkpoints[(checkpoints @ directions <= (points @ directions).max(0)).all(1)]
    return checkpoints[:: len(checkpoints) // _MOST_CHECKPOINTS + 1]
