"""A bordered system's inverse, and its determinant, whose derivative is that inverse."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbfjax._core.arrays.library import matmul
from rbfjax._core.systems.bordered import System, projected

_MOST_ROWS_INVERTED_AT_ONCE = 256


@jax.custom_jvp
def inverse_of(system: System) -> tuple[Array, Array]:
    """What `system.solve` gives for the identity, at a small share of its cost."""
    basis = system.basis
    if system.way != "cholesky":
        return _solve_for_all(system)
    weights = projected(_from_factor(system.factors), basis, 0.0)(0.0)
    return weights, basis.T - matmul(matmul(system.matrix, basis).T, weights)


@inverse_of.defjvp
def _inverse_jvp(primals: tuple[System], tangents: tuple[System]) -> Any:
    return jax.jvp(_solve_for_all, primals, tangents)


@jax.custom_jvp
def log_determinant(system: System) -> Array:
    """Of the whole bordered matrix, in size. It is differentiable, as the system's own is not."""
    return system.log_determinant


@log_determinant.defjvp
def _log_determinant_jvp(primals: tuple[System], tangents: tuple[System]) -> tuple[Array, Array]:
    (system,), (step,) = primals, tangents
    weights, coefficients = inverse_of(system)
    slope = (weights * step.matrix).sum() + 2 * (coefficients.T * step.basis).sum()
    return log_determinant(system), slope


def invert_triangle(lower: Array) -> Array:
    """By halves, which skips the zeros that one solve against the identity would work through."""
    count = len(lower)
    if count <= 2 * _MOST_ROWS_INVERTED_AT_ONCE or count > 16 * _MOST_ROWS_INVERTED_AT_ONCE:
        identity = jnp.eye(count, dtype=lower.dtype)
        return jax.scipy.linalg.solve_triangular(lower, identity, lower=True)
    half = count // 2
    first, last = invert_triangle(lower[:half, :half]), invert_triangle(lower[half:, half:])
    corner = -matmul(last, matmul(lower[half:, :half], first))
    return jnp.block([[first, jnp.zeros_like(corner.T)], [corner, last]])


def _solve_for_all(system: System) -> tuple[Array, Array]:
    return system.solve(jnp.eye(len(system.basis), dtype=system.basis.dtype))


def _from_factor(lower: Array, halvings: int = 2) -> Array:
    """The inverse of L L', by halves: the last block of L factorises a Schur complement."""
    if len(lower) <= _MOST_ROWS_INVERTED_AT_ONCE or not halvings:
        inverse = invert_triangle(lower)
        return matmul(inverse.T, inverse)
    half = len(lower) // 2
    first, last = (
        _from_factor(block, halvings - 1) for block in (lower[:half, :half], lower[half:, half:])
    )
    shares = lax.linalg.triangular_solve(lower[:half, :half], lower[half:, :half], lower=True)
    corner = -matmul(last, shares)
    return jnp.block([[first - matmul(shares.T, corner), corner.T], [corner, last]])
