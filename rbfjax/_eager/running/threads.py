"""Sharing untraced work among the host's cores."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from functools import cache
from typing import TypeVar

import jax

from rbfjax._host.limits import count_cores
from rbfjax._host.progress import part, tracked

Item = TypeVar("Item")
Result = TypeVar("Result")

# Past this, threads only queue for the interpreter.
_MOST_THREADS = 8
_NAME = "rbfjax-worker"


def on_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`function` of each item. The first runs alone, and so compiles."""
    count = min(count_cores(), _MOST_THREADS)
    # Devices that exchange results must be given their programs in one order.
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    # A worker that waited for others could wait for ever.
    is_worker = threading.current_thread().name.startswith(_NAME)
    if count < 2 or len(items) < 3 or has_mesh or is_worker or jax.default_backend() != "cpu":
        return [function(item) for item in tracked(items)]
    pool = _pool(count, os.getpid())
    fresh = pool.submit(lambda: jax.config.values).result()  # JAX keeps these apart by thread.
    changes = [
        (getattr(jax, name.removeprefix("jax_"), None), value)
        for name, value in jax.config.values.items()
        if value != fresh[name]
    ]
    if not all(callable(setting) for setting, _ in changes):
        return [function(item) for item in tracked(items)]

    def run(item: Item) -> Result:
        with ExitStack() as stack:
            for setting, value in changes:
                stack.enter_context(setting(value))  # type: ignore[misc]
            return jax.block_until_ready(function(item))

    with part(0, 1 / len(items)):
        first = function(items[0])
    jobs = [pool.submit(run, item) for item in items[1:]]
    try:
        with part(1 / len(items), 1):
            return [first, *(job.result() for job in tracked(jobs))]
    finally:
        wait([job for job in jobs if not job.cancel()])


@cache
def _pool(count: int, _process: int) -> ThreadPoolExecutor:
    """Kept, since a new thread must first be given all its memory. A forked process has none."""
    return ThreadPoolExecutor(count, _NAME)


def shared_out(count: int, least: int, most: int) -> list[slice]:
    """Runs of rows that give each core equal work; `on_threads` spends the empty first alone."""
    cores = min(count_cores(), _MOST_THREADS)
    runs = -(-count // (most * cores)) * cores
    size = max(least, -(-count // max(runs, 1)))
    return [slice(0), *(slice(start, start + size) for start in range(0, count, size))]
