"""The uncertainty of a dense fit's predictions, as kriging has it."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.library import EitherArray, library_for, matmul
from rbfjax._core.arrays.points import Points, metric_of, stretch
from rbfjax._core.kernels.pairs import kernel_matrix
from rbfjax._core.kernels.polynomial import monomials
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.blocks import CPU_BLOCK, map_blocks
from rbfjax._core.programs.platform import by_platform
from rbfjax._core.systems.bordered import System, reorthonormalizer
from rbfjax._models.sums.dense import Dense
from rbfjax._solve.dense import Factorization

# Every block of queries reads the whole factor, so a CPU's are far larger than its cache.
_LEAST_QUERIES_IN_A_BLOCK = 1024


def covariance_factor(factorization: Factorization, values: Array, model: Dense) -> Array:
    """The restricted-likelihood estimate (*out) of what the kernel is multiplied by."""
    setting, system = factorization.setting, factorization.system
    # The weights are orthogonal to the polynomials; taking those out first avoids cancellation.
    free = system.project(to_columns(values))
    energy = (free * to_columns(model.weights)).sum(0).reshape(-1, *values.shape[1:]).sum(0)
    counts = setting.masked(jnp.ones(len(values), energy.dtype))
    freedom = counts.sum() - (~system.dropped).sum().astype(energy.dtype)
    return jnp.maximum(energy, 0) / jnp.where(freedom > 0, freedom, jnp.nan)


def variance(factorization: Factorization, queries: Points) -> Array:
    """At queries (..., d), for a factor of 1."""
    setting, system = factorization.setting, factorization.system
    kernel, metric = find_kernel(setting.kernel), metric_of(setting.scale)
    if setting.points.residue is None:
        queries = Points(queries.summed())
    # This changes no number, but keeps the basis orthonormal as autodiff moves the points.
    mend = reorthonormalizer(system.basis)
    system = replace(system, basis=matmul(system.basis, mend))
    change = matmul(factorization.change, mend)
    image = matmul(system.matrix, system.basis)

    def of_block(queries: Points) -> Array:
        kernels = kernel_matrix(kernel, setting.points, queries, setting.epsilon, metric)
        kernels = setting.masked(kernels)
        terms = monomials(stretch(queries.minus(setting.origin), metric), setting.degree)
        # The polynomial's own predictor comes first; the kernels then take what they can off it.
        terms = matmul(terms, change).T
        shares = matmul(system.basis, terms)
        left = system.project(missed := kernels - matmul(image, terms))
        gain = (left * _solve_free(system, left)).sum(0)
        left_over = kernel(jnp.zeros_like(gain)) - (shares * (kernels + missed)).sum(0) - gain
        return clip_variances(left_over, abs(kernels).max(0))

    *batch, dimension = queries.rounded.shape
    if 0 in batch:
        return jnp.zeros(batch, setting.origin.dtype)
    flat = jax.tree.map(lambda part: part.reshape(-1, dimension), queries)
    count = len(system.matrix)
    on_cpu = partial(map_blocks, of_block, cost=min(count, CPU_BLOCK // _LEAST_QUERIES_IN_A_BLOCK))
    variances = by_platform(flat, cpu=on_cpu, other=partial(map_blocks, of_block, cost=count))
    return variances.reshape(batch)


def clip_variances(variances: EitherArray, size: EitherArray) -> EitherArray:
    """Rounding takes a variance just below zero; only a kernel that is no covariance goes far."""
    library, slack = library_for(variances), float(np.finfo(size.dtype).eps) ** (1 / 3) * size
    return library.where(variances < -slack, np.nan, library.maximum(variances, 0))


def _solve_free(system: System, columns: Array) -> Array:
    """The weights for projected columns: `system.solve` unrefined, at an eighth of its cost."""
    fixed = lax.stop_gradient(system)

    def multiply(weights: Array) -> Array:
        free = system.project(weights)
        return system.project(matmul(system.matrix, free)) + (weights - free)

    def solve(_: object, right: Array) -> Array:
        return fixed.weights(right) + (right - fixed.project(right))

    return lax.custom_linear_solve(multiply, columns, solve, symmetric=True)
