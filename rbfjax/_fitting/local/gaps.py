"""Finding the gaps beside crowds of points, and the points that shape the surface across them.

A crowd's slope carries far into a gap, which no patch of the crowd's own size can follow. So gaps
get props: extra points, ever closer together towards the crowd, that hold the surface where the
global fit has it. Every rule here compares sizes at one place, and so holds at any scale.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rbfjax._fitting.local.ordering import Cells, pack
from rbfjax._numerics.neighbours import search_tree

# The guide takes all the points up to the first count, and otherwise between the next two.
_MOST_FOR_A_WHOLE_GUIDE = 5000
_LEAST_GUIDE_POINTS, _MOST_GUIDE_POINTS = 2000, 3000
_SPREAD_POINTS = 500
_MOST_PROPS = 6000
# A cell is a crowd if it holds this many points, and this share of them all. Evenly random points
# seldom have a gap beside one.
_LEAST_CROWD, _LEAST_SHARE = 8, 1 / 1500
# Once there are gaps, cells this much less full get props too; in 3-D that would take too many.
_LESSER_CROWDS = {1: 1 / 2, 2: 1 / 2, 3: 1}
# Props are the centres of cells that lie between one and two times this many widths from the data.
_DEPTH = 1.5
# The points, half a cell apart, that a prop sees, by dimension: at most, and if room is short.
_SEEN = {1: 12, 2: 32, 3: 32}
_LEAST_SEEN = {1: 6, 2: 12, 3: 16}
_MOST_PROBES = 2000
_HALVINGS = 20


class Gaps(NamedTuple):
    props: np.ndarray  # (v, d)
    rows: np.ndarray  # The points that the guide is fitted to,
    fewer_rows: np.ndarray | None  # and those of a coarser one, unless the first has them all.
    probes: np.ndarray  # (q, d): places between the props where the guide can be trusted.


class _Props(NamedTuple):
    places: np.ndarray  # (v, d)
    widths: np.ndarray  # (v,): of their cells.
    crowds: np.ndarray  # (v,): the points in the fullest cell nearby.
    seen: np.ndarray  # (v, k): rows of the data, nearest first.
    is_coarse: np.ndarray  # (v, k): whether a point would be seen at twice the spacing too.

    def take(self, index: np.ndarray) -> "_Props":
        return _Props(*(part[index] for part in self))


def find_gaps(points: np.ndarray, cells: Cells, resolution: float) -> Gaps | None:
    """The gaps between centred points (n, d), down to `resolution` of their radius, if any."""
    least = max(_LEAST_CROWD, _LEAST_SHARE * len(points))
    spread = cells.curve[np.argsort(-cells.ranks, kind="stable")[:_MOST_GUIDE_POINTS]]
    outline = points[spread[:_SPREAD_POINTS]]
    layers = _layers_of_props(points, cells, resolution, least)
    if not any(_any_between(each.places, points[each.seen[:, 0]], outline) for each in layers):
        return None
    layers = _layers_of_props(points, cells, resolution, least * _LESSER_CROWDS[points.shape[1]])
    props = _Props(*map(np.concatenate, zip(*layers, strict=True)))
    props = props.take(np.lexsort((-props.widths, -props.crowds))[:_MOST_PROPS])
    faces, backs = _thin_parts(points, props)
    if len(cells.curve) <= _MOST_FOR_A_WHOLE_GUIDE:
        near = [points[faces] + (props.places - points[faces]) * share for share in (0.2, 0.5)]
        beside = _some_amid(np.vstack([_corners(props), *near]), points[spread])
        probes = np.vstack([beside, _between(points[spread])])
        return Gaps(props.places, cells.curve, None, probes)

    # Props by the largest crowds come first, for as long as the guide has room for what they see.
    pairs = np.where(backs[:, None] < 0, props.seen[:, :1], np.column_stack([faces, backs]))
    if len(np.unique(props.seen)) + _SPREAD_POINTS > _MOST_GUIDE_POINTS:
        fewer = _LEAST_SEEN[points.shape[1]]
        props = props._replace(seen=props.seen[:, :fewer], is_coarse=props.is_coarse[:, :fewer])
    wanted = np.column_stack([props.seen, pairs])
    rows, first = np.unique(np.append(spread[:_SPREAD_POINTS], wanted), return_index=True)
    if len(rows) > _MOST_GUIDE_POINTS:
        count = (np.sort(first)[_MOST_GUIDE_POINTS] - _SPREAD_POINTS) // wanted.shape[1]
        props, wanted, pairs = props.take(np.arange(count)), wanted[:count], pairs[:count]
    even = spread[: max(_SPREAD_POINTS, _LEAST_GUIDE_POINTS - len(np.unique(wanted)))]
    coarse = [even[: len(even) // 2], props.seen[props.is_coarse], pairs[::3].ravel()]
    probes = _some_amid(_corners(props), points[spread])
    return Gaps(props.places, np.union1d(even, wanted), np.unique(np.concatenate(coarse)), probes)


def _layers_of_props(
    points: np.ndarray, cells: Cells, resolution: float, least: float
) -> Iterator[_Props]:
    """The props of each size of cell, from the largest down."""
    dimension, count = cells.numbers.shape
    reach = math.ceil(2 * _DEPTH)
    steps = np.indices((2 * reach + 1,) * dimension).reshape(dimension, -1).T - reach
    steps = steps[np.linalg.norm(steps, axis=1) <= reach + 0.5]
    for rank in range(cells.root - 3, 0, -1):
        starts, width = cells.starts(rank), cells.width(rank)
        sizes = np.diff(starts, append=count)
        crowds = np.flatnonzero(sizes >= least)
        if len(crowds) == 0 or width < resolution * cells.radius:
            return
        crowds = crowds[np.argsort(-sizes[crowds], kind="stable")]
        around = ((cells.numbers[:, starts[crowds]].T >> rank)[:, None] + steps).reshape(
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
            yield _Props(
                places=places[kept],
                widths=np.full(len(kept), width),
                crowds=sizes[crowds[first[kept] // len(steps)]],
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


def _thin_parts(points: np.ndarray, props: _Props) -> tuple[np.ndarray, np.ndarray]:
    """The row nearest to each prop, and where the data are thin there, one right behind it; or -1.

    Such a pair gives the slope across a thin part, which points half a cell apart cannot.
    """
    tree = search_tree(points)
    depths, faces = tree.query(props.places)
    inward = (points[faces] - props.places) / depths[:, None]
    closest = tree.query(points[faces], [2])[0][:, 0]
    backs, open_ = np.full(len(faces), -1), np.arange(len(faces))
    for halving in range(_HALVINGS):
        steps = props.widths[open_] / 2**halving
        misses, found = tree.query(points[faces[open_]] + steps[:, None] * inward[open_])
        is_found = misses < steps / 2
        if halving:
            backs[open_[is_found]] = found[is_found]
        open_ = open_[~is_found & (steps > closest[open_])]
    return faces, backs


def _corners(props: _Props) -> np.ndarray:
    """A corner of each prop's cell, which is as far from the props as a place can be."""
    sides = np.arange(len(props.places))[:, None] >> np.arange(props.places.shape[1]) & 1
    return props.places + (sides - 0.5) * props.widths[:, None]


def _between(points: np.ndarray) -> np.ndarray:
    """Places between pairs of points that are given coarse to fine, most of them coarse."""
    rng = np.random.default_rng(0)
    ends = points[(len(points) ** rng.uniform(0.2, 1, (2, _MOST_PROBES))).astype(int) - 1]
    return ends[0] + rng.random((_MOST_PROBES, 1)) * (ends[1] - ends[0])


def _some_amid(probes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Enough of the probes that lie within the points' hull, or nearly so."""
    dimension = points.shape[1]
    directions = np.indices((5,) * dimension).reshape(dimension, -1) - 2.0
    probes = probes[(probes @ directions <= (points @ directions).max(0)).all(1)]
    return probes[:: len(probes) // _MOST_PROBES + 1]
