"""The interpolation system, factorised once for any number of right-hand sides.

    [ K   Q ] [ w ]   [ y ]
    [ Q'  0 ] [ c ] = [ 0 ]

K holds kernel values with smoothing on its diagonal, and Q is an orthonormal basis of the
polynomials. With P = I - Q Q', the weights solve (P K P + gamma Q Q') w = P y. That matrix is
positive definite whenever the kernel is conditionally so, and Cholesky costs half of what LU does.
"""

from dataclasses import dataclass, field
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbfjax._numerics.points import matmul

Way = Literal["cholesky", "lu", "pseudo-inverse"]

_JITTER_GROWTH = 8
_MOST_ATTEMPTS = 6
# Up to here an update by the polynomials is written out, and so fuses into one pass over K.
_MOST_UNROLLED_TERMS = 10


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class System:
    matrix: Array  # K, (n, n)
    basis: Array  # Q, (n, terms), with a zero column for each term that was dropped.
    factors: Any  # Constants to autodiff, which works on the equations instead.
    way: Way = field(metadata={"static": True})

    def solve(self, values: Array) -> tuple[Array, Array]:
        """Weights (n, columns) and coefficients (terms, columns) of the basis, differentiably."""
        right = jnp.pad(values, ((0, self.basis.shape[1]), (0, 0)))
        constant = lax.stop_gradient(self)
        solution = lax.custom_linear_solve(
            self._apply, right, lambda _, right: constant._solve_refined(right), symmetric=True
        )
        return self._split(solution)

    def misfit(self, values: Array, weights: Array, coefficients: Array) -> Array:
        """What a solution leaves of the values, (n, columns): rounding error, if all is well."""
        return values - matmul(self.matrix, weights) - matmul(self.basis, coefficients)

    def solve_projected(self, values: Array) -> Array:
        """(P K P + gamma Q Q')⁻¹ values, straight from the factors."""
        if self.way == "cholesky":
            return jax.scipy.linalg.cho_solve((self.factors, True), values)
        if self.way == "lu":
            return jax.scipy.linalg.lu_solve(self.factors, values)
        vectors, inverses = self.factors
        return matmul(vectors, inverses[:, None] * matmul(vectors.T, values))

    @property
    def dropped(self) -> Array:
        """Which polynomial terms the points leave undetermined, (terms,)."""
        return (self.basis == 0).all(0)

    def _split(self, stacked: Array) -> tuple[Array, Array]:
        return stacked[: len(self.matrix)], stacked[len(self.matrix) :]

    def _apply(self, solution: Array) -> Array:
        weights, coefficients = self._split(solution)
        values = matmul(self.matrix, weights) + matmul(self.basis, coefficients)
        moments = matmul(self.basis.T, weights) + jnp.where(self.dropped[:, None], coefficients, 0)
        return jnp.concatenate([values, moments])

    def _solve_refined(self, right: Array) -> Array:
        """A second pass, on what the first left, takes out most of the jitter and rounding."""
        image = matmul(self.matrix, self.basis)

        def improve(_: int, solution: Array) -> Array:
            return solution + self._solve_once(right - self._apply(solution), image)

        return lax.fori_loop(0, 2, improve, jnp.zeros_like(right))

    def _solve_once(self, right: Array, image: Array) -> Array:
        values, moments = self._split(right)

        def project(columns: Array) -> Array:
            return columns - matmul(self.basis, matmul(self.basis.T, columns))

        free = self.solve_projected(project(values - matmul(image, moments)))
        weights = matmul(self.basis, moments) + project(free)
        coefficients = matmul(self.basis.T, values) - matmul(image.T, weights)
        return jnp.concatenate(
            [weights, coefficients + jnp.where(self.dropped[:, None], moments, 0)]
        )


def factorize(matrix: Array, basis: Array, way: Way) -> System:
    """The system of a symmetric matrix (n, n) and an orthonormal basis (n, terms)."""
    projected, size = _projected(*lax.stop_gradient((matrix, basis)))
    rounding = jnp.finfo(matrix.dtype).eps * size
    factors: Any
    if way == "cholesky":
        factors = _cholesky(projected, rounding)
    elif way == "lu":
        factors = jax.scipy.linalg.lu_factor(projected())
    else:
        values, vectors = jnp.linalg.eigh(projected())
        cutoff = jnp.maximum(jnp.finfo(matrix.dtype).eps * abs(values).max(), rounding)
        factors = vectors, jnp.where(abs(values) > 2 * len(values) ** 0.5 * cutoff, 1 / values, 0)
    return System(matrix, basis, factors, way)


def reorthonormalizer(basis: Array) -> Array:
    """An upper triangle T that makes `basis @ T` orthonormal, and leaves its zero columns zero."""
    lower = jnp.linalg.cholesky(matmul(basis.T, basis) + jnp.diag((basis == 0).all(0)))
    identity = jnp.eye(len(lower), dtype=basis.dtype)
    return jax.scipy.linalg.solve_triangular(lower, identity, lower=True).T


def _projected(matrix: Array, basis: Array) -> tuple[Any, Array]:
    """A function that gives P (K + jitter I) P + gamma Q Q', and the size of K's entries."""
    image = matmul(matrix, basis)
    corner = matmul(basis.T, image)
    size = jnp.maximum(abs(jnp.diagonal(matrix)).max(), abs(matrix[0]).max())
    size = jnp.where(size > 0, size, 1)
    bare = image - matmul(basis, corner + size * jnp.eye(len(corner), dtype=matrix.dtype)) / 2

    def projected(jitter: Array | float = 0.0) -> Array:
        total = matrix + jnp.where(jnp.eye(len(matrix), dtype=bool), jitter, 0)
        # Depending on the jitter also keeps the compiler from storing each update between tries.
        half = bare + jitter / 2 * basis
        if basis.shape[1] > _MOST_UNROLLED_TERMS:
            return total - matmul(basis, half.T) - matmul(half, basis.T)
        for q, h in zip(basis.T, half.T, strict=True):
            total -= q[:, None] * h + h[:, None] * q
        return total

    return projected, size


def _cholesky(projected: Any, rounding: Array) -> Array:
    """Rounding can make a definite matrix slightly indefinite; add the least that mends it."""

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tries = state[0]
        jitter = jnp.where(tries == 0, 0, rounding * _JITTER_GROWTH ** tries.astype(rounding.dtype))
        # The transpose of a symmetric matrix is itself, in the order that LAPACK reads.
        return tries + 1, lax.linalg.cholesky(projected(jitter).T, symmetrize_input=False)

    def failed(state: tuple[Array, Array]) -> Array:
        return (state[0] < _MOST_ATTEMPTS) & ~(state[1][-1, -1] > 0)

    unsolved = jnp.zeros_like(jax.eval_shape(projected))
    return lax.while_loop(failed, attempt, (jnp.zeros((), jnp.int32), unsolved))[1]
