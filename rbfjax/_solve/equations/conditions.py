"""The model that meets conditions on linear operators."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.columns import from_columns, to_columns
from rbfjax._core.arrays.points import metric_of
from rbfjax._core.arrays.rows import joined
from rbfjax._core.kernels.functionals import Functionals, Tensors, in_units, stretched
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._models.status import Status
from rbfjax._models.sums.collocation import Collocation
from rbfjax._solve.equations.collocation import collocate
from rbfjax._solve.equations.residual import Midpoints, residual_between
from rbfjax._solve.equations.waves import WAVES, miss_of_waves, on_waves
from rbfjax._solve.setting import Setting


@tuned_jit(work="solves")
def solve_conditions(
    setting: Setting,
    given: list[tuple[Tensors, Array, Array]],
    is_sound: Array,
    midpoints: Midpoints | None,
) -> tuple[Collocation, Array, Array]:
    """The model, its miss of the waves, and its residual at the midpoints or else 0.

    The setting's points are each block's sites in turn.
    """
    blocks, start = [], 0
    for tensors, _, _ in given:
        index = start + np.arange(tensors[0].size).reshape(tensors[0].shape[:2])
        by_axes = stretched(tensors, metric_of(setting.scale))
        blocks.append(Functionals(setting.points.at(index), by_axes))
        start += index.size
    values, smoothing = joined(block[1] for block in given), joined(block[2] for block in given)
    waves = lax.stop_gradient(joined(on_waves(setting, block) for block in blocks))
    both = collocate(setting, blocks, jnp.hstack([to_columns(values), waves]), smoothing)
    solution, trial = both.columns(slice(-WAVES)), both.columns(slice(-WAVES, None))

    ends = np.cumsum([block.shape[0] for block in blocks])
    parts = map(_moments, blocks, jnp.split(solution.weights, ends[:-1]))
    weights, *moments = in_units(list(map(joined, zip(*parts, strict=True))), 1 / setting.epsilon)
    code = solution.code(Status.UNDETERMINED if moments else Status.DEGENERATE)
    code = jnp.where(is_sound & (smoothing >= 0).all(), code, Status.BAD_INPUT.value)
    inner = setting.model(setting.points, weights, solution.tail, values, code)
    shaped = (from_columns(m, values.shape[1:], jnp.iscomplexobj(values)) for m in moments)
    miss = miss_of_waves(*lax.stop_gradient((setting, blocks, trial)))
    residual = 0.0 if midpoints is None else residual_between(setting, blocks, solution, midpoints)
    return Collocation(inner, tuple(shaped)), miss, jnp.asarray(residual, miss.dtype)


def _moments(block: Functionals, weights: Array) -> list[Array]:
    """Each site's tensors, times its row's weights (n, columns): (sites, columns) + (d,) * k."""
    return [
        lax.collapse(tensor * jnp.expand_dims(weights, (1, *range(3, tensor.ndim))), 0, 2)
        for tensor in block.tensors
    ]
