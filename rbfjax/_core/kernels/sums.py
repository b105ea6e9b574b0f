"""Weighted sums of kernels over many centres, at many queries, in bounded memory."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbfjax._core.arrays.jets import Jet, pull_back
from rbfjax._core.arrays.library import HIGHEST, matmul
from rbfjax._core.arrays.points import Points
from rbfjax._core.arrays.rows import into_blocks
from rbfjax._core.kernels.lifted import lift, lifted_squares, middle_of, offset_sums
from rbfjax._core.kernels.pairs import (
    assemble,
    has_fewer,
    offsets_between,
    radial_jet,
    radial_terms,
    rate_of,
    repays_preparing,
    squared_lengths,
    stacked_offsets,
    stretch_axes,
)
from rbfjax._core.kernels.radial import KERNELS, Kernel
from rbfjax._core.programs.blocks import map_blocks, sum_blocks
from rbfjax._core.programs.platform import by_platform, is_lowering_for

_CENTRES_IN_A_BLOCK = 2048
_LIFTED_CENTRES_IN_A_BLOCK = 512
_CENTRES_FOR_A_LONE_QUERY = 32
_CENTRES_IN_A_SWEEP = 8
_LEAST_QUERIES_TO_SWEEP = 4096
# By order of derivative, since each entry of an unrolled one takes a pass over the pairs.
_MOST_AXES_TO_SWEEP = (16, 3, 3)
_MOST_AXES_TO_UNROLL = (6, 3, 5)
# On a GPU, where each two of a derivative's entries take a pass.
_MOST_AXES_TO_FUSE, _MOST_ENTRIES_TO_FUSE = 8, 12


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
    dimension = centers.rounded.shape[1]
    centres = _Centres(centers, epsilon if epsilon.ndim else None)
    arguments = (queries, centres, weights, _Shared(epsilon, metric))
    if not reversible and _suits_fusing(kernel, dimension, weights.shape[1], order):
        return pull_back(_by_fusing(kernel, order, *arguments), metric)
    is_wide = order < 2 and dimension > _MOST_AXES_TO_UNROLL[order]
    way = _by_lifting if is_wide and repays_preparing(queries, centers) else _by_offsets
    by_blocks = partial(way, kernel, order, reversible)
    is_slim = dimension <= _MOST_AXES_TO_SWEEP[order] and weights.shape[1] == 1
    if reversible or not is_slim or has_fewer(queries, _LEAST_QUERIES_TO_SWEEP):
        return pull_back(by_blocks(*arguments), metric)
    by_sweeps = partial(_by_sweeps, kernel, order)
    return pull_back(by_platform(*arguments, cpu=by_sweeps, other=by_blocks), metric)


def _by_offsets(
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
    is_unrolled = dimension <= _MOST_AXES_TO_UNROLL[order]
    block = min(len(weights), _CENTRES_IN_A_BLOCK)
    if reversible and has_fewer(queries, block):
        # A lone query may stand for many under vmap, and here they cannot be blocked.
        block = min(block, _CENTRES_FOR_A_LONE_QUERY * count)

    def over_centres(queries: Points) -> Jet:
        def over_block(centres: _Centres, weights: Array) -> Jet:
            epsilon = shared.epsilon if centres.epsilon is None else centres.epsilon
            if not is_unrolled:
                stacked = stacked_offsets(queries, centres.points, shared.metric)
                return _stacked_jet(kernel, stacked, epsilon, order, weights)
            offsets = offsets_between(queries, centres.points, shared.metric)
            return radial_jet(kernel, offsets, epsilon, order, lambda terms: matmul(terms, weights))

        return sum_blocks(over_block, centres, weights, block)

    pair_cost = 1 if is_unrolled else max(dimension, weights.shape[1])
    return map_blocks(over_centres, queries, cost=block * pair_cost)


def _stacked_jet(kernel: Kernel, offsets: Array, epsilon: Array, order: int, weights: Array) -> Jet:
    """From offsets (d, q, n), by products that store no pair's gradient or Hessian."""
    contract = partial(jnp.einsum, precision=HIGHEST)
    rate = rate_of(epsilon)
    s2 = rate * squared_lengths(offsets)
    jet = [matmul(kernel(s2), weights)]
    if order >= 1:
        slope = 2 * rate * kernel.profiles[1](s2)
        jet.append(contract("qn,nc,iqn->qci", slope, weights, offsets))
    if order == 2:
        bend = 4 * rate**2 * kernel.profiles[2](s2)
        identity = jnp.eye(len(offsets), dtype=s2.dtype)[None, None]
        outer = contract("qn,nc,iqn,jqn->qcij", bend, weights, offsets, offsets)
        jet.append((outer + outer.mT) / 2 + matmul(slope, weights)[..., None, None] * identity)
    return tuple(jet)


def _by_lifting(
    kernel: Kernel,
    order: int,
    reversible: bool,
    queries: Points,
    centres: _Centres,
    weights: Array,
    shared: _Shared,
) -> Jet:
    """Blocks again, whose distances and gradients are matrix products too."""
    middle = middle_of(centres.points)
    rows = lift(centres.points, middle, shared.metric), centres.epsilon
    block = min(len(weights), _LIFTED_CENTRES_IN_A_BLOCK)

    def over_centres(queries: Points) -> Jet:
        lifted = lift(queries, middle, shared.metric)

        def over_block(rows: tuple[Array, Array | None], weights: Array) -> Jet:
            centers, epsilon = rows
            rate = rate_of(shared.epsilon if epsilon is None else epsilon)
            s2 = rate * lifted_squares(lifted, centers, differentiable=reversible)
            values = matmul(kernel(s2), weights)
            if order == 0:
                return (values,)
            return values, offset_sums(2 * rate * kernel.profiles[1](s2), weights, lifted, centers)

        return sum_blocks(over_block, rows, weights, block)

    # Twice the usual rows, since each product first copies the centres into its own order.
    return map_blocks(over_centres, queries, cost=max(block // 2, centres.points.rounded.shape[1]))


def _by_sweeps(
    kernel: Kernel, order: int, queries: Points, centres: _Centres, weights: Array, shared: _Shared
) -> Jet:
    """A few centres at a time, added to running sums: on a CPU, one loop that stores no pairs.

    XLA gives each of a loop's outputs a pass of its own, kernel and all, so the entries of a
    derivative travel in twos as complex numbers.
    """
    dimension = queries.rounded.shape[1]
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

        # Zeros like a real share vary over the same devices as the sums will.
        first = share(*jax.tree.map(lambda leaf: leaf[0, 0], sweeps))
        sums = lax.scan(sweep, list(map(_in_twos, jax.tree.map(jnp.zeros_like, first))), sweeps)[0]
        return assemble([[entry[:, None] for entry in _apart(twos)] for twos in sums], dimension)

    return map_blocks(over_centres, queries, cost=_CENTRES_IN_A_SWEEP)


def _suits_fusing(kernel: Kernel, dimension: int, columns: int, order: int) -> bool:
    """A user's kernel keeps to blocks, since one that did not fuse would store every pair."""
    entries = columns * math.comb(dimension + order - 1, order)
    is_slim = dimension <= _MOST_AXES_TO_FUSE and 0 < entries <= _MOST_ENTRIES_TO_FUSE
    return is_slim and is_lowering_for("cuda") and kernel in KERNELS.values()


def _by_fusing(
    kernel: Kernel, order: int, queries: Points, centres: _Centres, weights: Array, shared: _Shared
) -> Jet:
    """Sums over all the pairs at once, which a GPU takes in one launch each and never stores.

    It would store them for two sums that shared a kernel. So entries travel in twos as complex
    numbers, and each two have the queries moved by a zero of their own, which it cannot see.
    """
    dimension, columns = queries.rounded.shape[1], weights.shape[1]
    given = queries, centres, weights

    def two_sums(level: int, first: int) -> list[Array]:
        label = jnp.asarray(level * _MOST_ENTRIES_TO_FUSE + first, given[2].dtype)
        (queries, centres, weights), hidden = lax.optimization_barrier((given, label))
        queries = Points(queries.rounded + (hidden - label), queries.residue)
        offsets = [_fusible_offsets(queries, centres.points, axis) for axis in range(dimension)]
        epsilon = shared.epsilon if centres.epsilon is None else centres.epsilon
        terms = radial_terms(kernel, stretch_axes(offsets, shared.metric), epsilon, level)[level]
        places = range(len(terms) * columns)[first : first + 2]
        shares = [terms[i // columns] * weights[None, :, i % columns] for i in places]
        return _apart([two.sum(1) for two in _in_twos(shares)])

    def entries(level: int) -> list[Array]:
        count = columns * math.comb(dimension + level - 1, level)
        sums = [total for first in range(0, count, 2) for total in two_sums(level, first)]
        return [jnp.stack(sums[i : i + columns], 1) for i in range(0, count, columns)]

    return assemble(list(map(entries, range(order + 1))), dimension)


def _fusible_offsets(queries: Points, centers: Points, axis: int) -> Array:
    """As `Points.minus` gives them, but for its barrier, which would store the pairs."""
    own, other = queries.at((..., axis, None)), centers.at((None, ..., axis))
    offsets = own.rounded - other.rounded
    if own.residue is None and other.residue is None:
        return offsets
    first, second = (0 if part is None else part for part in (own.residue, other.residue))
    return offsets + (first - second)


def _in_twos(entries: list[Array]) -> list[Array]:
    twos = [lax.complex(*entries[i : i + 2]) for i in range(0, len(entries) - 1, 2)]
    return twos + entries[2 * len(twos) :]


def _apart(twos: list[Array]) -> list[Array]:
    return [
        part for two in twos for part in ((two.real, two.imag) if jnp.iscomplexobj(two) else (two,))
    ]
