"""Working through rows a block at a time within one compiled program, in bounded memory."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from rbfjax._core.arrays.rows import count_rows, into_blocks, out_of_blocks
from rbfjax._core.programs.platform import by_platform

# Array elements in a block: what fits a processor's cache, and what keeps an accelerator busy.
CPU_BLOCK = 2**18
ACCELERATOR_BLOCK = 2**25
# An exported program pads even one row to a block, so cheap rows must not make that huge.
_LEAST_OPEN_COST = 256


def map_blocks(
    function: Callable[[Any], Any], rows: Any, cost: int, budget: int | None = None
) -> Any:
    """`function(rows)` for a function that treats rows apart and holds `cost` elements for each.

    Reverse mode computes each block again, so its memory is bounded too. A block holds `budget`
    elements, and by default what suits the platform.
    """
    total = count_rows(rows)
    is_open = jax.export.is_symbolic_dim(total)

    def run(budget: int, rows: Any) -> Any:
        size = max(1, budget // max(cost, 1))
        if not is_open and total <= size:
            return function(rows)
        each = partial(lax.map, jax.checkpoint(function, prevent_cse=False))
        if is_open:
            return _over_open_count(each, rows, min(size, budget // _LEAST_OPEN_COST))
        return out_of_blocks(each(into_blocks(rows, size)), total)

    if budget is not None:
        return run(budget, rows)
    if not is_open and total * cost <= CPU_BLOCK:
        return function(rows)
    return with_budget(run, rows)


def _over_open_count(each: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """By indexing, since JAX cannot prove that padding a symbolic count makes it no smaller."""
    total = count_rows(rows)
    count = (total + size - 1) // size
    index = jnp.arange(count * size).reshape(count, size)
    results = each(jax.tree.map(lambda leaf: jnp.take(leaf, index, axis=0, mode="clip"), rows))
    places = jnp.divmod(jnp.arange(total), size)
    return jax.tree.map(lambda leaf: leaf[places], results)


def sum_blocks(function: Callable[[Any, Any], Any], rows: Any, weights: Any, size: int) -> Any:
    """`function(rows, weights)` for a weighted sum over rows, `size` of them at a time."""
    if count_rows(rows) <= size:
        return function(rows, weights)
    blocks = into_blocks(rows, size), into_blocks(weights, size, mode="constant")
    term = jax.checkpoint(lambda block: function(*block), prevent_cse=False)
    first = jax.tree.map(lambda leaf: leaf[0], blocks)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, first))
    return lax.scan(
        lambda sums, block: (jax.tree.map(jnp.add, sums, term(block)), None), zeros, blocks
    )[0]


def update_rows(
    function: Callable[[Any, Any], Any], rows: Any, state: Any, wanted: Any, cost: int | None
) -> Any:
    """`function(rows, state)`, where that changes only the wanted rows of the state.

    Given the `cost` of a row, the others are skipped, by a loop that reverse mode cannot follow.
    """
    total = len(wanted)
    if cost is None or total * cost <= CPU_BLOCK:
        return lax.cond(wanted.any(), function, lambda _, state: state, rows, state)

    def run(budget: int, rows: Any, state: Any, wanted: Any) -> Any:
        # A CPU spreads a larger block over its cores, but a last one is mostly padding.
        budget = max(budget, min(total * cost // 32, 4 * CPU_BLOCK))
        size = min(total, max(1, budget // cost))
        counts = jnp.cumsum(wanted, dtype=jnp.int32)
        places = jnp.where(wanted, counts - 1, total + size)
        queue = jnp.full(total + size, total, jnp.int32)
        queue = queue.at[places].set(jnp.arange(total, dtype=jnp.int32), mode="drop")

        def step(number: Any, updated: Any) -> Any:
            index = lax.dynamic_slice_in_dim(queue, number * size, size)
            part = function(*jax.tree.map(lambda a: a.at[index].get(mode="clip"), (rows, state)))
            return jax.tree.map(lambda a, b: a.at[index].set(b, mode="drop"), updated, part)

        return lax.fori_loop(0, -(-counts[-1] // size), step, state)

    return with_budget(run, rows, state, wanted)


def with_budget(run: Callable[..., Any], *arguments: Any) -> Any:
    """`run(elements in a block, *arguments)`, for the platform that the program will run on."""
    return by_platform(
        *arguments, cpu=partial(run, CPU_BLOCK), other=partial(run, ACCELERATOR_BLOCK)
    )


def map_solves(solve: Callable[[Any], Any], rows: Any) -> Any:
    """`solve` of each row: all at once on an accelerator, and in turn on a CPU, where JAX 0.10
    can deadlock when two batched LAPACK calls run side by side."""
    return by_platform(rows, cpu=partial(lax.map, solve), other=jax.vmap(solve))
