"""Running one compiled program over any number of rows: on threads, across devices, or in turn."""

import math
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.points import Points
from rbfjax._core.arrays.rows import Padding, Rows, count_rows, into_blocks, out_of_blocks, pad_rows
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._core.programs.sharding import across_mesh, count_devices
from rbfjax._core.programs.tracing import is_transforming
from rbfjax._eager.running.placing import is_eager, is_unplaced, on_device
from rbfjax._eager.running.sizes import size_class
from rbfjax._eager.running.threads import on_threads
from rbfjax._host.progress import progress_bar, tracked

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_QUERIES_AT_ONCE = 2**14
_ROWS_IN_A_STEP_OF_PROGRESS = 2**17


def in_batches(
    run: Callable[[Rows, int], Result],
    rows: Rows,
    size: int,
    *,
    threads: bool = True,
    mode: Padding = "edge",
) -> Result:
    """The joined results of `run(batch, count)`, where `count` of a batch's `size` rows are real.

    Outside transformations the rows are cut and joined on the host, and the result is NumPy's.
    `threads` suits a program that is too small to keep every core busy by itself.
    """
    total = count_rows(rows)
    if is_transforming():
        blocks = into_blocks(rows, size, mode, multiple=count_devices())
        whole = jax.checkpoint(lambda block: run(block, count_rows(block)), prevent_cse=False)
        return out_of_blocks(lax.map(whole, blocks), total)
    rows = jax.tree.map(np.asarray, rows)

    def run_from(start: int) -> Result:
        batch = jax.tree.map(lambda leaf: leaf[start : start + size], rows)
        return run(pad_rows(batch, size, mode), min(size, total - start))

    starts = range(0, total, size)
    results = on_threads(run_from, starts) if threads else list(map(run_from, tracked(starts)))

    def join(*parts: Array) -> np.ndarray:
        return np.concatenate([*parts[:-1], np.asarray(parts[-1])[: total - starts[-1]]])

    return jax.tree.map(join, *results)


def at_any_count(function: Callable[[Item, Points], Array], shared: Item, queries: Points) -> Array:
    """`function(shared, queries)`, which treats queries (..., d) apart, in few compiled sizes."""
    run, (*batch, dimension) = partial(function, shared), queries.rounded.shape
    if not is_eager() or (count := math.prod(batch)) <= 1:
        return run(queries)
    is_cpu = jax.default_backend() == "cpu"
    if not all(map(is_unplaced if is_cpu else _is_whole, jax.tree.leaves((shared, queries)))):
        return run(queries)
    # Queries on an accelerator are padded there, which compiles far sooner than the model would.
    rows = jax.tree.map(np.asarray, queries) if is_cpu else queries
    rows = jax.tree.map(lambda part: part.reshape(count, dimension), rows)
    size = size_class(count, 4 if count > 512 else 1, least=16)
    if not is_cpu:
        result = run(pad_rows(rows, size))[:count]
        return result.reshape(*batch, *result.shape[1:])
    if size > _MOST_QUERIES_AT_ONCE:
        # Of four sizes of batch, the one that leaves least to pad.
        unit = _MOST_QUERIES_AT_ONCE // (8 if count < 8 * _MOST_QUERIES_AT_ONCE else 2)
        size = min(range(4 * unit, 8 * unit, unit), key=lambda size: -count % size)
    joined = in_batches(lambda batch, _: run(batch), rows, size, threads=False)
    return on_device(np.asarray(joined).reshape(*batch, *joined.shape[1:]))


def _is_whole(array: object) -> bool:
    """Whether it is not spread over a mesh."""
    sharding = getattr(array, "sharding", None)
    return is_unplaced(array) or isinstance(sharding, jax.sharding.SingleDeviceSharding)


def compiled_in_batches(
    function: Callable[..., Result],
    static: tuple[Hashable, ...],
    shared: object,
    rows: object,
    size: int,
) -> Result:
    """`function(*static, shared, rows)`, compiled for `size` rows at a time on each device."""

    def run(batch: object, _: int) -> Result:
        return _on_mesh(shared, batch, function=function, static=static)

    return in_batches(run, rows, size * count_devices())


@tuned_jit("function", "static", work="solves")
def _on_mesh(
    shared: object, rows: object, function: Callable[..., Result], static: tuple[Hashable, ...]
) -> Result:
    return across_mesh(partial(function, *static))(shared, rows)


def with_progress(
    run: Callable[[np.ndarray], Result], count: int, *, show: bool
) -> Iterator[Result]:
    """Yield `run(rows)` for runs of the row numbers below `count`, so that long work shows."""
    size = _ROWS_IN_A_STEP_OF_PROGRESS
    starts = range(0, count, size)
    with progress_bar("evaluating", show=show):
        for start in tracked(starts, [min(size, count - start) for start in starts]):
            yield jax.block_until_ready(run(np.arange(start, min(start + size, count))))


def rows_in_a_batch(on_a_cpu: int) -> int:
    """Many times more keep an accelerator busy, and a traced program may be bound for one."""
    is_for_threads = not is_transforming() and jax.default_backend() == "cpu"
    return on_a_cpu * (1 if is_for_threads else 16)
