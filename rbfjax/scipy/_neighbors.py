"""SciPy's `neighbors=`: each query gets the interpolant of the points nearest to it."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbfjax._core.arrays.library import EitherArray, library_for
from rbfjax._core.arrays.points import Points
from rbfjax._core.arrays.rows import count_rows
from rbfjax._core.kernels.nearest import nearest_by_measuring
from rbfjax._core.programs.blocks import ACCELERATOR_BLOCK, CPU_BLOCK, map_solves
from rbfjax._core.programs.tracing import is_traced
from rbfjax._core.systems.bordered import Way
from rbfjax._eager.layout.neighbours import workers_for
from rbfjax._eager.layout.repeats import label_rows
from rbfjax._eager.running.batches import Result, compiled_in_batches
from rbfjax._models.autodiff import differentiable_jet
from rbfjax._models.sums.dense import Dense
from rbfjax._solve.setting import Setting
from rbfjax.scipy._solving import checked, solve

if TYPE_CHECKING:
    from scipy.spatial import KDTree

_MOST_NEIGHBOURS_AT_ONCE = 2**22


def interpolate_nearby(
    setting: Setting,
    values: EitherArray,
    tree: "KDTree | None",
    count: int,
    way: Way | None,
    points: EitherArray,
) -> EitherArray:
    """Real columns at points (q, d), each from its `count` nearest data points."""
    is_searchable = tree is not None and not is_traced(points)
    step = max(1, _MOST_NEIGHBOURS_AT_ONCE // count) if is_searchable else len(points)
    parts = []
    for start in range(0, len(points), step):
        chunk = points[start : start + step]
        queries = Points.split(chunk, setting.origin.dtype)
        if tree is not None and is_searchable:
            found = tree.query(chunk, count, workers=workers_for(chunk))[1]
            nearest = np.sort(found.reshape(len(chunk), count))
            # Queries with the same neighbours share a solve.
            which = label_rows(nearest)
            nearest = nearest[np.unique(which, return_index=True)[1]]
        else:
            nearest = nearest_by_measuring(queries, setting.points, count)
            which = np.arange(len(chunk))
        rows = _gather(setting, values, nearest)
        models, ranks = _in_batches(_solve_each, (way,), rows, cost=count**2)
        models, ranks = jax.tree.map(lambda leaf, which=which: leaf[which], (models, ranks))
        columns = _in_batches(_evaluate_each, (), (models, queries), cost=count)
        parts.append(checked(columns, models.code, ranks, models.tail.shape[1]))
    return library_for(*parts).concatenate(parts)


def _gather(
    setting: Setting, values: EitherArray, nearest: EitherArray
) -> tuple[Setting, EitherArray]:
    """A setting and values for each row of `nearest`, on a leading axis."""
    numpy = jnp if is_traced(setting, values, nearest) else np
    points, smoothing, values = jax.tree.map(
        lambda leaf: numpy.asarray(leaf)[nearest], (setting.points, setting.smoothing, values)
    )
    settings = replace(
        setting,
        points=points,
        smoothing=smoothing,
        origin=points.rounded.mean(1),
        epsilon=numpy.broadcast_to(setting.epsilon, len(nearest)),
        precision=numpy.broadcast_to(setting.precision, len(nearest)),
    )
    return settings, values


def _in_batches(function: Callable[..., Result], static: tuple, rows: object, cost: int) -> Result:
    # Powers of four, so that few sizes are compiled and a lone query does not pay for hundreds.
    size, most = 1, 2 * CPU_BLOCK if jax.default_backend() == "cpu" else ACCELERATOR_BLOCK
    while size < count_rows(rows) and 4 * size * cost <= most:
        size *= 4
    return compiled_in_batches(function, static, (), rows, size)


def _solve_each(way: Way | None, _: object, rows: tuple[Setting, Array]) -> tuple[Dense, Array]:
    return map_solves(lambda row: solve(*row, way=way), rows)


def _evaluate_each(_: object, rows: tuple[Dense, Points]) -> Array:
    return jax.vmap(lambda model, query: differentiable_jet(0, model, query)[0])(*rows)
