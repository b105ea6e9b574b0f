"""Whether an equation holds between the points where it was imposed."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.points import metric_of
from rbfjax._core.kernels.functionals import Functionals, Tensors, in_units, stretched, symmetric
from rbfjax._solve.equations.collocation import Solution, applied, radius_of
from rbfjax._solve.setting import Setting

# An equation's terms may all be next to nothing, as for a plane. So they count as at least this
# share of what they would be if the solution bent by its whole range over the domain.
_LEAST_SHARE = 0.05


class Midpoints(NamedTuple):
    """An equation halfway between pairs of its points, as the mean of what it is at the two."""

    functionals: Functionals  # With m = r = 1.
    values: Array  # (n, *out)
    doubts: Array  # (n, *out): how far the true values may be from those.


def residual_between(
    setting: Setting, blocks: list[Functionals], solution: Solution, midpoints: Midpoints
) -> Array:
    """The residual as a share of the equation's terms, for the output where that is greatest."""
    sites, tensors = midpoints.functionals
    value = [jnp.full_like(tensor, order == 0) for order, tensor in enumerate(tensors)]
    parts = zip(tensors, _with_random_signs(tensors), value, strict=True)
    stacked = stretched([jnp.concatenate(part, 2) for part in parts], metric_of(setting.scale))
    found = applied(setting, blocks, solution, Functionals(sites, stacked))
    result, terms, heights = found.reshape(len(sites.rounded), 3, -1).swapaxes(0, 1)
    values, doubts = to_columns(midpoints.values), abs(to_columns(midpoints.doubts))

    overall = in_units(stacked, radius_of(setting))
    gain = sum(abs(tensor[:, 0, 0]).reshape(len(tensor), -1).sum(1) for tensor in overall)
    span = jnp.ptp(heights, axis=0) + 1e-4 * abs(heights).max(0)
    sizes = abs(terms) + abs(values) + _LEAST_SHARE * jnp.outer(gain, span)
    excess = jnp.maximum(abs(result - values) - doubts, 0)
    return jnp.nanmax(jnp.linalg.norm(excess, axis=0) / jnp.linalg.norm(sizes, axis=0), initial=0)


def _with_random_signs(tensors: Tensors) -> Tensors:
    """Terms that cancel in the equation do not in this one, so it shows their size."""
    draw = np.random.default_rng(0).standard_normal
    return [t * np.sign(symmetric(draw(t.shape), k)).astype(t.dtype) for k, t in enumerate(tensors)]
