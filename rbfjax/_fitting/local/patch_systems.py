"""Fitting many small patches at once."""

from functools import partial
from typing import Any, NamedTuple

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
    has_term = term_degrees(dimension, degree) <= data.degrees[:, None]
    terms = monomials(stretch(data.centers.mT, metric) / radius, degree)
    terms *= data.is_used[..., None] & has_term[:, None]
    corner = ~has_term[:, None] * np.eye(terms.shape[-1], dtype=terms.dtype)
    system = jnp.block([[matrix, terms], [terms.mT, corner]])
    targets = jnp.pad(data.targets, ((0, 0), (0, terms.shape[-1]), (0, 0)))
    solution = by_platform(system, targets, cpu=_solve_in_turn, other=jnp.linalg.solve)
    misfits = lax.stop_gradient(abs(matmul(system, solution) - targets)[:, :size].max(1))
    lengths = radius ** term_degrees(dimension, degree).astype(radius.dtype)
    return PatchFits(solution[:, :size].mT, solution[:, size:] / lengths[:, None], misfits)


def _solve_in_turn(systems: Array, targets: Array) -> Array:
    """On a CPU, JAX 0.10 can deadlock when two batched solves run side by side."""
    return lax.map(lambda pair: _solve_symmetric(*pair), (systems, targets))


def _solve_symmetric(system: Array, targets: Array) -> Array:
    def eliminate(_: Any, right: Array) -> Array:
        # Factorising both together spares a permutation and one of the two triangular solves.
        size, both = len(system), jnp.vstack([lax.stop_gradient(system), right.T]).T
        upper = lax.linalg.lu(both)[0]
        return lax.linalg.triangular_solve(upper[:, :size], upper[:, size:], left_side=True)

    return lax.custom_linear_solve(partial(matmul, system), targets, eliminate, symmetric=True)
