"""The steps that NumPy and JAX spell differently. A failure gives NaN in both."""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rbfjax._core.arrays.library import EitherArray, library_for, matmul

State = TypeVar("State")
_Linear = Callable[[EitherArray], EitherArray]
_LEAST_THREADED = 2**13  # Multiplications in a product.


def product(left: EitherArray, right: EitherArray) -> EitherArray:
    """A matrix product, on the host by the BLAS that factorises: SciPy's threads fight NumPy's."""
    is_plain = library_for(left, right) is np and left.ndim == right.ndim == 2
    if not is_plain or left.size * right.shape[1] < _LEAST_THREADED or left.dtype != right.dtype:
        return matmul(left, right)
    from scipy.linalg.blas import get_blas_funcs

    # BLAS reads columns first, so it takes the transposes without a copy.
    return get_blas_funcs("gemm", (left,))(1.0, right.T, left.T).T


def shifted(matrix: EitherArray, shift: EitherArray) -> EitherArray:
    """With a number added to the diagonal. The matrix may be overwritten."""
    if library_for(matrix, shift) is jnp:
        return matrix + jnp.where(jnp.eye(len(matrix), dtype=bool), shift, 0)
    np.einsum("ii->i", matrix)[:] += shift
    return matrix


def cholesky(matrix: EitherArray) -> EitherArray:
    """The lower factor. The transpose of a symmetric matrix is itself, in LAPACK's order."""
    if library_for(matrix) is jnp:
        return lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    lower, failure = _lapack().dpotrf(matrix.T, lower=True, overwrite_a=True)
    return np.full_like(lower, np.nan) if failure else lower


def solve_cholesky(lower: EitherArray, right: EitherArray) -> EitherArray:
    if library_for(lower, right) is jnp:
        return jax.scipy.linalg.cho_solve((lower, True), right)
    return _lapack().dpotrs(lower, right, lower=True)[0]


def lu(matrix: EitherArray) -> tuple[EitherArray, EitherArray]:
    """The factors and pivots of a symmetric matrix, which may be overwritten."""
    if library_for(matrix) is jnp:
        return jax.scipy.linalg.lu_factor(matrix)
    return _lapack().dgetrf(matrix.T, overwrite_a=True)[:2]


def solve_lu(factors: tuple[EitherArray, EitherArray], right: EitherArray) -> EitherArray:
    if library_for(*factors, right) is jnp:
        return jax.scipy.linalg.lu_solve(factors, right)
    return _lapack().dgetrs(*factors, right)[0]


def solve_implicitly(
    apply: _Linear, right: EitherArray, solve: _Linear, like: EitherArray
) -> EitherArray:
    """`solve(right)` for a symmetric `apply`, whose equations give JAX the derivatives."""
    if library_for(right, like) is np:
        return solve(right)
    return lax.custom_linear_solve(apply, jnp.asarray(right), lambda _, b: solve(b), symmetric=True)


def repeated(step: _Linear, start: EitherArray, times: int) -> EitherArray:
    if library_for(start) is jnp:
        return lax.fori_loop(0, times, lambda _, state: step(state), start)
    return start if times == 0 else repeated(step, step(start), times - 1)


def while_loop(
    goes_on: Callable[[State], EitherArray], step: Callable[[State], State], state: State
) -> State:
    if library_for(*jax.tree.leaves(state)) is jnp:
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def _lapack() -> ModuleType:
    from scipy.linalg import lapack

    return lapack
