"""Weights and polynomial, on which the model depends linearly, by least squares."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.library import matmul
from rbfjax._core.arrays.points import Points
from rbfjax._core.kernels.near import can_skip
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._core.programs.tracing import is_transforming
from rbfjax._eager.host.sparse import Rows, bumps_on_host, is_sparse, solve_sparse
from rbfjax._solve.least_squares import reduce_rows
from rbfjax._training.frame import (
    Frame,
    Parameters,
    basis_functions,
    model_of,
    tail_values,
)
from rbfjax._training.samples import Samples

LINEAR = ("weights", "polynomial")
_DAMPING = (1e-7, 1e-8)
# A factorisation's work is its rows times its columns squared. These are the most that may go on
# the solve that ends a minibatch run, and on one that is the whole run; and likewise the most steps
# of conjugate gradients.
_FINAL_WORK, _SOLE_WORK = 1e10, 2e12
_FINAL_STEPS, _SOLE_STEPS = 40, 1000
_MOST_UNKNOWNS = 4096

# From the parameters, the samples and a ridge, to the parameters with their linear part solved for.
Solver = Callable[[Frame, Parameters, Samples, Any], Parameters]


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
    terms, values = _beyond_kernels(frame, parameters, points, values)
    if "weights" in parameters:
        return jnp.concatenate([basis / frame.peak, terms], axis=1), values / frame.unit
    return terms, (values - matmul(basis, to_columns(model.weights))) / frame.unit


def _beyond_kernels(
    frame: Frame, parameters: Parameters, points: Points, values: Array
) -> tuple[Array, Array]:
    """The polynomial's columns of the matrix, and the values less what is frozen of it."""
    if "polynomial" in parameters:
        return frame.terms(points), values - frame.level[None]
    return values[:, :0], values - tail_values(frame.anchor, points)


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


def choose_solver(
    frame: Frame, parameters: Parameters, samples: Samples, *, is_sole: bool
) -> Solver | None:
    """How to find the best linear parameters, if that is worth its time."""
    size = count_unknowns(parameters)
    work = samples.size * size**2
    if work > _FINAL_WORK and _can_solve_sparsely(frame, parameters, samples):
        return partial(_solve_sparsely, steps=_SOLE_STEPS if is_sole else _FINAL_STEPS)
    is_worthwhile = 0 < size <= _MOST_UNKNOWNS and work <= (_SOLE_WORK if is_sole else _FINAL_WORK)
    return solve_linear if is_worthwhile else None


def _can_solve_sparsely(frame: Frame, parameters: Parameters, samples: Samples) -> bool:
    kernel = find_kernel(frame.anchor.kernel)
    if "weights" not in parameters or not can_skip(kernel, frame.anchor.dimension):
        return False
    if is_transforming():
        return False
    bumps = bumps_on_host(model_of(frame, parameters))
    return is_sparse(kernel, bumps, samples.points.joined(), _depth(frame))


def _solve_sparsely(
    frame: Frame, parameters: Parameters, samples: Samples, ridge: float, steps: int
) -> Parameters:
    """As `solve_linear`, for many narrow kernels, by at most so many steps from these weights."""
    model, peak = model_of(frame, parameters), float(frame.peak)
    points = samples.points if model.residue is not None else Points(samples.points.rounded)
    terms, values, trust, least = _rest_of_system(frame, parameters, samples)
    found = solve_sparse(
        find_kernel(model.kernel),
        bumps_on_host(model),
        Rows(points.joined(), *(np.asarray(part, float) for part in (terms, values, trust))),
        max(float(ridge), float(least) ** 2) * peak**2,
        depth=_depth(frame),
        steps=steps,
        start=np.asarray(parameters["weights"], float) / peak,
    )
    solution = np.vstack([found.weights * peak, found.coefficients]).astype(values.dtype)
    return with_solution(parameters, jnp.asarray(solution))


@tuned_jit(work="solves")
def _rest_of_system(frame: Frame, parameters: Parameters, samples: Samples) -> tuple[Array, ...]:
    terms, values = _beyond_kernels(frame, parameters, samples.points, to_columns(samples.values))
    return (
        terms,
        values / frame.unit,
        root_importance(samples),
        least_damping(frame, samples, _DAMPING),
    )


def _depth(frame: Frame) -> float:
    return -float(np.log(np.finfo(frame.unit.dtype).eps))
