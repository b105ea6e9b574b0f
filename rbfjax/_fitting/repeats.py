"""Merging points that repeat, or so nearly that an exact fit through them would blow up."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from rbfjax._fitting.problem import Problem
from rbfjax._host.warnings import warn
from rbfjax._numerics.columns import to_columns
from rbfjax._numerics.neighbours import search_tree, workers_for
from rbfjax._numerics.points import is_traced, library_for, place

# Near repeats are judged against the distance to this neighbour, and are at most this share of it.
_NEIGHBOURS_AROUND = 32
_WIDEST_RATIO = 1e-3
# Down to this share, a pair does no harm unless this many times steeper than the points around.
_ALWAYS_MERGED = 1e-6
_STEEPEST = 30
# Values agree if they differ by less than this share of their range.
_AGREEMENT = 1e-6


def merge_repeats(problem: Problem, *, by_values: bool = False) -> Problem:
    """One point for each place, with a warning where values had to be averaged.

    `by_values` keeps near repeats apart if their values can be seen and follow the slope around.
    """
    if is_traced(problem.x):
        return problem
    groups = find_repeats(problem, by_values=by_values and not is_traced(problem.y))
    if groups.max() + 1 == len(groups):
        return problem
    _warn_of_conflicts(problem, groups)
    return merge_groups(problem, groups)


def find_repeats(problem: Problem, *, by_values: bool = False) -> np.ndarray:
    """A group number for each point, counting up in order of first appearance."""
    placed = place(problem.x, problem.dtype)
    groups = label_rows(placed.rounded if placed.residue is None else problem.x)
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


def label_rows(rows: Any) -> np.ndarray:
    """The same number for equal rows, counting up from 0 in sorted order."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    labels = np.empty(len(rows), np.intp)
    labels[order] = np.concatenate([[0], np.cumsum((ordered[1:] != ordered[:-1]).any(1))])
    return labels


def _label_near_repeats(points: np.ndarray, values: np.ndarray | None) -> np.ndarray:
    """Join centred points that are far closer to each other than to the rest around them."""
    count, dimension = points.shape
    if count < 3:
        return np.arange(count)
    tree, rank = search_tree(points), min(_NEIGHBOURS_AROUND, max(2, count // 8))
    # The bulk's size, which an outlier does not change.
    widest = 2 * np.median(np.linalg.norm(points, axis=1))

    def links_by(chance: float, values: np.ndarray | None) -> np.ndarray:
        """Pairs (2, m) so close that a random point has only this chance of being in one."""
        ratio = min(_WIDEST_RATIO, (chance / rank) ** (1 / dimension))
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

    links = links_by(1e-3 / count, values)
    if links.size == 0:
        return np.arange(count)
    if len(np.unique(links)) > max(10, count / 10):
        # A survey that comes back to its stations will sometimes have missed them by more.
        links = links_by(1e-4, None)
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(links.shape[1], bool), tuple(links)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def merge_groups(problem: Problem, groups: np.ndarray) -> Problem:
    """Replace each group by its mean, which for points at one place changes no fit.

    A point counts by 1 / smoothing, so in a group that has exact points only those count.
    """
    first = np.unique(groups, return_index=True)[1]

    def total(array: Any) -> Any:
        shape = (len(first), *array.shape[1:])
        if is_traced(array):
            return jnp.zeros(shape, array.dtype).at[groups].add(array)
        sums = np.zeros(shape, array.dtype)
        np.add.at(sums, groups, array)
        return sums

    def mean(array: Any, shares: Any) -> Any:
        # Averaging offsets keeps a group of equal entries exactly as it was.
        offsets = (array - array[first][groups]) * shares.reshape(-1, *(1,) * (array.ndim - 1))
        return array[first] + total(offsets).astype(array.dtype)

    evenly = 1 / np.bincount(groups)[groups]
    if problem.smoothing.ndim == 0:
        is_exact = not is_traced(problem.smoothing) and problem.smoothing == 0
        shares, smoothing = evenly, problem.smoothing * (1 if is_exact else evenly[first])
    else:
        where = library_for(problem.smoothing).where
        exact = problem.smoothing == 0
        has_exact = total(exact * 1.0) > 0
        trust = where(has_exact[groups], exact, 1 / where(exact, 1, problem.smoothing))
        shares, smoothing = trust / total(trust)[groups], where(has_exact, 0, 1 / total(trust))
    return replace(
        problem,
        x=mean(problem.x, evenly if is_traced(shares) else shares),
        y=mean(problem.y, shares),
        smoothing=smoothing,
        rows=problem.rows[first],
    )


def _warn_of_conflicts(problem: Problem, groups: np.ndarray) -> None:
    if is_traced(problem.y, problem.smoothing):
        return
    exact = np.flatnonzero(np.broadcast_to(problem.smoothing == 0, groups.shape))
    values, groups = to_columns(problem.y), groups[exact]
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
        *rows, last = problem.rows[exact[groups == group]]
        named.append(f"rows {', '.join(map(str, rows[:5]))}{', ...' * (len(rows) > 5)} and {last}")
    more = f" (and at {len(conflicts) - 3:,} more places)" if len(conflicts) > 3 else ""
    warn(
        f"x repeats a point, or nearly so, with conflicting values in {'; '.join(named)}{more}; "
        "their mean is fitted. Mend the data, or add smoothing if they are noisy"
    )
