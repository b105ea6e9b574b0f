"""Covering points with small sets, in each of which the middle ones are surrounded by the rest."""

from typing import NamedTuple

import numpy as np

from rbfjax._eager.layout.neighbours import search_tree, workers_for
from rbfjax._solve.neighbourhoods import Members

# By dimension: how many nearest points a neighbourhood has, and how many of them it may serve.
SIZES = {1: (32, 16), 2: (64, 28), 3: (112, 30)}
# A point further out than this share of the radius has too little beyond it.
_SERVED_RADIUS = 0.7
# The finest cells that far points are drawn from, in halvings of the extent.
_MOST_HALVINGS = 20
# In two dimensions. With a plane's terms, this is too few for BLAS to start threads of its own.
_MOST_MEMBERS = 96


class Reach(NamedTuple):
    """Members from ever further afield, without which a track or a rim would know nothing else."""

    counts: tuple[int, ...]  # Drawn one a cell, from ever larger cells.
    finest: float  # The side of the first cells, over the neighbourhood's radius.


AT_POINTS = Reach((8, 3, 3), 1.0)
INTO_GAPS = Reach((20, 12, 8), 0.5)


class Neighbourhoods(NamedTuple):
    members: Members  # (p, k): the nearest first, and then the far ones. None is used twice.
    homes: np.ndarray  # (n,): the neighbourhood that serves each point,
    slots: np.ndarray  # (n,): and its place among the members.

    def at(self, homes: np.ndarray) -> Members:
        return Members(*(part[homes] for part in self.members))

    def sample(self, count: int) -> np.ndarray:
        """The rows of the points that `count` of the neighbourhoods serve, the same each time."""
        return np.flatnonzero(
            np.random.default_rng(0).permutation(len(self.members.rim))[self.homes] < count
        )


def cover(points: np.ndarray, reach: Reach, least_size: int = 0) -> Neighbourhoods:
    """Neighbourhoods for distinct points (n, d), at least two, in up to three dimensions."""
    count, dimension = points.shape
    size, served = SIZES[dimension]
    size = min(max(size, least_size), count)
    served = min(served, size)
    tree = search_tree(points)
    # The tree's order keeps close points together, so a stride through it spreads the seeds.
    pending, stride, total = tree.indices, served, 0
    # For each point the best offer so far, as one number that is least for the most central.
    offers = np.full(count, served * count)
    members, radii = [], []
    while len(pending):
        seeds = points[pending[min(stride, len(pending)) // 2 :: stride]]
        distances, near = tree.query(seeds, size, workers=workers_for(seeds))
        home, slot = np.nonzero(distances[:, :served] <= _SERVED_RADIUS * distances[:, -1:])
        np.minimum.at(offers, near[home, slot], slot * count + total + home)
        members.append(near)
        radii.append(distances[:, -1])
        pending = pending[offers[pending] == served * count]
        stride, total = max(stride * 3 // 5, 1), total + len(seeds)
    slots, homes = np.divmod(offers, count)
    near, radius = np.concatenate(members), np.concatenate(radii)
    both = np.hstack([near, *_far_members(points, near[:, 0], radius, reach)])
    is_used = is_first(both)
    if size == SIZES[2][0] and both.shape[1] > _MOST_MEMBERS:
        # Those that come twice make way, and then the outermost of the near ones.
        order = np.arange(both.shape[1])
        spare = np.where(is_used, np.where(order < size, order, 0), size)
        kept = np.sort(spare.argsort(axis=1, kind="stable")[:, :_MOST_MEMBERS])
        both, is_used = (np.take_along_axis(each, kept, 1) for each in (both, is_used))
    return Neighbourhoods(Members(both, is_used, near[:, -1]), homes, slots)


def _far_members(
    points: np.ndarray, seeds: np.ndarray, radii: np.ndarray, reach: Reach
) -> list[np.ndarray]:
    """Of one point a cell, those nearest each seed: in cells from its own size to the whole's."""
    corner, extent = points.min(0), np.ptp(points, axis=0).max() * (1 + 1e-9)
    finest = np.clip(np.log2(extent / (reach.finest * radii)), 1, _MOST_HALVINGS)
    halvings = np.linspace(finest, np.minimum(finest, 2), len(reach.counts)).round().astype(int)
    far = [np.empty((len(seeds), count), int) for count in reach.counts]
    pool = np.arange(len(points))
    for level in np.unique(halvings)[::-1]:
        cells = ((points[pool] - corner) * (2**level / extent)).astype(np.int64)
        codes = np.ravel_multi_index(tuple(cells.T), (2**level,) * points.shape[1])
        pool = pool[np.unique(codes, return_index=True)[1]]
        tree = search_tree(points[pool])
        for members, wanted in zip(far, halvings == level, strict=True):
            found = tree.query(points[seeds[wanted]], members.shape[1])[1]
            members[wanted] = pool[np.minimum(found, len(pool) - 1)]
    return far


def is_first(rows: np.ndarray) -> np.ndarray:
    """Whether each entry of (p, k) is the first of its value in its row."""
    width = rows.shape[1]
    values, places = np.divmod(np.sort(rows * width + np.arange(width)), width)
    firsts = np.empty(rows.shape, bool)
    np.put_along_axis(firsts, places, np.diff(values, prepend=-1) > 0, axis=1)
    return firsts
