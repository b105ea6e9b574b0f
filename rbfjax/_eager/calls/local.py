"""Evaluating a local model on a CPU, with the host picking out each level's queries.

That takes two small programs, which serve any number of queries and of levels. They compile in
half the time of one that does its own picking.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.jets import Jet, multiply_jets, pull_back
from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.arrays.points import Points
from rbfjax._core.arrays.precision import FLOAT64
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._core.programs.float64 import in_float64
from rbfjax._core.programs.platform import lowering_for
from rbfjax._eager.running.batches import compiled_in_batches, in_batches, rows_in_a_batch
from rbfjax._eager.running.placing import is_eager, is_on_cpu, on_device, on_host
from rbfjax._eager.running.threads import on_threads, shared_out
from rbfjax._models.autodiff import differentiable_jet
from rbfjax._models.digits import precise_jet
from rbfjax._models.local.level import Level, State, untouched
from rbfjax._models.local.model import PATCHES_TO_A_QUERY, Local
from rbfjax._models.sums.dense import Dense

Result = TypeVar("Result")

# The queries that a thread takes through all levels, and those in one call of a program.
_SHORTEST_RUN, _LONGEST_RUN, _CHUNK = 2**12, 2**18, 2**15
# Queries whose pairs with their centres stay in the cache.
_BLOCK = 256
_QUERIES_IN_A_BATCH = 2048


def suits_levels(model: Local, count: int) -> bool:
    """One program that holds every level answers a lone point sooner, and widens less."""
    return count > (len(model.patches.keys) // PATCHES_TO_A_QUERY if model._cancels else 1)


def call_level_by_level(model: Local, points: np.ndarray, order: int) -> np.ndarray:
    """One derivative's real columns at points (n, d)."""
    dtype = model.origin.dtype

    def placed(points: np.ndarray) -> Points:
        return model._as_placed(Points.split(points, dtype))

    if dtype == FLOAT64 or not model._cancels:
        return _level_by_level(model, placed, points, order)
    seen = on_host(model)

    def widened(points: np.ndarray) -> Points:
        return seen._widened(placed(points), order)

    columns = in_float64(
        lambda: _level_by_level(on_device(seen._in_float64()), widened, points, order)
    )
    return columns.astype(dtype)


def columns_at(model: Local, points: np.ndarray) -> EitherArray:
    """Real columns of values at points (n, d), by programs that serve any n."""
    if is_eager() and is_on_cpu():
        return call_level_by_level(model, points, order=0)
    queries = Points.split(points, model.origin.dtype)
    return compiled_in_batches(_columns, (), model, queries, rows_in_a_batch(_QUERIES_IN_A_BATCH))


def _columns(model: Local, queries: Points) -> Array:
    return differentiable_jet(0, model, queries)[0]


def _level_by_level(
    model: Local, place: Callable[[np.ndarray], Points], points: np.ndarray, order: int
) -> np.ndarray:
    # Cut apart on the host, the levels compile nothing.
    lattices, epsilons, scale = on_host((model.lattices, model.epsilons, model.scale))
    seen = replace(model, lattices=lattices, epsilons=epsilons, top=replace(model.top, scale=scale))
    levels = [seen._level(np.int32(index)) for index in reversed(range(round(float(model.depth))))]
    shape = (len(points), model.patches.weights.shape[1]) + (points.shape[1],) * order
    total = np.zeros(shape, model.origin.dtype)

    def jets(program: Callable[..., Result], part: Level | Dense, queries: Points) -> Result:
        def of_chunk(chunk: Points, count: int) -> Result:
            return program(part, chunk, np.int32(count), order=order)

        return in_batches(of_chunk, queries, _CHUNK, threads=False, mode="constant")

    @np.errstate(all="ignore")
    def run(some: slice) -> None:
        queries, sums = place(points[some]), total[some]
        rows: EitherArray = ...
        share: Jet | None = None

        def shared(jet: Jet) -> Jet:
            return jet if share is None else multiply_jets(share, jet)

        for level in levels:
            if len(queries.rounded) == 0:
                return
            fitted, passed = jets(_level_jets, level, queries)
            sums[rows] += shared(fitted)[order]
            share = shared(passed)
            still = np.flatnonzero(share[0] != 0)
            queries, share = jax.tree.map(partial(np.take, indices=still, axis=0), (queries, share))
            rows = still if rows is ... else rows[still]
        if len(queries.rounded):
            sums[rows] += shared(jets(_top_jet, model.top, queries))[order]

    on_threads(run, shared_out(len(points), _SHORTEST_RUN, _LONGEST_RUN))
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
    return _for_the_first(count, lambda queries: precise_jet(top, queries, order, False), queries)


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
