"""Where centres start."""

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._core.programs.tracing import is_traced
from rbfjax._inputs.arrays import as_points, require_finite
from rbfjax._inputs.options import check_choice
from rbfjax._training.checks import check_count, check_key
from rbfjax._training.hammersley import hammersley

# K-means needs only so many points a centre, and so many rounds, to be as good a start as any.
_POINTS_A_CLUSTER, _ROUNDS = 64, 20
# Drawing each seed far from those before it takes time quadratic in their number.
_MOST_TO_SEED_IN_TURN = 2048


def place_centers(
    x: ArrayLike, count: int, method: str = "kmeans", *, key: Array | int = 0
) -> np.ndarray:
    """Starting centres (count, d), in float64, for points x (n, d).

    Pass them to `fit` as `centers=`, which takes the width from their spacing.

    Args:
        x: The points.
        count: How many centres.
        method: "kmeans" for the means of clusters of the points, "sample" for distinct points at
            random, "hammersley" for an even spread over their bounding box, or "grid" for the
            fullest grid of nearly square cells over it that has at most `count` nodes.
        key: A JAX random key, or a seed, for "kmeans" and "sample".

    >>> place_centers([[0, 0], [4, 2]], 6, "grid").tolist()
    [[0.0, 0.0], [0.0, 2.0], [2.0, 0.0], [2.0, 2.0], [4.0, 0.0], [4.0, 2.0]]
    """
    check_choice("method", method, ("kmeans", "sample", "hammersley", "grid"))
    if is_traced(x, key):
        raise ValueError("place_centers works on concrete points; call it outside jit")
    points = as_points("x", x).astype(float)
    require_finite("x", points)
    count = check_count("count", count)
    low, extent = points.min(0), np.ptp(points, axis=0)
    if method == "grid":
        return low + _grid(extent, count)
    if method == "hammersley":
        return low + extent * hammersley(count, len(extent))

    random = np.random.default_rng(np.asarray(jax.random.key_data(check_key(key))))
    points = np.unique(points, axis=0)
    if count > len(points):
        raise ValueError(
            f"x has only {len(points):,} distinct points, too few for {count:,} centres by "
            f"{method!r}; ask for fewer, or use 'hammersley'"
        )
    size = count if method == "sample" else min(len(points), _POINTS_A_CLUSTER * count)
    drawn = points[random.choice(len(points), size, replace=False)]
    return drawn if method == "sample" else low + _cluster_means(drawn - low, count, random)


def _grid(extent: np.ndarray, count: int) -> np.ndarray:
    nodes = np.ones(len(extent), int)
    while True:
        # Divide the axis with the longest cells, of those that there is room to divide.
        has_room = (nodes.prod() // nodes * (nodes + 1) <= count) & (extent > 0)
        if not has_room.any():
            break
        nodes[np.argmax(np.where(has_room, extent / nodes, 0))] += 1
    axes = [np.linspace(0, e, n) if n > 1 else [e / 2] for e, n in zip(extent, nodes, strict=True)]
    return np.array(
        [[axis[i] for axis, i in zip(axes, at, strict=True)] for at in np.ndindex(*nodes)]
    )


def _cluster_means(points: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Lloyd's rounds, from seeds that are well spread."""
    from scipy.spatial import KDTree

    if count <= _MOST_TO_SEED_IN_TURN:
        means = _seeds_in_turn(points, count, random)
    else:
        order = KDTree(points, leafsize=max(1, len(points) // count)).indices
        means = points[order[np.arange(count) * len(points) // count]]
    for _ in range(_ROUNDS):
        nearest = KDTree(means).query(points)[1]
        members = np.bincount(nearest, minlength=count)[:, None]
        sums = np.stack([np.bincount(nearest, axis, count) for axis in points.T], axis=1)
        means = np.where(members > 0, sums / np.maximum(members, 1), means)
    return means


def _seeds_in_turn(points: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """K-means++, on few enough points to be much quicker than SciPy's."""
    means = np.empty((count, points.shape[1]))
    few = points[: max(4096, 8 * count)]
    odds = np.ones(len(few))
    for i in range(count):
        means[i] = few[random.choice(len(few), p=odds / odds.sum())]
        squares = ((few - means[i]) ** 2).sum(1)
        odds = np.minimum(odds, squares) if i else squares
    return means
