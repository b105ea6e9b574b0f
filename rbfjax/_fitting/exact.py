"""The global solve, with a centre on every point."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._fitting.problem import Problem
from rbfjax._kernels.pairs import kernel_matrix, offsets_between, squared_lengths
from rbfjax._kernels.polynomial import monomials, orthonormalizer
from rbfjax._kernels.radial import KernelLike, find_kernel
from rbfjax._kernels.system import System, Way, factorize
from rbfjax._models.dense import Dense
from rbfjax._models.status import Status
from rbfjax._numerics.arrays import in_precision
from rbfjax._numerics.columns import from_columns, to_columns
from rbfjax._numerics.compile import tuned_jit
from rbfjax._numerics.points import Points, is_traced, matmul, metric_of, place, stretch


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Setting:
    """All of a problem but its values, in the working precision and ready for compiled code."""

    points: Points  # (n, d)
    origin: Array  # (d,)
    epsilon: Array
    smoothing: Array
    scale: Array | None
    precision: Array  # The relative rounding error of the coordinates as given.
    kernel: KernelLike = field(metadata={"static": True})
    degree: int = field(metadata={"static": True})

    @classmethod
    def of(cls, problem: Problem, epsilon: Any) -> "Setting":
        origin = problem.x.mean(0, dtype=None if is_traced(problem.x) else float)
        origin, epsilon, smoothing, scale, precision = jax.tree.map(
            lambda array: array.astype(problem.dtype),
            (origin, epsilon, problem.smoothing, problem.scale, np.finfo(problem.x.dtype).eps),
        )
        points = place(problem.x, problem.dtype)
        return cls(
            points, origin, epsilon, smoothing, scale, precision, problem.kernel, problem.degree
        )

    def polynomial_basis(self) -> tuple[Array, Array]:
        """An orthonormal basis (n, terms), and the matrix from its coefficients to a model's."""
        metric = metric_of(self.scale)
        centred = stretch(self.points.minus(self.origin), metric)
        blur = abs(stretch(jnp.diag(self.origin), metric)).max() * self.precision / 2
        change = orthonormalizer(centred, self.degree, blur)
        return matmul(monomials(centred, self.degree), change), change

    def is_valid(self, values: Array) -> Array:
        """What the checks on the host would have found, had they seen the values."""
        arrays = jax.tree.leaves((self, values, metric_of(self.scale)))
        checks = [jnp.isfinite(array).all() for array in arrays]
        checks += [(self.smoothing >= 0).all(), (self.epsilon > 0).all()]
        if self.scale is not None and self.scale.ndim == 1:
            checks.append((self.scale > 0).all())
        return jnp.stack(checks).all()

    def model(
        self, centers: Points, weights: Array, tail: Array, like: Array, code: Array
    ) -> Dense:
        """The model with these real columns of coefficients, whose values are shaped `like` y."""
        weights, tail = (
            from_columns(columns, like.shape[1:], jnp.iscomplexobj(like))
            for columns in (weights, tail)
        )
        return Dense(
            centers=centers.rounded,
            weights=weights,
            epsilon=self.epsilon,
            tail=tail,
            code=jnp.where(self.is_valid(like), code, Status.BAD_INPUT).astype(self.origin.dtype),
            origin=self.origin,
            scale=self.scale,
            residue=centers.residue,
            smoothing=self.smoothing,
            kernel=self.kernel,
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Factorization:
    """A setting with its system factorised, which any values can then be fitted to."""

    setting: Setting
    system: System
    change: Array  # From coefficients of the system's basis to those of a model's tail.

    @classmethod
    def of(cls, setting: Setting, way: Way | None = None) -> "Factorization":
        kernel, points = find_kernel(setting.kernel), setting.points
        count, dimension = points.rounded.shape
        matrix = kernel_matrix(kernel, points, points, setting.epsilon, metric_of(setting.scale))
        matrix += jnp.where(jnp.eye(count, dtype=bool), setting.smoothing, 0)
        basis, change = setting.polynomial_basis()
        if way is None:
            way = "cholesky" if kernel.is_definite(setting.degree, dimension) else "lu"
        return cls(setting, factorize(matrix, basis, way), change)

    def fit(self, values: Array) -> Dense:
        """The model through values (n, *out), with its status; a failed one is not yet NaN."""
        columns = to_columns(values)
        weights, coefficients = self.system.solve(columns)
        code = jnp.where(self.system.dropped.any(), Status.DEGENERATE, Status.OK)
        if self.system.way != "pseudo-inverse":
            misfit = lax.stop_gradient(self.system.misfit(columns, weights, coefficients))
            is_accurate = (abs(misfit) <= tolerance(columns, self.setting.degree)).all()
            code = jnp.where(is_accurate, code, Status.INACCURATE)
        tail = matmul(self.change, coefficients)
        return self.setting.model(self.setting.points, weights, tail, values, code)


def tolerance(columns: Array, degree: int) -> Array:
    """How far rounding may make a fit miss each column: in float64, 6e-6 of its range."""
    eps, size = np.finfo(columns.dtype).eps, abs(columns).max(0)
    spread = columns.max(0) - columns.min(0) if degree >= 0 else size
    return float(eps) ** (1 / 3) * spread + 64 * eps * size


def fit_exact(problem: Problem, epsilon: Any, way: Way | None = None) -> Dense:
    values = in_precision(problem.y, problem.dtype)
    return _fit(Setting.of(problem, epsilon), values, way=way, may_repeat=is_traced(problem.x))


@tuned_jit("way", "may_repeat", work="solves")
def _fit(setting: Setting, values: Array, way: Way | None, may_repeat: bool) -> Dense:
    model = Factorization.of(setting, way).fit(values)
    if not may_repeat:
        return model
    equal_pairs = (squared_lengths(offsets_between(setting.points, setting.points)) == 0).sum()
    is_cause = (model.code == Status.INACCURATE) & (equal_pairs > len(values))
    return replace(model, code=jnp.where(is_cause, Status.REPEATED, model.code))
