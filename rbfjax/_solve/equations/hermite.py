"""The model that meets values and gradients."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.points import Points, stretch
from rbfjax._core.arrays.rows import joined
from rbfjax._core.kernels.functionals import Functionals
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._models.status import Status
from rbfjax._models.sums.dense import Dense
from rbfjax._models.sums.hermite import Hermite
from rbfjax._solve.equations.collocation import collocate
from rbfjax._solve.setting import Setting


@tuned_jit(work="solves")
def solve_hermite(setting: Setting, values: Array, slopes: Array, is_sound: Array) -> Hermite:
    """`setting` holds the points with values, and after them those with slopes."""
    count, (sites, *output_shape, dimension) = len(values), slopes.shape
    valued, sloped = setting.points.at(slice(count)), setting.points.at(slice(count, None))
    scale, smoothing, dtype = setting.scale, setting.smoothing, setting.origin.dtype
    # Slopes are taken along the stretched axes.
    along = jnp.broadcast_to(jnp.eye(dimension, dtype=dtype), (sites, 1, dimension, dimension))
    blocks = [
        Functionals(valued.at((slice(None), None)), [jnp.ones((count, 1, 1), dtype)]),
        Functionals(sloped.at((slice(None), None)), [jnp.zeros_like(along[..., 0]), along]),
    ]
    rows = jnp.moveaxis(stretch(slopes, None if scale is None else scale.T), -1, 1)
    data = joined([values, rows.reshape(-1, *output_shape)])
    by_row = joined([smoothing[:count], smoothing[count:].repeat(dimension)])
    solution = collocate(setting, blocks, to_columns(data), by_row)
    code = jnp.where(is_sound, solution.code(Status.DEGENERATE), Status.BAD_INPUT.value)
    whole = setting.model(setting.points, solution.weights, solution.tail, data, code)
    moments = stretch(jnp.moveaxis(whole.weights[count:].reshape(rows.shape), 1, -1), scale)

    def part(points: Points, weights: Array, tail: Array, smoothing: Array) -> Dense:
        located = replace(whole, centers=points.rounded, residue=points.residue)
        return replace(located, weights=weights, tail=tail, smoothing=smoothing)

    return Hermite(
        part(valued, whole.weights[:count], whole.tail, smoothing[:count]),
        part(sloped, moments, moments[:0], smoothing[count:]),
    )
