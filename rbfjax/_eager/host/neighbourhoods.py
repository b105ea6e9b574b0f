"""Solving many neighbourhoods: in NumPy and float64 if all can be seen, and else in a program."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.arrays.points import Points
from rbfjax._core.arrays.precision import FLOAT64, cast
from rbfjax._core.kernels.polynomial import count_terms
from rbfjax._core.programs.blocks import map_blocks, map_solves
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.host.fit import is_settled
from rbfjax._eager.running.batches import in_batches
from rbfjax._eager.running.placing import on_device
from rbfjax._inputs.problem import Problem
from rbfjax._solve.neighbourhoods import Members
from rbfjax._solve.setting import Setting

Result = TypeVar("Result")
Tree = TypeVar("Tree")

# Few enough to stay in the cache, and for the allocator to reuse.
_PAIRS_IN_A_BATCH = 2**17
# From here OpenBLAS shares a solve among its own threads, which ours would only get in the way of.
_ROWS_FOR_BLAS_THREADS = 100


def suits_host(problem: Problem, epsilon: EitherArray, data: EitherArray | Points) -> bool:
    return is_settled(problem, epsilon) and not is_traced(data)


def solve_within(
    solve: Callable[..., Result],
    problem: Problem,
    epsilon: EitherArray,
    members: Members,
    data: EitherArray | Points,
    *static: int,
) -> Result:
    """`solve(setting, members, data, *static)`, where the data have a row a neighbourhood."""
    if not suits_host(problem, epsilon, data):
        given = for_a_program((Setting.of(problem, epsilon), members, data), problem.inner_dtype)
        return _in_turn(*given, solve=solve, static=static)
    setting = Setting.of(problem, epsilon, FLOAT64)

    @np.errstate(all="ignore")
    def run(rows: tuple[Members, Any], _: int) -> Result:
        return solve(setting, *rows, *static)

    count, width = members.rows.shape
    size = min(count, _PAIRS_IN_A_BATCH // width**2 + 1)
    is_small = width + count_terms(len(setting.origin), setting.degree) < _ROWS_FOR_BLAS_THREADS
    with jax.core.eval_context():
        return in_batches(run, (members, cast(data, FLOAT64)), size, threads=is_small)


def for_a_program(tree: Tree, dtype: np.dtype) -> Tree:
    """As JAX's arrays, with numbers in this precision and indices in 32 bits."""

    def narrowed(leaf: EitherArray) -> EitherArray:
        return leaf.astype({"f": dtype, "i": jnp.int32, "b": bool}[leaf.dtype.kind])

    return on_device(jax.tree.map(narrowed, tree))


@tuned_jit("solve", "static", work="solves")
def _in_turn(
    setting: Setting,
    members: Members,
    data: Any,
    solve: Callable[..., Result],
    static: tuple[int, ...],
) -> Result:
    each = partial(map_solves, lambda row: solve(setting, *row, *static))
    return map_blocks(each, (members, data), members.rows.shape[1] ** 2)
