"""The global solve without its matrix: conjugate gradients on the kernel sums."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from rbfjax._fitting.exact import Setting, tolerance
from rbfjax._fitting.problem import Problem
from rbfjax._host.progress import part
from rbfjax._kernels.cardinal import Preconditioner
from rbfjax._kernels.radial import find_kernel
from rbfjax._kernels.symmetric import symmetric_sums
from rbfjax._models.dense import Dense
from rbfjax._models.status import Status
from rbfjax._numerics.arrays import in_precision
from rbfjax._numerics.columns import to_columns
from rbfjax._numerics.compile import is_transforming, tuned_jit
from rbfjax._numerics.krylov import conjugate_gradients
from rbfjax._numerics.points import matmul, metric_of, stretch
from rbfjax._numerics.rows import pad_rows
from rbfjax._numerics.sharding import count_devices

# On one device. Time grows as n², and on two cores this many take over half an hour.
_MOST_POINTS_ON_A_CPU = 200_000
_MOST_POINTS_ON_AN_ACCELERATOR = 1_000_000
# The solve goes on to this share of the misfit that would be accepted: in float64, 1e-7 of y.
_AIM = 1 / 64
_SHARE_OF_PREPARING = 0.1


def why_not_iterative(problem: Problem) -> str | None:
    """What stands in the way of an iterative fit, if anything."""
    kernel, (count, dimension) = find_kernel(problem.kernel), problem.x.shape
    if dimension > kernel.most_dimensions:
        return f"{problem.kernel} is definite only in up to {kernel.most_dimensions} dimensions"
    if kernel.least_degree is not None and problem.degree < kernel.least_degree:
        return f"{problem.kernel} is definite only from degree {kernel.least_degree} up"
    is_cpu = jax.default_backend() == "cpu"
    most = _MOST_POINTS_ON_A_CPU if is_cpu else _MOST_POINTS_ON_AN_ACCELERATOR
    if count > (most := int(most * math.sqrt(count_devices()))):
        return f"its time grows as n², so its limit here is {most:,} points, and x has {count:,}"
    return None


def fit_iterative(problem: Problem, epsilon: ArrayLike) -> Dense:
    """The model that `fit_exact` gives, for distinct points, where `why_not_iterative` allows."""
    values = in_precision(problem.y, problem.dtype)
    setting, columns = Setting.of(problem, epsilon), to_columns(values)
    with part(0, _SHARE_OF_PREPARING):
        equations, change = _equations(setting)
        solver = _Solver.of(lax.stop_gradient(equations) if is_transforming() else equations)
    right = pad_rows(columns, len(columns) + len(change), "constant")
    with part(_SHARE_OF_PREPARING, 1):
        if not is_transforming():
            if callable(problem.kernel) and not solver.preconditioner.is_definite:
                raise ValueError(
                    f"kernel is not positive definite at degree {problem.degree}, as the iterative "
                    "fit needs; change its sign, raise degree, or use method='dense' or centers="
                )
            return _model(equations, change, values, *solver.solve(right))
        solution = lax.custom_linear_solve(
            equations.apply, jnp.asarray(right), solver.solve_or_nan, symmetric=True
        )
        return _model(equations, change, values, solution, jnp.isfinite(solution).all())


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Equations:
    """Those of `System`, with K as a function."""

    setting: Setting
    basis: Array
    # What rounding may take from K's least eigenvalues. The steps add it to the diagonal, since
    # they stall on a matrix that is not quite definite; the verdict and the derivatives do not.
    jitter: Array

    def split(self, stacked: Array) -> tuple[Array, Array]:
        """Weights and coefficients from a solution, or values and moments from a right side."""
        return stacked[: len(self.basis)], stacked[len(self.basis) :]

    def apply(self, solution: Array) -> Array:
        weights, coefficients = self.split(solution)
        sums = _kernel_times(self.setting, weights) + self.smoothed(weights)
        moments = matmul(self.basis.T, weights) + jnp.where(self.dropped[:, None], coefficients, 0)
        return jnp.concatenate([sums + matmul(self.basis, coefficients), moments])

    def smoothed(self, weights: Array) -> Array:
        return self.setting.smoothing.reshape(-1, 1) * weights

    def project(self, columns: Array) -> Array:
        return columns - matmul(self.basis, matmul(self.basis.T, columns))

    @property
    def dropped(self) -> Array:
        return (self.basis == 0).all(0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Solver:
    equations: _Equations
    image: Array  # K Q, without the smoothing.
    preconditioner: Preconditioner

    @classmethod
    def of(cls, equations: _Equations) -> "_Solver":
        setting, basis = equations.setting, equations.basis
        image = _kernel_times(setting, basis) if basis.size else basis
        kernel, metric = find_kernel(setting.kernel), metric_of(setting.scale)
        smoothing = setting.smoothing + equations.jitter
        preconditioner = Preconditioner.of(
            kernel, setting.points, setting.epsilon, metric, smoothing, basis, image
        )
        return cls(equations, image, preconditioner)

    def solve(self, right: Array) -> tuple[Array, Array]:
        """The weights and coefficients, and whether they meet the equations."""
        setting = self.equations.setting

        def multiply(weights: Array) -> Array:
            return _projected(self.equations, weights, _kernel_times(setting, weights))

        goal = _goal(self, right)
        free = conjugate_gradients(
            multiply, self.preconditioner, goal.right, goal.aim, goal.acceptable
        )
        # The steps' own record of the residual drifts, so the verdict takes a fresh sum.
        return _solution(self.equations, goal, free, _kernel_times(setting, free))

    def solve_or_nan(self, _: object, right: Array) -> Array:
        """Derivatives are solves too, and have no status but NaN."""
        solution, has_converged = self.solve(right)
        return jnp.where(has_converged, solution, jnp.nan)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Goal:
    """What the weights that are free of the polynomials must fit."""

    right: Array  # (n, columns)
    aim: Array  # (columns,)
    acceptable: Array  # (columns,)
    unit: Array  # (1, columns): the three above are in it, so that no square overflows.
    moments: Array  # (terms, columns), as is the next.
    trend: Array


@tuned_jit(work="solves")
def _equations(setting: Setting) -> tuple[_Equations, Array]:
    basis, change = setting.polynomial_basis()
    kernel, points = find_kernel(setting.kernel), setting.points
    offsets = stretch(points.minus(points.at(slice(None, None, -1))), metric_of(setting.scale))
    squares = jnp.pad((offsets * offsets).sum(1), (0, 1))
    typical_row = jnp.finfo(basis.dtype).eps * kernel(setting.epsilon**2 * squares)
    return _Equations(setting, basis, jnp.linalg.norm(lax.stop_gradient(typical_row))), change


@tuned_jit()
def _kernel_times(setting: Setting, weights: Array) -> Array:
    kernel, metric = find_kernel(setting.kernel), metric_of(setting.scale)
    return symmetric_sums(kernel, setting.points, setting.epsilon, weights, metric)


@tuned_jit(work="solves")
def _projected(equations: _Equations, weights: Array, sums: Array) -> Array:
    return equations.project(sums + equations.smoothed(weights) + equations.jitter * weights)


@tuned_jit(work="solves")
def _goal(solver: _Solver, stacked: Array) -> _Goal:
    equations, basis = solver.equations, solver.equations.basis
    values, moments = equations.split(stacked)
    left = values - matmul(solver.image + equations.smoothed(basis), moments)
    unit = abs(left).max(0, keepdims=True)
    unit = jnp.where(unit > 0, unit, 1)
    left /= unit
    # Twice, since a large trend leaves rounding error of its own shape.
    right = equations.project(equations.project(left))
    aim = _AIM * tolerance(right, -1) + jnp.finfo(right.dtype).eps
    acceptable = tolerance(left, equations.setting.degree)
    return _Goal(right, aim, acceptable, unit, moments, matmul(basis.T, left - right))


@tuned_jit(work="solves")
def _solution(equations: _Equations, goal: _Goal, free: Array, sums: Array) -> tuple[Array, Array]:
    basis, left = equations.basis, goal.right - sums - equations.smoothed(free)
    weights = goal.unit * free + matmul(basis, goal.moments)
    coefficients = goal.unit * (goal.trend + matmul(basis.T, left))
    coefficients += jnp.where(equations.dropped[:, None], goal.moments, 0)
    has_converged = (abs(equations.project(left)).max(0) <= goal.acceptable).all()
    return jnp.concatenate([weights, coefficients]), has_converged


@tuned_jit(work="solves")
def _model(
    equations: _Equations,
    change: Array,
    values: Array,
    solution: Array,
    has_converged: Array,
) -> Dense:
    setting, (weights, coefficients) = equations.setting, equations.split(solution)
    code = jnp.where(equations.dropped.any(), Status.DEGENERATE, Status.OK)
    code = jnp.where(has_converged, code, Status.UNCONVERGED)
    return setting.model(setting.points, weights, matmul(change, coefficients), values, code)
