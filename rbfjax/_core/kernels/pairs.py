"""Kernels between pairs of points, and each pair's share of a sum's derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbfjax._core.arrays.jets import Jet
from rbfjax._core.arrays.library import EitherArray, library_for, matmul
from rbfjax._core.arrays.points import Points, stretch
from rbfjax._core.kernels.lifted import lift, lifted_squares, middle_of, offset_sums, stored
from rbfjax._core.kernels.radial import Kernel
from rbfjax._core.programs.blocks import map_blocks

# Offsets between pairs, an axis at a time: a list of arrays, or in high dimensions one array.
Offsets = Any
# For each order of derivative, an array for each entry; in high dimensions, one for them all.
Terms = list[list[Array]]

# Up to here axes are unrolled, which lets the compiler fuse them; beyond, compiling takes too long.
_MOST_UNROLLED_AXES = 8
# Sums of offsets take a pass over the pairs for each unrolled axis.
_MOST_AXES_TO_SUM_APART = 3
# Below either, preparing the centres costs more than it saves.
_LEAST_QUERIES_TO_PREPARE = 8
_LEAST_OFFSETS_TO_PREPARE = 2**17


def has_fewer(points: Points, count: float) -> bool:
    """Whether points (n, d) are surely fewer than that; an exported program leaves n open."""
    size = points.rounded.shape[0]
    return isinstance(size, int) and size < count


def repays_preparing(queries: Points, centers: Points) -> bool:
    least = max(_LEAST_QUERIES_TO_PREPARE, _LEAST_OFFSETS_TO_PREPARE / centers.rounded.size)
    return not has_fewer(queries, least)


def offsets_between(queries: Points, centers: Points, metric: Array | None = None) -> Offsets:
    """Stretched offsets, d times (q, n), of queries (q, d) from centres (n, d).

    Subtracting comes first, so that a query on a centre gives exactly zero.
    """
    dimension = centers.rounded.shape[1]
    if dimension > _MOST_UNROLLED_AXES:
        return stacked_offsets(queries, centers, metric)
    axes = jax.tree.map(jnp.transpose, centers)
    if dimension > 1 and repays_preparing(queries, centers):
        axes = jax.tree.map(stored, axes)
    offsets = [queries.at((..., i, None)).minus(axes.at((i, None))) for i in range(dimension)]
    return stretch_axes(offsets, metric)


def stacked_offsets(queries: Points, centers: Points, metric: Array | None) -> Array:
    """The same as one array (d, q, n)."""
    offsets = queries.at((slice(None), None)).minus(centers.at(None))
    return jnp.moveaxis(stretch(offsets, metric), -1, 0)


def stretch_axes(offsets: list[Array], metric: Array | None) -> Offsets:
    axes = range(len(offsets))
    if metric is None:
        return offsets
    if metric.ndim == 2:
        return [sum(metric[i, j] * offsets[j] for j in axes) for i in axes]
    return [metric[i] * offsets[i] for i in axes]


def squared_lengths(offsets: Offsets) -> Array:
    if isinstance(offsets, list):
        return sum((offset * offset for offset in offsets[1:]), offsets[0] * offsets[0])
    return (offsets * offsets).sum(0)


def kernel_matrix(
    kernel: Kernel, queries: Points, centers: Points, epsilon: Array, metric: Array | None = None
) -> Array:
    """phi(epsilon |query - centre|), of shape (q, n)."""
    rate = rate_of(epsilon)
    return pair_squares(queries, centers, metric, lambda squares: kernel(rate * squares))


def pair_squares(
    queries: Points,
    centers: Points,
    metric: Array | None,
    then: Callable[[Array], Array] = lambda squares: squares,
) -> Array:
    """Squared distances (q, n), or a function of each, taken while they are in cache."""
    count, dimension = centers.rounded.shape
    if dimension <= _MOST_UNROLLED_AXES or not repays_preparing(queries, centers):
        return then(squared_lengths(offsets_between(queries, centers, metric)))
    middle = middle_of(centers)
    lifted = lift(centers, middle, metric)

    def of_block(rows: tuple[Points, Array | None]) -> Array:
        return then(lifted_squares(lift(rows[0], middle, metric), lifted, own=rows[1]))

    own = jnp.arange(count) if queries is centers else None
    return map_blocks(of_block, (queries, own), cost=count // 4)


def squares_and_moments(
    queries: Points, centers: Points, metric: Array | None
) -> tuple[Array, Callable[[Array], Array]]:
    """Squared distances (q, n), and a function from pairs (q, n) to their moments (n, d).

    A centre's moment is the sum over queries of pair * (query - centre), stretched.
    """
    if centers.rounded.shape[1] <= _MOST_AXES_TO_SUM_APART:
        offsets = offsets_between(queries, centers, metric)
        ones = jnp.ones_like(queries.rounded[:, 0])
        return squared_lengths(offsets), lambda pairs: jnp.stack(
            [matmul(ones, pairs * offset) for offset in offsets], axis=1
        )
    middle = middle_of(centers)
    rows, columns = lift(queries, middle, metric), lift(centers, middle, metric)
    ones = jnp.ones_like(rows[:, :1])
    squares = lifted_squares(rows, columns)
    return squares, lambda pairs: -offset_sums(pairs.T, ones, columns, rows)[:, 0]


def rate_of(epsilon: Array) -> Array:
    """epsilon², shaped to multiply pairs (q, n) if there is one a centre."""
    return epsilon[None] ** 2 if getattr(epsilon, "ndim", 0) == 1 else epsilon * epsilon


def radial_terms(
    kernel: Kernel, offsets: Offsets, epsilon: EitherArray, order: int, s2: Array | None = None
) -> Terms:
    """Each pair's share of the value, of the gradient's entries and of the Hessian's upper ones.

    `s2` is what the kernel is taken of, if that is known already.
    """
    rate = rate_of(epsilon)
    s2 = rate * squared_lengths(offsets) if s2 is None else s2
    terms = [[kernel(s2)]]
    if order == 0:
        return terms
    slope = 2 * rate * kernel.profiles[1](s2)
    is_unrolled = isinstance(offsets, list)
    terms.append([slope * offset for offset in offsets] if is_unrolled else [slope[None] * offsets])
    if order == 1:
        return terms
    bend = 2 * rate * kernel.profiles[2](s2)
    rows, columns = np.triu_indices(len(offsets))
    if not is_unrolled:
        outer = (2 * rate * bend)[None] * offsets[rows] * offsets[columns]
        on_diagonal = library_for(slope).where((rows == columns)[:, None, None], slope[None], 0)
        return [*terms, [outer + on_diagonal]]

    def entry(i: int, j: int) -> Array:
        outer = bend * (2 * rate * offsets[i]) * offsets[j]
        return outer + slope if i == j else outer

    return [*terms, list(map(entry, rows.tolist(), columns.tolist()))]


def assemble(sums: Terms, dimension: int, is_stacked: bool = False) -> Jet:
    """The jet, from `radial_terms` that have each been summed to (q, columns)."""
    jet = [sums[0][0]]
    for entries in sums[1:]:
        jet.append(entries[0].transpose(1, 2, 0) if is_stacked else jnp.stack(entries, axis=-1))
    if len(jet) > 2:
        places = np.zeros((dimension, dimension), np.int32)
        places[np.triu_indices(dimension)] = np.arange(jet[2].shape[-1])
        jet[2] = jet[2][..., np.maximum(places, places.T)]
    return tuple(jet)


def radial_jet(
    kernel: Kernel, offsets: Offsets, epsilon: Array, order: int, weigh: Callable[[Array], Array]
) -> Jet:
    """The jet of a kernel sum, where `weigh` takes terms (..., q, n) to sums (..., q, columns)."""
    sums = jax.tree.map(weigh, radial_terms(kernel, offsets, epsilon, order))
    return assemble(sums, len(offsets), is_stacked=not isinstance(offsets, list))
