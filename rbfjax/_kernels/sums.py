"""Weighted sums of kernels over many centres, at many queries, in bounded memory."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbfjax._kernels.pairs import (
    MOST_UNROLLED_AXES,
    assemble,
    offsets_between,
    radial_jet,
    radial_terms,
    stretch_axes,
)
from rbfjax._kernels.radial import Kernel
from rbfjax._numerics.blocks import map_blocks, sum_blocks
from rbfjax._numerics.jets import Jet, pull_back
from rbfjax._numerics.platform import by_platform
from rbfjax._numerics.points import Points, matmul
from rbfjax._numerics.rows import into_blocks

_CENTRES_IN_A_BLOCK = 2048
_CENTRES_FOR_A_LONE_QUERY = 32
_CENTRES_IN_A_SWEEP = 8
_LEAST_QUERIES_TO_SWEEP = 4096
_MOST_AXES_TO_SWEEP = 3


class _Centres(NamedTuple):
    points: Points
    epsilon: Array | None  # One a centre, or None where they share one.


class _Shared(NamedTuple):
    epsilon: Array
    metric: Array | None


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
    """The jet of sum_i weights[i] phi(epsilon_i |query - centers[i]|), for weights (n, columns)."""
    count, dimension = queries.rounded.shape
    centres = _Centres(centers, epsilon if epsilon.ndim else None)
    arguments = (queries, centres, weights, _Shared(epsilon, metric))
    by_products = partial(_by_products, kernel, order, reversible)
    is_slim = dimension <= _MOST_AXES_TO_SWEEP and weights.shape[1] == 1
    if reversible or not is_slim or count < _LEAST_QUERIES_TO_SWEEP:
        return pull_back(by_products(*arguments), metric)
    by_sweeps = partial(_by_sweeps, kernel, order)
    return pull_back(by_platform(*arguments, cpu=by_sweeps, other=by_products), metric)


def _by_products(
    kernel: Kernel,
    order: int,
    reversible: bool,
    queries: Points,
    centres: _Centres,
    weights: Array,
    shared: _Shared,
) -> Jet:
    """Blocks of queries against blocks of centres, each ending in a matrix product."""
    count, dimension = queries.rounded.shape
    pair_cost = dimension ** max(order, 1) if dimension > MOST_UNROLLED_AXES else 1
    block = min(len(weights), max(1, _CENTRES_IN_A_BLOCK // pair_cost))
    if reversible:
        # A lone query may stand for many under vmap, and here they cannot be blocked.
        block = min(block, _CENTRES_FOR_A_LONE_QUERY * count)

    def over_centres(queries: Points) -> Jet:
        def over_block(centres: _Centres, weights: Array) -> Jet:
            offsets = offsets_between(queries, centres.points, shared.metric)
            epsilon = shared.epsilon if centres.epsilon is None else centres.epsilon
            return radial_jet(kernel, offsets, epsilon, order, lambda terms: matmul(terms, weights))

        return sum_blocks(over_block, centres, weights, block)

    return map_blocks(over_centres, queries, cost=block * pair_cost)


def _by_sweeps(
    kernel: Kernel, order: int, queries: Points, centres: _Centres, weights: Array, shared: _Shared
) -> Jet:
    """A few centres at a time, added to running sums: on a CPU, one loop that stores no pairs.

    XLA gives each of a loop's outputs a pass of its own, kernel and all, so the entries of a
    derivative travel in twos as complex numbers.
    """
    dimension = queries.rounded.shape[1]
    sizes = [1, dimension, dimension * (dimension + 1) // 2][: order + 1]
    sweeps = (
        into_blocks(centres, _CENTRES_IN_A_SWEEP),
        into_blocks(weights[:, 0], _CENTRES_IN_A_SWEEP, mode="constant"),
    )

    def over_centres(queries: Points) -> Jet:
        axes = [queries.at((..., axis)) for axis in range(dimension)]

        @jax.jit  # Traced once for all the centres of a sweep.
        def share(centre: _Centres, weight: Array) -> list[list[Array]]:
            offsets = [along.minus(centre.points.at(axis)) for axis, along in enumerate(axes)]
            epsilon = shared.epsilon if centre.epsilon is None else centre.epsilon
            terms = radial_terms(kernel, stretch_axes(offsets, shared.metric), epsilon, order)
            return jax.tree.map(lambda term: term * weight, terms)

        def sweep(sums: list[list[Array]], some: tuple[_Centres, Array]) -> tuple[list, None]:
            shares = [
                share(*jax.tree.map(lambda leaf, i=i: leaf[i], some)) for i in range(len(some[1]))
            ]
            totals = jax.tree.map(lambda first, *rest: sum(rest, first), *shares)
            return jax.tree.map(jnp.add, sums, list(map(_in_twos, totals))), None

        zeros = [_in_twos([jnp.zeros_like(axes[0].rounded)] * size) for size in sizes]
        sums = lax.scan(sweep, zeros, sweeps)[0]
        return assemble([[entry[:, None] for entry in _apart(twos)] for twos in sums], dimension)

    return map_blocks(over_centres, queries, cost=_CENTRES_IN_A_SWEEP)


def _in_twos(entries: list[Array]) -> list[Array]:
    twos = [lax.complex(*entries[i : i + 2]) for i in range(0, len(entries) - 1, 2)]
    return twos + entries[2 * len(twos) :]


def _apart(twos: list[Array]) -> list[Array]:
    return [
        part for two in twos for part in ((two.real, two.imag) if jnp.iscomplexobj(two) else (two,))
    ]
