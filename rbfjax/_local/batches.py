"""Running compiled code over any number of rows without compiling it again."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax

from rbfjax._blocks import count_rows
from rbfjax._compile import is_transforming, tuned_jit
from rbfjax._sharding import across_mesh, count_devices
from rbfjax._threads import map_threads


def in_batches(
    function: Callable[..., Any], static: tuple, shared: Any, rows: Any, size: int
) -> Any:
    """`function(*static, shared, rows)`, with `size` rows at a time on each device."""
    total, size = count_rows(rows), size * count_devices()
    run = partial(_run, shared, function=function, static=static)
    index = np.minimum(np.arange(-(-total // size) * size), total - 1).reshape(-1, size)
    if is_transforming():
        batches = jax.tree.map(lambda leaf: leaf[index], rows)
        results = lax.map(jax.checkpoint(run, prevent_cse=False), batches)
        return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:total], results)
    results = map_threads(lambda batch: run(jax.tree.map(lambda leaf: leaf[batch], rows)), index)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:total], *results)


@tuned_jit("function", "static", work="solves")
def _run(shared: Any, rows: Any, function: Callable[..., Any], static: tuple) -> Any:
    return across_mesh(partial(function, *static))(shared, rows)
