"""The global solve without its matrix: conjugate gradients on the kernel sums."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.library import EitherArray, matmul
from rbfjax._core.arrays.points import metric_of, stretch
from rbfjax._core.arrays.rows import pad_rows
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.kernels.symmetric import symmetric_sums
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._core.systems.bordered import apply_bordered, dropped_terms, project
from rbfjax._core.systems.cardinal import InBatches, Preconditioner
from rbfjax._core.systems.krylov import Loop, agreed, compiled_loop, conjugate_gradients
from rbfjax._models.status import Status
from rbfjax._models.sums.dense import Dense
from rbfjax._solve.setting import Setting, tolerance

# The solve goes on to this share of the misfit that would be accepted: in float64, 1e-7 of y.
_AIM = 1 / 64


def solve_iteratively(setting: Setting, values: EitherArray, in_batches: InBatches) -> Dense:
    """All in one program, which JAX can differentiate."""
    equations = Equations.of(setting)
    solver = IterativeSolver.of(lax.stop_gradient(equations), in_batches)
    right = jnp.asarray(equations.right_side(values))
    solution = lax.custom_linear_solve(equations.apply, right, solver.solve_or_nan, symmetric=True)
    return equations.model(values, solution, jnp.isfinite(solution).all())


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Equations:
    """Those of `System`, with K as a function."""

    setting: Setting
    basis: Array
    change: Array  # From coefficients of the basis to those of a model's tail.
    # What rounding may take from K's least eigenvalues. The steps add it to the diagonal, since
    # they stall on a matrix that is not quite definite; the verdict and the derivatives do not.
    jitter: Array

    def split(self, stacked: Array) -> tuple[Array, Array]:
        """Weights and coefficients from a solution, or values and moments from a right side."""
        return stacked[: len(self.basis)], stacked[len(self.basis) :]

    @staticmethod
    @tuned_jit(work="solves")
    def of(setting: Setting) -> "Equations":
        kernel, points = find_kernel(setting.kernel), setting.points
        offsets = stretch(points.minus(points.at(slice(None, None, -1))), metric_of(setting.scale))
        squares = jnp.pad((offsets * offsets).sum(1), (0, 1))
        typical_row = jnp.finfo(squares.dtype).eps * kernel(setting.epsilon**2 * squares)
        jitter = jnp.linalg.norm(lax.stop_gradient(typical_row))
        return Equations(setting, *setting.polynomial_basis(), jitter)

    def right_side(self, values: EitherArray) -> EitherArray:
        return pad_rows(to_columns(values), sum(self.basis.shape), "constant")

    def apply(self, solution: Array) -> Array:
        def multiply(weights: Array) -> Array:
            return _kernel_times(self.setting, weights) + self.smoothed(weights)

        return apply_bordered(multiply, self.basis, solution)

    @tuned_jit(work="solves")
    def model(self, values: Array, solution: Array, has_converged: Array) -> Dense:
        weights, coefficients = self.split(solution)
        code = jnp.where(dropped_terms(self.basis).any(), Status.DEGENERATE, Status.OK)
        code = jnp.where(has_converged, code, Status.UNCONVERGED)
        tail = matmul(self.change, coefficients)
        return self.setting.model(self.setting.points, weights, tail, values, code)

    def smoothed(self, weights: Array) -> Array:
        return self.setting.smoothing.reshape(-1, 1) * weights


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class IterativeSolver:
    equations: Equations
    image: Array  # K Q, without the smoothing.
    preconditioner: Preconditioner

    @classmethod
    def of(cls, equations: Equations, in_batches: InBatches) -> "IterativeSolver":
        setting, basis = equations.setting, equations.basis
        image = _kernel_times(setting, basis) if basis.size else basis
        kernel, metric = find_kernel(setting.kernel), metric_of(setting.scale)
        smoothing = setting.smoothing + equations.jitter
        preconditioner = Preconditioner.of(
            kernel, setting.points, setting.epsilon, metric, smoothing, basis, image, in_batches
        )
        return cls(equations, image, preconditioner)

    def solve(self, right: Array, loop: Loop) -> tuple[Array, Array]:
        """The weights and coefficients, and whether they meet the equations."""
        setting = self.equations.setting

        def multiply(weights: Array) -> Array:
            return _projected(self.equations, weights, _kernel_times(setting, weights))

        goal = _goal(self, right)
        free = conjugate_gradients(
            multiply, self.preconditioner, goal.right, goal.aim, goal.acceptable, loop
        )
        # The steps' own record of the residual drifts, so the verdict takes a fresh sum.
        return _solution(self.equations, goal, free, _kernel_times(setting, free))

    def solve_or_nan(self, _: object, right: Array) -> Array:
        """Derivatives are solves too, and have no status but NaN."""
        solution, has_converged = self.solve(right, compiled_loop)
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


@tuned_jit()
def _kernel_times(setting: Setting, weights: Array) -> Array:
    kernel, metric = find_kernel(setting.kernel), metric_of(setting.scale)
    return symmetric_sums(kernel, setting.points, setting.epsilon, weights, metric)


@tuned_jit(work="solves")
def _projected(equations: Equations, weights: Array, sums: Array) -> Array:
    return project(equations.basis, sums + equations.smoothed(weights) + equations.jitter * weights)


@tuned_jit(work="solves")
def _goal(solver: IterativeSolver, stacked: Array) -> _Goal:
    equations, basis = solver.equations, solver.equations.basis
    values, moments = equations.split(stacked)
    left = values - matmul(solver.image + equations.smoothed(basis), moments)
    unit = abs(left).max(0, keepdims=True)
    unit = jnp.where(unit > 0, unit, 1)
    left /= unit
    # Twice, since a large trend leaves rounding error of its own shape.
    right = project(basis, project(basis, left))
    aim = _AIM * tolerance(right, -1) + jnp.finfo(right.dtype).eps
    acceptable = tolerance(left, equations.setting.degree)
    return _Goal(right, aim, acceptable, unit, moments, matmul(basis.T, left - right))


@tuned_jit(work="solves")
def _solution(equations: Equations, goal: _Goal, free: Array, sums: Array) -> tuple[Array, Array]:
    basis, left = equations.basis, goal.right - sums - equations.smoothed(free)
    weights = goal.unit * free + matmul(basis, goal.moments)
    coefficients = goal.unit * (goal.trend + matmul(basis.T, left))
    coefficients += jnp.where(dropped_terms(basis)[:, None], goal.moments, 0)
    has_converged = (abs(project(basis, left)).max(0) <= goal.acceptable).all()
    return jnp.concatenate([weights, coefficients]), agreed(has_converged)
