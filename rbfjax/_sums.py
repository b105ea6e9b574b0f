"""Kernels between pairs of points, and weighted sums of them with their derivatives."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from rbfjax._blocks import map_blocks, sum_blocks
from rbfjax._jets import Jet, pull_back
from rbfjax._kernels import Kernel
from rbfjax._points import Points, matmul, stretch

# Offsets between pairs, an axis at a time: a list of arrays, or in high dimensions one array.
Offsets = Any

# Up to here axes are unrolled, which lets the compiler fuse them; beyond, compiling takes too long.
_MOST_UNROLLED_AXES = 8
_CENTRES_IN_A_BLOCK = 2048
_CENTRES_FOR_A_LONE_QUERY = 32


def offsets_between(queries: Points, centers: Points, metric: Array | None = None) -> Offsets:
    """Stretched offsets, d times (q, n), of queries (q, d) from centres (n, d).

    Subtracting comes first, so that a query on a centre gives exactly zero.
    """
    dimension = centers.rounded.shape[1]
    if dimension > _MOST_UNROLLED_AXES:
        stacked = queries.at((slice(None), None)).minus(centers)
        return jnp.moveaxis(stretch(stacked, metric), -1, 0)
    offsets = [queries.at((..., i, None)).minus(centers.at((..., i))) for i in range(dimension)]
    return stretch_axes(offsets, metric)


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
    return kernel(epsilon**2 * squared_lengths(offsets_between(queries, centers, metric)))


def radial_jet(
    kernel: Kernel, offsets: Offsets, epsilon: Array, order: int, weigh: Callable[[Array], Array]
) -> Jet:
    """The jet of a kernel sum, where `weigh` takes terms (..., q, n) to sums (..., q, columns)."""
    rate = epsilon**2
    s2 = rate * squared_lengths(offsets)

    def along_axes(terms: Array, first: int = 0) -> Array:
        if isinstance(offsets, list):
            return jnp.stack([weigh(terms * offset) for offset in offsets[first:]], axis=-1)
        return jnp.moveaxis(weigh(terms * offsets), 0, -1)

    jet = [weigh(kernel(s2))]
    if order >= 1:
        slope = 2 * rate * kernel.profiles[1](s2)
        jet.append(along_axes(slope))
    if order >= 2:
        bend = 2 * rate * kernel.profiles[2](s2)
        axes = range(len(offsets))
        if isinstance(offsets, list):
            upper = [along_axes(bend * (2 * rate * offsets[i]), first=i) for i in axes]
            rows = [[upper[min(i, j)][..., abs(i - j)] for j in axes] for i in axes]
            outer = jnp.stack([jnp.stack(row, axis=-1) for row in rows], axis=-1)
        else:
            outer = jnp.moveaxis(along_axes(bend * (2 * rate * offsets[:, None])), 0, -1)
        jet.append(outer + weigh(slope)[..., None, None] * jnp.eye(len(axes), dtype=s2.dtype))
    return tuple(jet)


def kernel_sums(
    kernel: Kernel,
    queries: Points,
    centers: Points,
    epsilon: Array,
    weights: Array,
    metric: Array | None,
    order: int,
    reversible: bool,
) -> Jet:
    """The jet of sum_i weights[i] phi(epsilon_i |query - centers[i]|), for weights (n, columns).

    Both queries and centres go in blocks, so no transformation holds all the pairs at once.
    """
    count, dimension = centers.rounded.shape
    pair_cost = dimension ** max(order, 1) if dimension > _MOST_UNROLLED_AXES else 1
    block = min(count, max(1, _CENTRES_IN_A_BLOCK // pair_cost))
    if reversible:
        # A lone query may stand for many under vmap, and here they cannot be blocked.
        block = min(block, _CENTRES_FOR_A_LONE_QUERY * len(queries.rounded))
    terms = (centers, epsilon if epsilon.ndim else None)

    def over_centres(queries: Points) -> Jet:
        def over_block(terms: tuple[Points, Array | None], weights: Array) -> Jet:
            centers, own_epsilon = terms
            return radial_jet(
                kernel,
                offsets_between(queries, centers, metric),
                epsilon if own_epsilon is None else own_epsilon,
                order,
                weigh=lambda pairs: matmul(pairs, weights),
            )

        return sum_blocks(over_block, terms, weights, block)

    return pull_back(map_blocks(over_centres, queries, cost=block * pair_cost), metric)
