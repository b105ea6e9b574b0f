"""Keeping every core busy with compiled programs that are too small to spread by themselves."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from rbfjax._sharding import count_devices

# Past this, threads only queue for the interpreter.
_MOST_THREADS = 8


def map_threads(function: Callable[[Any], Any], items: range | np.ndarray) -> list[Any]:
    """`function` of each item, for untraced JAX work. The first runs alone, and so compiles."""
    count = min(os.cpu_count() or 1, _MOST_THREADS, len(items) - 1)
    # Devices that exchange results must be given their programs in one order.
    if count < 2 or count_devices() > 1 or jax.default_backend() != "cpu":
        return [function(item) for item in items]
    settings = jax.config.values  # JAX keeps these apart for each thread.
    x64, device = settings["jax_enable_x64"], settings["jax_default_device"]

    def run(item: Any) -> Any:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(function(item))

    first = function(items[0])
    with ThreadPoolExecutor(count) as pool:
        return [first, *pool.map(run, items[1:])]
