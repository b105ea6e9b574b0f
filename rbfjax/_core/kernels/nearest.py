"""Neighbours of traced points, which have no search tree."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.library import EitherArray, library_for
from rbfjax._core.arrays.points import Points
from rbfjax._core.kernels.pairs import offsets_between, squared_lengths
from rbfjax._core.programs.blocks import map_blocks


@jax.jit(static_argnums=2)
def nearest_by_measuring(queries: Points, points: Points, count: int) -> Array:
    """The rows (q, count) of the points nearest to each query, the nearest first."""
    queries, points = lax.stop_gradient((queries, points))

    def of_block(block: Points) -> Array:
        return lax.top_k(-squared_lengths(offsets_between(block, points)), count)[1]

    return map_blocks(of_block, queries, len(points.rounded))


def find_equal(queries: EitherArray, points: EitherArray) -> EitherArray:
    """The row of a float32 point (n, d) that equals each query (q, d), or -1."""
    library = library_for(queries, points)
    factors = np.random.default_rng(0).integers(2**31, size=(1, points.shape[1]), dtype=np.uint32)

    def hashed(places: EitherArray) -> EitherArray:
        """One comparison a pair, whatever the dimension."""
        return (places.view(np.uint32) * (2 * factors + 1)).sum(1, dtype=np.uint32)

    def of_block(keys: EitherArray) -> EitherArray:
        numbers = jnp.arange(len(points), dtype=np.int32)
        return jnp.where(keys[:, None] == hashed(points)[None], numbers[None], -1).max(1)

    keys = hashed(queries)
    if library is np:
        order = hashed(points).argsort()
        rows = order.take(hashed(points).searchsorted(keys, sorter=order), mode="clip")
    else:
        rows = map_blocks(of_block, keys, len(points))
    return library.where((library.asarray(points)[rows] == queries).all(1), rows, -1)
