"""Which points each is conditioned on, for a likelihood at a cost linear in their number.

In any order, the likelihood is the product of each point's given all earlier ones. Vecchia's
approximation keeps only the nearest of those. A random order puts them at every scale, and points
that are close and about equally early share one set, and so one solve.
"""

from typing import NamedTuple

import numpy as np

from rbfjax._core.arrays.boxes import halved
from rbfjax._eager.layout.neighbourhoods import is_first
from rbfjax._eager.layout.neighbours import search_tree, workers_for
from rbfjax._solve.neighbourhoods import Members

POINTS_IN_A_BLOCK = 16
# By dimension: how many earlier points a block is given, and how many each of its own proposes.
_SIZES = {1: (48, 48), 2: (112, 56), 3: (144, 56)}


class Conditioning(NamedTuple):
    blocks: Members  # Each has its own points, then the anchors, then the nearest earlier ones.
    anchors: np.ndarray  # The first points, which settle the polynomial and are in no block.


def condition(points: np.ndarray, basis: np.ndarray) -> Conditioning:
    """For distinct points (n, d), and a basis (n, terms) of full rank with fewer columns."""
    from scipy.linalg import qr

    (count, dimension), terms = points.shape, basis.shape[1]
    anchors = qr(basis.T, mode="r", pivoting=True)[1][:terms] if terms else np.zeros(0, int)
    order = np.random.default_rng(0).permutation(np.delete(np.arange(count), anchors))
    given, proposed = _SIZES[dimension]
    given, turns = min(given, count), np.full(count, np.inf)
    own, near, start = [], [], 0
    while start < len(order):
        stop = max(2 * start, POINTS_IN_A_BLOCK)
        rows = order[start:stop]
        places = halved(points[rows], POINTS_IN_A_BLOCK)
        places = -np.sort(-places[(places >= 0).any(1)])
        blocks = np.where(places < 0, rows[places[:, :1]], rows[places])
        turns[blocks] = start + np.arange(len(blocks))[:, None]
        # The first few are given all before them.
        reach = stop if start <= given else proposed
        own.append(blocks)
        near.append(_nearest_earlier(points, order[:stop], blocks, turns, reach, given))
        start = stop
    first = np.concatenate(own)
    rows = np.hstack([first, np.broadcast_to(anchors, (len(first), terms)), np.concatenate(near)])
    is_used = is_first(rows)
    # Half-way out among the distinct members, or the first again if it has no other.
    lengths = np.where(is_used, ((points[rows] - points[rows[:, :1]]) ** 2).sum(-1), np.inf)
    middle = np.take_along_axis(lengths.argsort(1), is_used.sum(1, keepdims=True) // 2, 1)
    rims = np.take_along_axis(rows, middle, 1)[:, 0]
    return Conditioning(Members(rows.astype(np.int32), is_used, rims.astype(np.int32)), anchors)


def _nearest_earlier(
    points: np.ndarray,
    pool: np.ndarray,
    blocks: np.ndarray,
    turns: np.ndarray,
    reach: int,
    count: int,
) -> np.ndarray:
    """Rows (blocks, count): each point's nearest, then its next. The first fills the rest."""
    queries, ranks = points[blocks.ravel()], np.arange(1, min(reach, len(pool)) + 1)
    found = search_tree(points[pool]).query(queries, ranks, workers=workers_for(queries))[1]
    rows = pool[found].reshape(*blocks.shape, -1).transpose(0, 2, 1).reshape(len(blocks), -1)
    is_new = is_first(rows) & (turns[rows] < turns[blocks[:, :1]])
    places = is_new.cumsum(1) - 1
    block, column = np.nonzero(is_new & (places < count))
    nearest = blocks[:, :1].repeat(count, 1)
    nearest[block, places[block, column]] = rows[block, column]
    return nearest
