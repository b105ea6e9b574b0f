"""Evaluating a local model on a CPU, with the host picking out each level's queries.

That takes two small programs, which serve any number of queries and of levels. They compile in
half the time of one that does its own picking.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._models.dense import Dense
from rbfjax._models.local.level import Level, State, untouched
from rbfjax._numerics.batches import on_threads, shared_out
from rbfjax._numerics.compile import tuned_jit
from rbfjax._numerics.jets import Jet, multiply_jets, pull_back
from rbfjax._numerics.platform import lowering_for
from rbfjax._numerics.points import Points

Result = TypeVar("Result")

_CHUNK = 2**15
# Queries whose pairs with their centres stay in the cache.
_BLOCK = 256


def level_by_level(
    levels: list[Level],
    top: Dense,
    place: Callable[[np.ndarray], Points],
    points: np.ndarray,
    order: int,
) -> np.ndarray:
    """One derivative's real columns at points (n, d), from levels that are given finest first."""
    columns = math.prod(top.output_shape) * (2 if top.dtype.kind == "c" else 1)
    shape = (len(points), columns) + (points.shape[1],) * order
    total = np.zeros(shape, np.finfo(top.dtype).dtype)

    @np.errstate(all="ignore")
    def run(chunk: slice) -> None:
        queries, sums = place(points[chunk]), total[chunk]
        if (count := len(sums)) == 0:
            return
        share = untouched(queries.rounded, 0, order)[1]
        rows = np.arange(count)

        def padded(part: np.ndarray) -> np.ndarray:
            picked = np.zeros((_CHUNK, part.shape[1]), part.dtype)
            part.take(rows, 0, picked[: len(rows)], "clip")
            return picked

        def at_rows(program: Callable[..., Result], part: Level | Dense) -> Result:
            results = program(part, jax.tree.map(padded, queries), np.int32(len(rows)), order=order)
            return jax.tree.map(lambda result: np.asarray(result)[: len(rows)], results)

        def add(jet: Jet) -> None:
            sums[rows if len(rows) < count else ...] += multiply_jets(share, jet)[order]

        for level in levels:
            fitted, passed = at_rows(_level_jets, level)
            add(fitted)
            share = multiply_jets(share, passed)
            is_open = np.flatnonzero(share[0] != 0)
            rows, share = rows[is_open], tuple(term.take(is_open, 0) for term in share)
            if len(rows) == 0:
                return
        add(at_rows(_top_jet, top))

    on_threads(run, shared_out(len(points), 4 * _BLOCK, _CHUNK))
    return total


@tuned_jit("order", work="patches")
def _level_jets(level: Level, queries: Points, count: Array, order: int) -> State:
    def of_block(queries: Points) -> State:
        state = untouched(queries.rounded, level.patches.weights.shape[1], order)
        fitted, passed = level.add(queries, state)
        return pull_back(fitted, level.metric), pull_back(passed, level.metric)

    return _for_the_first(count, of_block, queries)


@tuned_jit("order", work="patches")
def _top_jet(top: Dense, queries: Points, count: Array, order: int) -> Jet:
    return _for_the_first(count, lambda queries: top._jet(queries, order, False), queries)


def _for_the_first(count: Array, function: Callable[[Points], Result], queries: Points) -> Result:
    """`function` of as many blocks of the queries as hold the first `count`; zeros for the rest."""
    blocks = jax.tree.map(lambda part: part.reshape(-1, _BLOCK, part.shape[1]), queries)
    function = jax.jit(function)  # Traced once, for its shapes and for the loop.

    def step(index: Array, results: Result) -> Result:
        def read(part: Array) -> Array:
            return lax.dynamic_index_in_dim(
                part, index, keepdims=False, allow_negative_indices=False
            )

        def write(whole: Array, part: Array) -> Array:
            return lax.dynamic_update_index_in_dim(
                whole, part, index, 0, allow_negative_indices=False
            )

        return jax.tree.map(write, results, function(jax.tree.map(read, blocks)))

    with lowering_for("cpu"):
        shapes = jax.eval_shape(lambda blocks: function(blocks.at(0)), blocks)
        zeros = jax.tree.map(lambda s: jnp.zeros((_CHUNK // _BLOCK, *s.shape), s.dtype), shapes)
        results = lax.fori_loop(0, lax.div(count + (_BLOCK - 1), np.int32(_BLOCK)), step, zeros)
    return jax.tree.map(lambda result: lax.collapse(result, 0, 2), results)
