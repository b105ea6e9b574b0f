"""A factorisation that a solver keeps between calls, and how derivatives pass through it."""

from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbfjax._core.arrays.library import matmul
from rbfjax._core.arrays.points import metric_of, stretch
from rbfjax._core.kernels.lifted import lift, middle_of
from rbfjax._core.kernels.pairs import pair_squares
from rbfjax._core.kernels.polynomial import monomials
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.split import join_tree
from rbfjax._solve.dense import Factorization
from rbfjax._solve.setting import Setting

Tree = TypeVar("Tree")

# Reverse mode stores two n x n arrays for each axis that it follows by itself.
_MOST_AXES_APART = 3


def opened(kept: Factorization) -> Factorization:
    """For use within `in_float64`. In float32, each of its arrays is kept as a `Split`.

    Its matrices take their derivatives from the setting afresh. Theirs cancel too finely to be
    added up in float32, as JAX would for a solver that is used twice.
    """
    whole = join_tree(kept)
    setting, system = whole.setting, whole.system
    centred = stretch(setting.points.minus(setting.origin), metric_of(setting.scale))
    basis = setting.masked(matmul(monomials(centred, setting.degree), whole.change))
    matrix, basis = _moving_as((system.matrix, system.basis), (_moving_part(setting), basis))
    return replace(whole, system=replace(system, matrix=matrix, basis=basis))


def _moving_part(setting: Setting) -> Array:
    """A matrix with the derivatives of the setting's own."""
    if len(setting.origin) <= _MOST_AXES_APART:
        return setting.kernel_matrix()
    metric, points = metric_of(setting.scale), setting.points
    fixed, fixed_metric = lax.stop_gradient((points, metric))
    rows = lift(points, middle_of(points), metric)
    products = rows[:, -1:] + rows[:, -1:].T - 2 * matmul(rows[:, :-2], rows[:, :-2].T)
    squares = _moving_as(pair_squares(fixed, fixed, fixed_metric), products)
    is_diagonal = jnp.eye(len(rows), dtype=bool)
    matrix = find_kernel(setting.kernel)(setting.epsilon**2 * jnp.where(is_diagonal, 0, squares))
    matrix += jnp.where(is_diagonal, setting.smoothing.reshape(-1, 1), 0)
    return matrix if setting.kept is None else setting.kept[:, None] * setting.kept[None] * matrix


@jax.custom_jvp
def _moving_as(stored: Tree, fresh: Tree) -> Tree:
    """Of two ways to the same arrays, one gives the values, and so the other need not be run."""
    return stored


_moving_as.defjvp(lambda primals, tangents: (_moving_as(*primals), tangents[1]))
