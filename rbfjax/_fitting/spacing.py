"""The default width of a kernel, from the spacing of the points."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._blocks import map_blocks
from rbfjax._kernels import KernelLike, find_kernel
from rbfjax._points import Points, is_traced
from rbfjax._sums import offsets_between, squared_lengths


def default_epsilon(kernel: KernelLike, points: Any) -> Any:
    """1 for a kernel with no shape; otherwise its usual reach for stretched points (n, d)."""
    reach = find_kernel(kernel).reach
    return np.ones(()) if reach is None else 1 / (reach * typical_spacing(points))


def typical_spacing(points: Any) -> Any:
    """The median distance to a point's 2d-th nearest neighbour: on a grid, the step.

    The nearest one alone would be misled by pairs. Repeats count once, and a lone point gives 1.
    """
    rank = min(2 * points.shape[1], 8)
    if is_traced(points):
        return _traced_spacing(points, rank)
    from scipy.spatial import KDTree

    distinct = np.unique(points, axis=0)
    if len(distinct) == 1:
        return np.ones(())
    tree = KDTree(distinct, balanced_tree=False)
    distances = tree.query(distinct, [min(rank, len(distinct) - 1) + 1], workers=-1)[0]
    return np.asarray(np.median(distances))


@jax.jit(static_argnums=1)
def _traced_spacing(points: Array, rank: int) -> Array:
    count = len(points)

    def squares(block: Array) -> Array:
        return squared_lengths(offsets_between(Points(block), Points(points)))

    first_equal = map_blocks(lambda block: (squares(block) == 0).argmax(1), points, count)
    is_distinct = first_equal == jnp.arange(count)
    reached = jnp.minimum(rank, is_distinct.sum() - 1)

    def square_at_rank(block: Array) -> Array:
        nearest = lax.top_k(jnp.where(is_distinct, -squares(block), -jnp.inf), min(rank + 1, count))
        return -nearest[0][:, reached]

    found = map_blocks(square_at_rank, points, count)
    ordered = jnp.sort(jnp.where(is_distinct, jnp.sqrt(jnp.where(reached > 0, found, 1)), jnp.inf))
    return (ordered[(is_distinct.sum() - 1) // 2] + ordered[is_distinct.sum() // 2]) / 2
