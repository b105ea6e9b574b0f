"""Neighbours of traced points, which have no search tree."""

import jax
from jax import Array, lax

from rbfjax._kernels.pairs import offsets_between, squared_lengths
from rbfjax._numerics.blocks import map_blocks
from rbfjax._numerics.points import Points


@jax.jit(static_argnums=2)
def nearest_by_measuring(queries: Points, points: Points, count: int) -> Array:
    """The rows (q, count) of the points nearest to each query, the nearest first."""
    queries, points = lax.stop_gradient((queries, points))

    def of_block(block: Points) -> Array:
        return lax.top_k(-squared_lengths(offsets_between(block, points)), count)[1]

    return map_blocks(of_block, queries, len(points.rounded))
