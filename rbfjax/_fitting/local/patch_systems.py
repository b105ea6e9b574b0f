"""Fitting many small patches at once."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._kernels.pairs import squared_lengths, stretch_axes
from rbfjax._kernels.polynomial import monomials, term_degrees
from rbfjax._kernels.radial import KernelLike, find_kernel
from rbfjax._numerics.platform import by_platform
from rbfjax._numerics.points import matmul, metric_of, stretch


class PatchData(NamedTuple):
    centers: Array  # (p, d, k), as offsets from each patch's anchor.
    targets: Array  # (p, k, columns)
    smoothing: Array  # (p, k)
    is_used: Any  # (p, k)
    degrees: Any  # (p,): a patch's terms above its own degree are zero.


class PatchFits(NamedTuple):
    weights: Array  # (p, columns, k)
    tails: Array  # (p, terms, columns)
    misfits: Array  # (p, columns): the largest error that rounding left.


def solve_patches(
    kernel: KernelLike,
    degree: int,
    shared: tuple[Array, Array, Array | None],
    data: PatchData,
) -> PatchFits:
    """Solve each patch's system; `shared` holds the level's epsilon, its radius and the scale."""
    epsilon, radius, scale = shared
    metric = metric_of(scale)
    _, dimension, size = data.centers.shape
    offsets = [data.centers[:, i, :, None] - data.centers[:, i, None, :] for i in range(dimension)]
    matrix = find_kernel(kernel)(epsilon**2 * squared_lengths(stretch_axes(offsets, metric)))
    matrix = jnp.where(data.is_used[:, :, None] & data.is_used[:, None, :], matrix, 0)
    diagonal = jnp.where(data.is_used, data.smoothing, 1)
    matrix += jnp.where(np.eye(size, dtype=bool), diagonal[:, None], 0)
    has_term = term_degrees(dimension, degree).astype(np.int32) <= data.degrees[:, None]
    terms = monomials(stretch(data.centers.mT, metric) / radius, degree)
    terms = jnp.where(data.is_used[..., None] & has_term[:, None], terms, 0)
    parts = matrix, terms, (~has_term).astype(terms.dtype), data.targets
    solution = by_platform(parts, cpu=_solve_in_turn, other=_solve_together)
    fitted = matmul(matrix, solution[:, :size]) + matmul(terms, solution[:, size:])
    misfits = abs(fitted - data.targets).max(1)
    lengths = radius ** term_degrees(dimension, degree).astype(radius.dtype)
    return PatchFits(solution[:, :size].mT, solution[:, size:] / lengths[:, None], misfits)


def _solve_in_turn(parts: tuple[Array, ...]) -> Array:
    """Each system is joined while it is in the cache; and batched LAPACK calls can deadlock."""
    return lax.map(partial(_solve_one, _solve_symmetric), parts)


def _solve_together(parts: tuple[Array, ...]) -> Array:
    return jax.vmap(partial(_solve_one, jnp.linalg.solve))(parts)


def _solve_one(solve: Callable[[Array, Array], Array], parts: tuple[Array, ...]) -> Array:
    """The weights, and then the coefficients, of one patch."""
    matrix, terms, is_absent, targets = parts
    system = jnp.block([[matrix, terms], [terms.T, jnp.diag(is_absent)]])
    solution = solve(system, jnp.pad(targets, ((0, len(is_absent)), (0, 0))))
    return solution


def _solve_symmetric(system: Array, targets: Array) -> Array:
    def eliminate(_: Any, right: Array) -> Array:
        # Factorising both together spares a permutation and one of the two triangular solves.
        size, both = len(system), jnp.vstack([lax.stop_gradient(system), right.T]).T
        upper = lax.linalg.lu(both)[0]
        return lax.linalg.triangular_solve(upper[:, :size], upper[:, size:], left_side=True)

    return lax.custom_linear_solve(partial(matmul, system), targets, eliminate, symmetric=True)
