"""The uncertainty of a dense fit's predictions, as kriging has it, for a variance of 1."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.library import EitherArray, library_for, matmul
from rbfjax._core.arrays.points import Points, metric_of, stretch
from rbfjax._core.kernels.pairs import kernel_matrix
from rbfjax._core.kernels.polynomial import monomials
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.blocks import CPU_BLOCK, map_blocks
from rbfjax._core.programs.platform import by_platform
from rbfjax._core.systems.bordered import System, reorthonormalizer, size_of
from rbfjax._solve.dense import Factorization

# Every block of queries reads the whole factor, so a CPU's are far larger than its cache.
_LEAST_QUERIES_IN_A_BLOCK = 1024
_JITTER_GROWTH = 16


class _Prediction(NamedTuple):
    """Each is (n, q). The polynomial predicts first; the kernels then take what they can off it."""

    kernels: Array
    shares: Array  # Of each value in the polynomial's prediction.
    missed: Array  # What that leaves of the kernels,
    free: Array  # the same off the polynomials,
    weights: Array  # and the system's solution for that.


def variance(factorization: Factorization, queries: Points) -> Array:
    """At queries (..., d)."""
    setting, predict = factorization.setting, _predictor(factorization)

    def of_block(queries: Points) -> Array:
        kernels, shares, missed, free, weights = predict(queries)
        gain = (shares * (kernels + missed)).sum(0) + (free * weights).sum(0)
        prior = find_kernel(setting.kernel)(jnp.zeros_like(gain))
        return clip_variances(prior - gain, abs(kernels).max(0))

    *batch, dimension = queries.rounded.shape
    if 0 in batch:
        return jnp.zeros(batch, setting.origin.dtype)
    flat = jax.tree.map(lambda part: part.reshape(-1, dimension), queries)
    count = len(factorization.system.matrix)
    on_cpu = partial(map_blocks, of_block, cost=min(count, CPU_BLOCK // _LEAST_QUERIES_IN_A_BLOCK))
    variances = by_platform(flat, cpu=on_cpu, other=partial(map_blocks, of_block, cost=count))
    return variances.reshape(batch)


def covariance(factorization: Factorization, queries: Points) -> tuple[Array, Array]:
    """Between queries (m, d); and the size (m,) of the terms that cancel in each row."""
    setting = factorization.setting
    kernel, metric = find_kernel(setting.kernel), metric_of(setting.scale)
    kernels, shares, missed, free, weights = _predictor(factorization)(queries)
    prior = kernel_matrix(kernel, queries, queries, setting.epsilon, metric)
    matrix = prior - matmul(shares.T, kernels + missed) - matmul(free.T, weights)
    size = lax.stop_gradient(abs(kernels).max(0) + abs(prior.diagonal()))
    is_diagonal = jnp.eye(len(size), dtype=bool)
    diagonal = clip_variances(matrix.diagonal(), size)
    return jnp.where(is_diagonal, diagonal[None], (matrix + matrix.T) / 2), size


def square_root(matrix: Array, size: Array) -> Array:
    """The Cholesky factor of a covariance that may be singular, with the least jitter it takes.

    That is rounding at the `size` (m,) of each row. One that needs far more gives NaN.
    """
    eps, fixed = float(jnp.finfo(matrix.dtype).eps), lax.stop_gradient(matrix)
    jitter = jnp.diag(jnp.where(size > 0, size, 1))

    def factor(matrix: Array, share: Array) -> Array:
        return lax.linalg.cholesky(matrix + share * jitter, symmetrize_input=False)

    def fails(share: Array) -> Array:
        return (share < eps ** (1 / 3)) & ~(factor(fixed, share)[-1, -1] > 0)

    least = jnp.asarray(_JITTER_GROWTH * eps, matrix.dtype)
    # Twice that leaves no pivot so near zero that the derivative would be noise.
    return factor(matrix, 2 * lax.while_loop(fails, lambda share: _JITTER_GROWTH * share, least))


def clip_variances(variances: EitherArray, size: EitherArray) -> EitherArray:
    """Rounding takes a variance just below zero; only a kernel that is no covariance goes far."""
    library, slack = library_for(variances), float(np.finfo(size.dtype).eps) ** (1 / 3) * size
    return library.where(variances < -slack, np.nan, library.maximum(variances, 0))


def _predictor(factorization: Factorization) -> Callable[[Points], _Prediction]:
    setting, system = factorization.setting, factorization.system
    kernel, metric = find_kernel(setting.kernel), metric_of(setting.scale)
    # This changes no number, but keeps the basis orthonormal as autodiff moves the points.
    mend = reorthonormalizer(system.basis)
    system = replace(system, basis=matmul(system.basis, mend))
    change = matmul(factorization.change, mend)
    image = matmul(system.matrix, system.basis)

    def predict(queries: Points) -> _Prediction:
        if setting.points.residue is None:
            queries = Points(queries.summed())
        kernels = kernel_matrix(kernel, setting.points, queries, setting.epsilon, metric)
        kernels = setting.masked(kernels)
        terms = monomials(stretch(queries.minus(setting.origin), metric), setting.degree)
        terms = matmul(terms, change).T
        free = system.project(missed := kernels - matmul(image, terms))
        shares = matmul(system.basis, terms)
        return _Prediction(kernels, shares, missed, free, _solve_free(system, free))

    return predict


def _solve_free(system: System, columns: Array) -> Array:
    """The weights for projected columns: `system.solve` unrefined, at an eighth of its cost."""
    fixed = lax.stop_gradient(system)
    # The polynomials' part is only rounding, which in other units would swamp the weights.
    size = size_of(fixed.matrix)

    def multiply(weights: Array) -> Array:
        free = system.project(weights)
        return system.project(matmul(system.matrix, free)) + (weights - free) * size

    def solve(_: object, right: Array) -> Array:
        return fixed.weights(right) + (right - fixed.project(right)) / size

    return lax.custom_linear_solve(multiply, columns, solve, symmetric=True)
