"""Scores for any amount of smoothing, from one eigendecomposition.

Off the polynomials the system is V diag(values + smoothing) V', so smoothing only shifts the
eigenvalues. With H its inverse and w = H y, the fit without some rows S misses them by
(H[S, S])⁻¹ w[S], and the likelihood needs only y'w and the determinant.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._fitting.exact import Setting
from rbfjax._kernels.pairs import kernel_matrix
from rbfjax._kernels.radial import find_kernel
from rbfjax._kernels.system import reorthonormalizer
from rbfjax._numerics.points import matmul, metric_of

# Float64 could go further, but beyond this the weights have few digits left.
_WORST_CONDITION = 1e13
# Rounding in a sum of weighted kernels may reach this share of what a fit is allowed to miss by.
_SHARE_OF_TOLERANCE = 0.1


class Spectrum(NamedTuple):
    """One for each subset of the points, on a leading axis that the shapes here leave out."""

    values: Array  # (n,): the eigenvalues over `size`, and infinity for each polynomial.
    vectors: Array  # (n, n)
    components: Array  # (n, columns): the data along each vector.
    trust: Array  # (n,): the square root of how many rows of the data each point stands for.
    size: Array  # The largest entry of the matrix.


class Scores(NamedTuple):
    """One of each for each amount of smoothing."""

    error: Array  # In the units of the values.
    noise: Array  # Above 1, the weights are so large that rounding shows in the fit.
    freedom: Array  # The effective number of parameters in a subset, without the polynomial.


@jax.jit
def weighted_bases(settings: Setting, trust: Array) -> Array:
    """Orthonormal bases (b, n, terms) of the polynomials times `trust`, lowest degree first."""

    def of_one(setting: Setting, trust: Array) -> Array:
        basis = trust[:, None] * setting.polynomial_basis()[0]
        return matmul(basis, reorthonormalizer(basis))

    return lax.map(lambda subset: of_one(*subset), (settings, trust))


def decompose(settings: Setting, bases: Any, columns: Any, trust: Any) -> Spectrum:
    """For a batch of settings, with their `weighted_bases` and values (b, n, columns)."""
    # Compiled apart, the costly second step serves every kernel.
    return _decompose(_matrices(settings), bases, columns, trust)


@jax.jit
def _matrices(settings: Setting) -> Array:
    def of_one(setting: Setting) -> Array:
        kernel, points = find_kernel(setting.kernel), setting.points
        matrix = kernel_matrix(kernel, points, points, setting.epsilon, metric_of(setting.scale))
        return matrix + jnp.diag(setting.smoothing)

    return jax.vmap(of_one)(settings)


@jax.jit
def _decompose(*batches: Array) -> Spectrum:
    return lax.map(lambda subset: _decompose_one(*subset), batches)


def _decompose_one(matrix: Array, basis: Array, columns: Array, trust: Array) -> Spectrum:
    # A mean of several rows takes less smoothing; this scaling makes it the same for all again.
    matrix = trust[:, None] * matrix * trust

    def project(array: Array) -> Array:
        return array - matmul(basis, matmul(basis.T, array))

    size = jnp.maximum(abs(matrix).max(), jnp.finfo(matrix.dtype).tiny)
    projected = project(project(matrix / size).T)
    # Lifted above all the others, the polynomials' vectors cannot mix with any.
    lift = 1 + 2 * jnp.linalg.norm(projected)
    values, vectors = jnp.linalg.eigh(projected + lift * matmul(basis, basis.T))
    components = matmul(vectors.T, project(trust[:, None] * columns))
    return Spectrum(
        jnp.where(values > 0.75 * lift, jnp.inf, values), vectors, components, trust, size
    )


@partial(jax.jit, static_argnames="likelihood")
def sweep(spectrum: Spectrum, smoothings: Array, folds: Any, likelihood: bool) -> Scores:
    """Score by likelihood, by `folds` (rows, padded with -1), or else by leaving one out."""
    is_free = jnp.isfinite(spectrum.values)
    count, width = spectrum.components.shape[1:]
    eps = jnp.finfo(smoothings.dtype).eps
    blur = eps * count**0.5 / 2

    # Axes run (subset, eigenvalue, smoothing), and sizes are those of each subset's own matrix.
    shifted = spectrum.values[..., None] + smoothings / spectrum.size[:, None, None]
    inverses = 1 / jnp.where(abs(shifted) < blur, blur, shifted)
    power = (spectrum.components**2).sum(-1, keepdims=True)

    if likelihood:
        sizes = spectrum.size[:, None, None] / spectrum.size.max()
        precisions = abs(inverses) / sizes
        variance = (power * precisions).sum((0, 1)) / (is_free.sum() * width)
        logs = jnp.log(jnp.where(is_free[..., None], precisions, 1))
        squares = variance * jnp.exp(-logs.sum((0, 1)) / is_free.sum())
    elif folds is None:
        squares = jax.vmap(_leave_one_out)(spectrum, inverses).mean(0)
    else:
        squares = jax.vmap(partial(_leave_folds_out, folds))(spectrum, inverses).mean(0)

    # A fit's tolerance follows the range of the values, which is about four times their RMS.
    spread = 4 * jnp.sqrt(power.mean()) + jnp.finfo(smoothings.dtype).tiny
    rounding = eps * jnp.sqrt((power * inverses**2).sum(1)).max(0)
    return Scores(
        error=jnp.sqrt(squares),
        noise=rounding / (_SHARE_OF_TOLERANCE * eps ** (1 / 3) * spread),
        freedom=(jnp.where(is_free, spectrum.values, 0)[..., None] * inverses).sum(1).mean(0),
    )


def weakness(spectrum: Spectrum, smoothings: np.ndarray, share: float = 0.0) -> np.ndarray:
    """Above 1 where more than this share of the eigenvalues are too near rounding to trust."""
    values, size = np.asarray(spectrum.values), np.asarray(spectrum.size, float)
    count, eps = values.shape[1], np.finfo(values.dtype).eps
    largest = abs(values).max(1, where=np.isfinite(values), initial=0)
    floor = np.maximum(eps * (2 * count**0.5 + largest), count / _WORST_CONDITION)
    shifted = np.sort(abs(values[..., None] + smoothings / size[:, None, None]), axis=1)
    return (floor[:, None] / np.maximum(shifted[:, int(share * count)], 1e-30)).max(0)


def _leave_one_out(spectrum: Spectrum, inverses: Array) -> Array:
    vectors, squared = spectrum.vectors, spectrum.vectors**2
    diagonal = matmul(squared, inverses) * spectrum.trust[:, None]
    # Without a point that alone settles a term of the polynomial there is no fit to speak of.
    is_spare = matmul(squared, jnp.isfinite(spectrum.values).astype(squared.dtype)) > 1e-5

    def of_column(components: Array) -> Array:
        residuals = matmul(vectors, components[:, None] * inverses) / diagonal
        return jnp.mean(residuals**2, axis=0, where=is_spare[:, None])

    return lax.map(of_column, spectrum.components.T).mean(0)


def _leave_folds_out(folds: Array, spectrum: Spectrum, inverses: Array) -> Array:
    def of_fold(inverses: Array, rows: Array) -> Array:
        is_padding = rows < 0
        vectors = jnp.where(is_padding[:, None], 0, spectrum.vectors[rows])
        block = matmul(vectors * inverses, vectors.T) + jnp.diag(is_padding)
        residuals = jnp.linalg.solve(block, matmul(vectors * inverses, spectrum.components))
        return ((residuals / spectrum.trust[rows, None]) ** 2).mean(1).sum()

    totals = lax.map(lambda each: lax.map(partial(of_fold, each), folds).sum(), inverses.T)
    return totals / (folds >= 0).sum()
