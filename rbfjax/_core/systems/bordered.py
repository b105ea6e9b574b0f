"""The interpolation system, factorised once for any number of right-hand sides.

    [ K   Q ] [ w ]   [ y ]
    [ Q'  0 ] [ c ] = [ 0 ]

K holds kernel values with smoothing on its diagonal, and Q is an orthonormal basis of the
polynomials. With P = I - Q Q', the weights solve (P K P + lift Q Q') w = P y. That matrix is
positive definite whenever the kernel is conditionally so, and Cholesky costs half of what LU does.
LU works on the bordered matrix itself. It takes any kernel, and keeps the small entries between a
cluster's points apart from the large ones, which projecting would mix.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbfjax._core.arrays.library import EitherArray, constant, library_for, with_rank
from rbfjax._core.arrays.rows import pad_rows
from rbfjax._core.systems import algebra
from rbfjax._core.systems.algebra import product

Way = Literal["cholesky", "lu", "pseudo-inverse"]

_JITTER_GROWTH = 8
_MOST_ATTEMPTS = 6
# Up to here an update by the polynomials is written out, and so fuses into one pass over K.
_MOST_UNROLLED_TERMS = 10


def bordered(kernels: EitherArray, terms: EitherArray, corner: EitherArray) -> EitherArray:
    """The whole matrices, from K (..., n, n), Q (..., n, m) and the corner's diagonal (..., m)."""
    library = library_for(kernels, terms, corner)
    identity = with_rank(np.eye(terms.shape[-1], dtype=kernels.dtype), kernels.ndim)
    rows = [kernels, terms], [terms.mT, corner.astype(kernels.dtype)[..., None] * identity]
    return library.concatenate([library.concatenate(row, -1) for row in rows], -2)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class System:
    matrix: EitherArray  # K, (n, n)
    basis: EitherArray  # Q, (n, terms), with a zero column for each term that was dropped.
    factors: Any  # Constants to autodiff, which works on the equations instead.
    way: Way = field(metadata={"static": True})

    def solve(self, values: EitherArray) -> tuple[EitherArray, EitherArray]:
        """Weights (n, columns) and coefficients (terms, columns) of the basis, differentiably."""
        right = pad_rows(values, sum(self.basis.shape), "constant")
        fixed = jax.tree.map(constant, self)
        return self._split(
            algebra.solve_implicitly(self._apply, right, fixed._solve_refined, self.matrix)
        )

    def weights(self, values: EitherArray) -> EitherArray:
        """The weights alone, straight from the factors: neither refined nor differentiable."""
        if self.way == "lu":
            right = pad_rows(values, sum(self.basis.shape), "constant")
            return self._split(algebra.solve_lu(self.factors, right))[0]
        free = self.project(values)
        if self.way == "cholesky":
            return self.project(algebra.solve_cholesky(self.factors, free))
        vectors, inverses = self.factors
        return self.project(product(vectors, inverses[:, None] * product(vectors.T, free)))

    def shares(self, kernels: EitherArray, terms: EitherArray) -> EitherArray:
        """Each value's share (n, q) in the fit at places that have these kernels and terms."""
        right = library_for(kernels, terms).concatenate([kernels, terms])
        return self._split(self._solve_once(right, product(self.matrix, self.basis)))[0]

    def misfit(self, values: Array, weights: Array, coefficients: Array) -> EitherArray:
        """What a solution leaves of the values, (n, columns): rounding error, if all is well."""
        return values - product(self.matrix, weights) - product(self.basis, coefficients)

    def project(self, columns: EitherArray) -> EitherArray:
        return project(self.basis, columns)

    @property
    def dropped(self) -> EitherArray:
        return dropped_terms(self.basis)

    @property
    def log_determinant(self) -> EitherArray:
        """log |det Z' K Z|, where Z completes the basis. It is a constant to autodiff."""
        library = library_for(self.matrix)
        if self.way == "lu":
            return library.log(abs(self.factors[0].diagonal())).sum()
        if self.way == "cholesky":
            total = 2 * library.log(self.factors.diagonal()).sum()
        else:
            total = -library.log(abs(self.factors[1])).sum()
        lift = library.log(size_of(constant(self.matrix)))
        return total - library.where(self.dropped, 0, lift).sum()

    def _split(self, stacked: EitherArray) -> tuple[EitherArray, EitherArray]:
        return stacked[: len(self.matrix)], stacked[len(self.matrix) :]

    def _apply(self, solution: EitherArray) -> EitherArray:
        return apply_bordered(lambda weights: product(self.matrix, weights), self.basis, solution)

    def _solve_refined(self, right: EitherArray) -> EitherArray:
        """A second pass, on what the first left, takes out most of the jitter and rounding."""
        image = product(self.matrix, self.basis)

        def improve(solution: EitherArray) -> EitherArray:
            return solution + self._solve_once(right - self._apply(solution), image)

        return algebra.repeated(improve, library_for(right, image).zeros_like(right), times=2)

    def _solve_once(self, right: EitherArray, image: EitherArray) -> EitherArray:
        if self.way == "lu":
            return algebra.solve_lu(self.factors, right)
        (values, moments), library = self._split(right), library_for(right, image)
        weights = product(self.basis, moments) + self.weights(values - product(image, moments))
        coefficients = product(self.basis.T, values) - product(image.T, weights)
        spare = library.where(self.dropped[:, None], moments, 0)
        return library.concatenate([weights, coefficients + spare])


def factorized(matrix: EitherArray, basis: EitherArray, way: Way) -> System:
    """The system of a symmetric matrix (n, n) and an orthonormal basis (n, terms)."""
    kernels, terms, library = constant(matrix), constant(basis), library_for(matrix, basis)
    if way == "lu":
        factors = algebra.lu(bordered(kernels, terms, dropped_terms(terms)))
        return System(matrix, basis, factors, way)
    eps, size = float(np.finfo(matrix.dtype).eps), size_of(kernels)
    jittered = projected(kernels, terms, size)
    if way == "cholesky":
        return System(matrix, basis, _cholesky(jittered, eps * size, kernels), way)
    values, vectors = library.linalg.eigh(jittered(0.0))
    cutoff = 2 * len(values) ** 0.5 * eps * library.maximum(abs(values).max(), size)
    return System(matrix, basis, (vectors, library.where(abs(values) > cutoff, 1 / values, 0)), way)


def apply_bordered(
    multiply: Callable[[EitherArray], EitherArray], basis: EitherArray, solution: EitherArray
) -> EitherArray:
    """The whole matrix times stacked weights and coefficients, with K as a function."""
    library, count = library_for(solution, basis), len(basis)
    weights, coefficients = solution[:count], solution[count:]
    spare = library.where(dropped_terms(basis)[:, None], coefficients, 0)
    values = multiply(weights) + product(basis, coefficients)
    return library.concatenate([values, product(basis.T, weights) + spare])


def dropped_terms(basis: EitherArray) -> EitherArray:
    """Which polynomial terms the points leave undetermined, (terms,)."""
    return (basis == 0).all(0)


def project(basis: EitherArray, columns: EitherArray) -> EitherArray:
    """What is left of columns (n, k) once their polynomials are taken out."""
    return columns - product(basis, product(basis.T, columns)) if basis.size else columns


def projected(
    matrix: EitherArray, basis: EitherArray, lift: EitherArray
) -> Callable[[EitherArray], EitherArray]:
    """A function from a jitter to P (K + jitter I) P + lift Q Q'."""
    library, image = library_for(matrix, basis), product(matrix, basis)
    corner = product(basis.T, image) + lift * np.eye(basis.shape[1], dtype=matrix.dtype)
    bare = image - product(basis, corner) / 2

    def with_jitter(jitter: EitherArray) -> EitherArray:
        # Depending on the jitter also keeps the compiler from storing each update between tries.
        half = bare + jitter / 2 * basis
        if library is np or basis.shape[1] > _MOST_UNROLLED_TERMS:
            total = product(-library.hstack([basis, half]), library.hstack([half, basis]).T)
            total += matrix
        else:
            total = matrix
            for q, h in zip(basis.T, half.T, strict=True):
                total -= q[:, None] * h + h[:, None] * q
        return algebra.shifted(total, jitter)

    return with_jitter


def reorthonormalizer(basis: Array) -> Array:
    """An upper triangle T that makes `basis @ T` orthonormal, and leaves its zero columns zero."""
    lower = jnp.linalg.cholesky(product(basis.T, basis) + jnp.diag(dropped_terms(basis)))
    identity = jnp.eye(len(lower), dtype=basis.dtype)
    return jax.scipy.linalg.solve_triangular(lower, identity, lower=True).T


def size_of(matrix: EitherArray) -> EitherArray:
    library = library_for(matrix)
    size = library.maximum(abs(matrix.diagonal()).max(), abs(matrix[0]).max())
    return library.where(size > 0, size, 1)


def _cholesky(
    jittered: Callable[[EitherArray], EitherArray], rounding: EitherArray, like: EitherArray
) -> EitherArray:
    """Rounding can make a definite matrix slightly indefinite; add the least that mends it."""
    library = library_for(like, rounding)

    def attempt(state: tuple[EitherArray, EitherArray]) -> tuple[EitherArray, EitherArray]:
        jitter = library.where(state[0] == 0, 0, rounding * _JITTER_GROWTH ** state[0])
        return state[0] + 1, algebra.cholesky(jittered(jitter))

    def failed(state: tuple[EitherArray, EitherArray]) -> EitherArray:
        return (state[0] < _MOST_ATTEMPTS) & ~(state[1][-1, -1] > 0)

    zero = library.zeros((), like.dtype)
    return algebra.while_loop(failed, attempt, (zero, library.broadcast_to(zero, like.shape)))[1]
