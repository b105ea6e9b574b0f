"""Kernel sums in NumPy and float64, for work that is over sooner than a program compiles."""

from functools import lru_cache

import numpy as np

from rbfjax._kernels.bordered import pair_ends
from rbfjax._kernels.pairs import assemble, radial_terms
from rbfjax._kernels.radial import Kernel
from rbfjax._numerics.jets import pull_back
from rbfjax._numerics.points import stretch

# Small enough to stay in the cache, and for the allocator to reuse.
_ELEMENTS_IN_A_BLOCK = 2**15
_MOST_OFFSETS = 2**13
_MOST_AXES_TO_SUBTRACT = 6
# The most that cancellation in a matrix product may multiply the error of a squared distance by.
_MOST_LOSS = 2**8


def numpy_sums(
    kernel: Kernel,
    queries: np.ndarray,
    centers: np.ndarray,
    epsilon: np.ndarray | float,
    weights: np.ndarray,
    metric: np.ndarray | None,
    order: int,
) -> np.ndarray:
    """The last entry of what `kernel_sums` gives, for queries (q, d) and centres (n, d)."""
    size = _ELEMENTS_IN_A_BLOCK // (len(centers) * centers.shape[1] ** order) or 1
    if len(queries) > size:
        blocks = (queries[start : start + size] for start in range(0, len(queries), size))
        return np.concatenate(
            [numpy_sums(kernel, rows, centers, epsilon, weights, metric, order) for rows in blocks]
        )
    if order == 0:
        squares = squares_between(queries, centers, metric)
        squares *= epsilon * epsilon
        return np.dot(kernel.profiles[0](squares), weights)
    terms = radial_terms(kernel, _offsets(queries, centers, metric), epsilon, order)
    sums = [[entries @ weights] for (entries,) in terms]
    return pull_back(assemble(sums, centers.shape[1], is_stacked=True), metric)[order]


def squares_between(
    queries: np.ndarray, centers: np.ndarray, metric: np.ndarray | None
) -> np.ndarray:
    """Squared distances (q, n), which are exactly zero for a query on a centre."""
    if len(queries) * centers.size <= _MOST_OFFSETS or centers.shape[1] == 1:
        offsets = _offsets(queries, centers, metric)
        offsets *= offsets
        return np.add.reduce(offsets)
    middle = centers[np.square(centers - centers.mean(0)).sum(1).argmin()]
    left, right = stretch(queries - middle, metric), stretch(centers - middle, metric)
    own, others = (np.einsum("nd,nd->n", side, side)[:, None] for side in (left, right))
    left = np.concatenate([-2 * left, own, np.ones_like(own)], axis=1)
    squares = left @ np.concatenate([right, np.ones_like(others), others], axis=1).T
    rows, columns = np.divmod(np.flatnonzero(squares <= own / _MOST_LOSS), len(centers))
    close = stretch(queries[rows] - centers[columns], metric)
    squares[rows, columns] = np.einsum("nd,nd->n", close, close)
    return squares


def squares_among(points: np.ndarray, metric: np.ndarray | None = None) -> np.ndarray:
    """Squared distances between points (n, d), for the pairs that `pair_ends` lists."""
    count, dimension = points.shape
    if dimension > _MOST_AXES_TO_SUBTRACT and count * points.size > 8 * _MOST_OFFSETS:
        return squares_between(points, points, metric)[*pair_ends(count)]
    ends = points.take(pair_ends(count), 0)
    offsets = ends[0] - ends[1]
    offsets = offsets if metric is None else stretch(offsets, metric)
    offsets *= offsets
    return offsets.dot(_ones(dimension))  # Sooner set up than a reduction.


_ones = lru_cache(maxsize=8)(np.ones)


def _offsets(queries: np.ndarray, centers: np.ndarray, metric: np.ndarray | None) -> np.ndarray:
    """Stretched offsets (d, q, n), in that order in memory too."""
    offsets = np.subtract(queries.T[:, :, None], centers.T[:, None], order="C")
    if metric is None:
        return offsets
    return offsets * metric[:, None, None] if metric.ndim == 1 else np.tensordot(metric, offsets, 1)
