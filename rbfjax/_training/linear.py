"""Weights and polynomial, on which the model depends linearly, by least squares."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.library import matmul
from rbfjax._core.arrays.points import Points
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._solve.least_squares import reduce_rows
from rbfjax._training.frame import Frame, Parameters, basis_functions, tail_values
from rbfjax._training.samples import Samples

LINEAR = ("weights", "polynomial")
_DAMPING = (1e-7, 1e-8)


def count_unknowns(parameters: Parameters) -> int:
    """The linear parameters of one column."""
    return sum(len(parameters[name]) for name in LINEAR if name in parameters)


def root_importance(samples: Samples) -> Array:
    """What each row (n,) of a least-squares system is multiplied by."""
    if samples.importance is None:
        return jnp.ones(samples.size, samples.points.rounded.dtype)
    return jnp.sqrt(samples.importance)


def least_damping(frame: Frame, samples: Samples, shares: tuple[float, float]) -> Array:
    """The root of a ridge: a share of the matrix's size, one for float32 and one for float64.

    Without it, wide kernels take weights of a million for a gain too small to see, and the model
    swings between the samples and drowns in rounding.
    """
    share = shares[1] if frame.unit.dtype == jnp.float64 else shares[0]
    return share * samples.size**0.5 * jnp.maximum(frame.overlap, 1)


def linear_system(
    frame: Frame, parameters: Parameters, points: Points, values: Array
) -> tuple[Array, Array]:
    """The matrix (n, unknowns), and the values (n, columns) less all that is frozen, in units."""
    model = frame.model(parameters)
    basis = basis_functions(model, points)
    blocks = [basis[:, :0]]
    if "weights" in parameters:
        blocks.append(basis / frame.peak)
    else:
        values -= matmul(basis, to_columns(model.weights))
    if "polynomial" in parameters:
        blocks.append(frame.terms(points))
        values -= frame.level[None]
    else:
        values -= tail_values(model, points)
    return jnp.concatenate(blocks, axis=1), values / frame.unit


def with_solution(parameters: Parameters, solution: Array) -> Parameters:
    solved, first = dict(parameters), 0
    for name in LINEAR:
        if name in parameters:
            solved[name] = solution[first : first + len(parameters[name])]
            first += len(parameters[name])
    return solved


@tuned_jit()
def solve_linear(
    frame: Frame, parameters: Parameters, samples: Samples, ridge: Array
) -> Parameters:
    """The best linear parameters for these centres and widths, a block of rows at a time."""

    def design(rows: tuple[Points, Array], trust: Array) -> tuple[Array, Array]:
        matrix, targets = linear_system(frame, parameters, *rows)
        return trust[:, None] * matrix, trust[:, None] * targets

    rows = (samples.points, to_columns(samples.values))
    size = count_unknowns(parameters)
    ridges = jnp.full(size, jnp.maximum(ridge, least_damping(frame, samples, _DAMPING) ** 2))
    triangle = reduce_rows(design, rows, root_importance(samples), ridges)
    return with_solution(parameters, solve_triangular(triangle[:, :size], triangle[:, size:]))
