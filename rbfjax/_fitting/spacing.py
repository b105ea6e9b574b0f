"""The default width of a kernel, from the spacing of the points."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._fitting.problem import Problem
from rbfjax._kernels.pairs import offsets_between, squared_lengths
from rbfjax._kernels.radial import KernelLike, find_kernel
from rbfjax._numerics.blocks import map_blocks
from rbfjax._numerics.neighbours import search_tree, workers_for
from rbfjax._numerics.points import Points, is_traced, library_for


def default_epsilon(kernel: KernelLike, points: Any) -> Any:
    """1 for a kernel with no shape; otherwise its usual reach for stretched points (n, d)."""
    reach = find_kernel(kernel).reach
    return np.ones(()) if reach is None else 1 / (reach * typical_spacing(points))


def dense_epsilon(problem: Problem) -> Any:
    """The default for a dense fit. Float32 takes the gentlest where 1 would be far from it."""
    points = problem.stretched(problem.x)
    is_exact = not is_traced(problem.smoothing) and not problem.smoothing.any()
    if problem.dtype != np.float32 or not is_exact or not is_scale_free(problem):
        return default_epsilon(problem.kernel, points)
    gentlest = gentlest_epsilon(points)
    return library_for(points).where((gentlest < 1 / 2) | (gentlest > 2), gentlest, 1)


def is_scale_free(problem: Problem) -> bool:
    """Whether epsilon only multiplies the kernel, and so changes no fit if smoothing follows it."""
    kernel = find_kernel(problem.kernel)
    return bool(kernel.power) and kernel.is_definite(problem.degree, problem.x.shape[1])


def gentlest_epsilon(points: Any) -> Any:
    """A power of two near 1 / extent: it keeps a scale-free kernel's rounding small."""
    library = library_for(points)
    return library.asarray(0.5 ** library.frexp(library.ptp(points, axis=0).max() / 1.5)[1])


def typical_spacing(points: Any) -> Any:
    """The median distance to a point's 2d-th nearest neighbour: on a grid, the step.

    The nearest one alone would be misled by pairs. Repeats count once, and a lone point gives 1.
    """
    rank = min(2 * points.shape[1], 8)
    if is_traced(points):
        return _traced_spacing(points, rank)
    distinct = np.unique(points, axis=0)
    if len(distinct) == 1:
        return np.ones(())
    tree = search_tree(distinct)
    distances = tree.query(
        distinct, [min(rank, len(distinct) - 1) + 1], workers=workers_for(distinct)
    )[0]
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
