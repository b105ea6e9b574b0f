"""Merging points that repeat, or so nearly that an exact fit through them would blow up."""

from typing import Any

import numpy as np

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.arrays.points import place
from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.host.sums import squares_between
from rbfjax._eager.layout.merging import merge_groups
from rbfjax._eager.layout.neighbours import search_tree, workers_for
from rbfjax._eager.running.placing import on_host
from rbfjax._host.warnings import warn
from rbfjax._inputs.problem import Problem

# Near repeats are judged against the distance to this neighbour, and are at most this share of it.
_NEIGHBOURS_AROUND = 32
_WIDEST_RATIO = 1e-3
# So close, too, that random points would hold such a pair only by this chance.
_CHANCE_OF_A_PAIR = 1e-3
# Down to this share, a pair does no harm unless this many times steeper than the points around.
_ALWAYS_MERGED = 1e-6
_STEEPEST = 30
# Pairs that are offsets on purpose are this many at least, and this parallel to those nearby.
_LEAST_OFFSETS = 12
_ALIKE = 0.7
# Values agree if they differ by less than this share of their range.
_AGREEMENT = 1e-6
_MOST_POINTS_TO_PAIR = 256


def merge_repeats(problem: Problem, *, by_values: bool = False) -> Problem:
    """One point for each place, with a warning where values had to be averaged.

    `by_values` keeps near repeats apart if their values can be seen and follow the slope around.
    """
    if is_traced(problem.x) or _are_plainly_apart(problem):
        return problem
    groups = find_repeats(problem, by_values=by_values and not is_traced(problem.y))
    if groups.max() + 1 == len(groups):
        return problem
    warn_of_conflicts(problem.y, problem.smoothing, problem.rows, groups)
    return merge_groups(problem, groups)


def find_repeats(problem: Problem, *, by_values: bool = False) -> np.ndarray:
    """A group number for each point, counting up in order of first appearance."""
    if _are_plainly_apart(problem):
        return np.arange(len(problem.x))
    placed = place(problem.x, problem.inner_dtype)
    rows = placed.rounded if placed.residue is None else problem.x
    groups = np.arange(len(rows)) if _are_surely_distinct(rows) else label_rows(rows)
    is_smoothed = is_traced(problem.smoothing) or (problem.smoothing > 0).all()
    if not is_smoothed and not is_traced(problem.scale):
        distinct = np.empty((groups.max() + 1, problem.x.shape[1]))
        distinct[groups] = problem.stretched(problem.x)
        values = None
        if by_values:
            columns = to_columns(problem.y)
            values = np.zeros((len(distinct), columns.shape[1]))
            np.add.at(values, groups, columns / np.bincount(groups)[groups, None])
        groups = _label_near_repeats(distinct, values)[groups]
    if groups.max() + 1 == len(groups):
        return np.arange(len(groups))
    first = np.unique(groups, return_index=True)[1]
    return np.argsort(np.argsort(first))[groups]


@np.errstate(all="ignore")
def _are_plainly_apart(problem: Problem) -> bool:
    """A quick proof, for a few points, that no pair is close enough to look at."""
    count, dimension = problem.x.shape
    if count > _MOST_POINTS_TO_PAIR or problem.scale is not None:
        return False
    squares = squares_between(problem.x, problem.x)
    least = 2 * _closeness(_CHANCE_OF_A_PAIR / count, count, dimension) ** 2 * squares.max()
    return np.count_nonzero(squares > least) == count * (count - 1)


@np.errstate(all="ignore")
def _are_surely_distinct(rows: np.ndarray) -> bool:
    """Whether rows differ along one slant, which is far quicker to sort than they are."""
    along = sum(axis * np.sqrt(k + 1.5) for k, axis in enumerate(rows.T))
    return bool((np.diff(np.sort(along)) > 0).all())


def _rank_around(count: int) -> int:
    return min(_NEIGHBOURS_AROUND, max(2, count // 8))


def _closeness(chance: float, count: int, dimension: int) -> float:
    """The share of the way to the points around that a random one is within by this chance."""
    return min(_WIDEST_RATIO, (chance / _rank_around(count)) ** (1 / dimension))


def label_rows(rows: Any) -> np.ndarray:
    """The same number for equal rows, counting up from 0 in sorted order."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows.T.take(order, axis=1)
    labels = np.empty(len(rows), np.intp)
    labels[order] = np.concatenate([[0], np.cumsum((ordered[:, 1:] != ordered[:, :-1]).any(0))])
    return labels


def _label_near_repeats(points: np.ndarray, values: np.ndarray | None) -> np.ndarray:
    """Join centred points that are far closer to each other than to the rest around them."""
    count, dimension = points.shape
    if count < 3:
        return np.arange(count)
    tree, rank = search_tree(points), _rank_around(count)
    # The bulk's size, which an outlier does not change.
    widest = 2 * np.median(np.linalg.norm(points, axis=1))

    def links_by(chance: float, values: np.ndarray | None) -> np.ndarray:
        """Pairs (2, m) so close that a random point has only this chance of being in one."""
        ratio = _closeness(chance, count, dimension)
        in_order = points[tree.indices]  # Neighbouring queries share the cache.
        close = tree.query(
            in_order, [2], distance_upper_bound=ratio * widest, workers=workers_for(in_order)
        )[0]
        suspects, pairs = tree.indices[np.isfinite(close[:, 0])], []
        for block in np.array_split(suspects, len(suspects) // 65536 + 1):
            distances, neighbours = tree.query(points[block], rank + 1, workers=workers_for(block))
            around = np.minimum(distances[:, -1:], widest)
            row, column = np.nonzero(distances[:, 1:] < ratio * around)
            pair = np.stack([block[row], neighbours[row, column + 1]])
            if values is not None:
                share = (distances[row, column + 1] / around[row, 0])[:, None]
                usual = share * np.ptp(values[neighbours[row]], axis=1)
                is_steep = abs(values[pair[0]] - values[pair[1]]) > _STEEPEST * usual
                pair = pair[:, (is_steep | (share < _ALWAYS_MERGED)).any(1)]
            pairs.append(pair)
        return np.concatenate(pairs, axis=1)

    links = links_by(_CHANCE_OF_A_PAIR / count, values)
    if links.size and _are_offsets(points, values, links):
        lengths = np.linalg.norm(points[links[0]] - points[links[1]], axis=1)
        links = links[:, lengths < np.median(lengths) / _STEEPEST]
    if links.size == 0:
        return np.arange(count)
    if len(np.unique(links)) > max(10, count / 10):
        # A survey that comes back to its stations will sometimes have missed them by more.
        links = links_by(1e-4, None)
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(links.shape[1], bool), tuple(links)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _are_offsets(points: np.ndarray, values: np.ndarray | None, pairs: np.ndarray) -> bool:
    """Whether close pairs (2, m) were laid to give slopes, as they are just off a surface.

    Then the step from one point to the other is much like that of the pairs nearby, and so is the
    change in value. A survey that comes back to its stations misses them every which way.
    """
    pairs = pairs[:, np.unique(pairs.min(0), return_index=True)[1]]
    steps = points[pairs[1]] - points[pairs[0]]
    lengths = np.linalg.norm(steps, axis=1)
    if len(steps) < _LEAST_OFFSETS or np.median(lengths) <= _ALWAYS_MERGED * np.ptp(points) / 10:
        return False
    # The very nearest pairs may share a point with this one.
    nearby = search_tree(points[pairs[0]]).query(points[pairs[0]], [4, 5, 6])[1]
    cosines = np.einsum("md,mkd->mk", steps, steps[nearby]) / (lengths[:, None] * lengths[nearby])
    is_alike = abs(cosines) > _ALIKE
    if values is None:
        is_alike &= abs(np.log(lengths[:, None] / lengths[nearby])) < 1
        return bool(is_alike.mean() > 0.75) and points.shape[1] > 1
    slopes = (values[pairs[1]] - values[pairs[0]]) / lengths[:, None]
    changes = np.linalg.norm(slopes[:, None] - np.sign(cosines)[..., None] * slopes[nearby], axis=2)
    is_alike &= changes <= np.linalg.norm(slopes, axis=1)[:, None] / 2
    return bool(is_alike.mean() > 0.5)


def warn_of_conflicts(y: EitherArray, smoothing: EitherArray, numbers: Any, groups: Any) -> None:
    """`numbers` are the user's for the rows."""
    if is_traced(y, smoothing, groups):
        return
    smoothing, numbers, groups = on_host((smoothing, numbers, groups))
    exact = np.flatnonzero(np.broadcast_to(smoothing == 0, groups.shape))
    values, groups = to_columns(y), groups[exact]
    _, first, inverse = np.unique(groups, return_index=True, return_inverse=True)
    differences = np.abs(values[exact] - values[exact[first]][inverse])
    tolerance = _AGREEMENT * np.ptp(values, axis=0) + 4 * np.finfo(values.dtype).eps * abs(
        values[exact]
    )
    conflicts = np.unique(groups[(differences > tolerance).any(1)])
    if len(conflicts) == 0:
        return
    named = []
    for group in conflicts[:3]:
        *rows, last = numbers[exact[groups == group]]
        named.append(f"rows {', '.join(map(str, rows[:5]))}{', ...' * (len(rows) > 5)} and {last}")
    more = f" (and at {len(conflicts) - 3:,} more places)" if len(conflicts) > 3 else ""
    warn(
        f"x repeats a point, or nearly so, with conflicting values in {'; '.join(named)}{more}; "
        "their mean is fitted. Mend the data, or add smoothing if they are noisy"
    )
