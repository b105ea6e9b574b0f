"""A k-d tree in arrays of fixed shapes, which the host builds and a compiled program searches."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.library import EitherArray

# The nodes still to visit and their number; then the best squared distances so far, and their rows.
_Search = tuple[Array, Array, Array, Array]

_POINTS_IN_A_LEAF = 16


def halved(points: np.ndarray, size: int) -> np.ndarray:
    """The rows of points (n, d) in compact groups (a power of two, size). Spare places hold -1."""
    count, dimension = points.shape
    depth = ((count - 1) // size).bit_length()
    rows = np.pad(np.arange(count), (0, (size << depth) - count), constant_values=-1)[None]
    axes = np.hstack([points.T, np.full((dimension, 1), np.nan)])  # NaN sorts last.
    for _ in range(depth):
        places = axes[:, rows]
        widest = (np.fmax.reduce(places, -1) - np.fmin.reduce(places, -1)).argmax(0)
        order = places[widest, np.arange(len(rows))].argpartition(rows.shape[1] // 2)
        rows = np.take_along_axis(rows, order, 1).reshape(2 * len(rows), -1)
    return rows


class BoxTree(NamedTuple):
    """Node 1 is the root, and node i has the children 2i and 2i + 1."""

    rows: EitherArray  # (leaves, size)
    points: EitherArray  # (leaves, size, d), and infinite in spare places.
    boxes: EitherArray  # (2 leaves, 2, d): each node's lowest and highest coordinates.

    @classmethod
    def of(cls, points: np.ndarray) -> Self:
        rows = halved(points, _POINTS_IN_A_LEAF).astype(np.int32)
        leaves, reversed_ = (
            np.where(rows[..., None] < 0, np.inf, a[rows]) for a in (points, -points)
        )
        levels = [np.stack([leaves.min(1), reversed_.min(1)], 1)]
        while len(levels[0]) > 1:
            levels.insert(0, np.minimum(levels[0][::2], levels[0][1::2]))
        return cls(rows, leaves, np.concatenate([levels[0], *levels]) * [[1], [-1]])

    def nearest(self, query: Array, count: int) -> Array:
        """The rows (count,) of the points nearest to a query (d,), the nearest first."""
        query, leaves = lax.stop_gradient(query), len(self.rows)

        def to_box(node: Array) -> Array:
            low, high = self.boxes[node]
            return (jnp.maximum(jnp.maximum(low - query, query - high), 0) ** 2).sum()

        def visit(state: _Search) -> _Search:
            stack, height, squares, rows = state
            node = stack[height - 1]
            # A query that is not finite is near to nothing, so its search ends at once.
            is_open, leaf = to_box(node) < squares[-1], jnp.maximum(node - leaves, 0)
            found = ((self.points[leaf] - query[None]) ** 2).sum(1)
            found = jnp.where(is_open & (node >= leaves), found, jnp.inf)
            both = jnp.concatenate([squares, found]), jnp.concatenate([rows, self.rows[leaf]])
            squares, rows = (each[:count] for each in lax.sort(both))
            nearer = 2 * node + (to_box(2 * node + 1) < to_box(2 * node)).astype(node.dtype)
            stack = stack.at[height - 1].set(nearer ^ 1).at[height].set(nearer)
            return (
                stack,
                jnp.where(is_open & (node < leaves), height + 1, height - 1),
                squares,
                rows,
            )

        stack = jnp.ones(leaves.bit_length() + 1, jnp.int32)
        start = stack, stack[0], jnp.full(count, jnp.inf, query.dtype), jnp.zeros(count, jnp.int32)
        return lax.while_loop(lambda state: state[1] > 0, visit, start)[3]

    def nearest_to_each(self, queries: Array, count: int) -> Array:
        return jax.vmap(lambda query: self.nearest(query, count))(queries)
