"""The global solve, with a centre on every point."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import cast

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
from rbfjax._numerics.placing import is_eager
from rbfjax._numerics.points import (
    EitherArray,
    Points,
    is_traced,
    library_for,
    matmul,
    metric_of,
    stretch,
)
from rbfjax._numerics.rows import filled, first_rows, matrix_class, pad_rows, where_rows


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
    # For a `MaskedSetting`. A released pytree can gain no field, or its pickled structure breaks.
    kept = cast("EitherArray", None)

    @classmethod
    def of(cls, problem: Problem, epsilon: EitherArray) -> "Setting":
        epsilon, smoothing, precision, kept = jax.tree.map(
            lambda array: array.astype(problem.dtype),
            (epsilon, problem.smoothing, np.finfo(problem.x.dtype).eps, problem.kept),
        )
        points, scale = filled(problem.points, problem.kept), problem.working_scale
        kernel, degree = problem.kernel, problem.degree
        fields = points, problem.origin, epsilon, smoothing, scale, precision, kernel, degree
        return cls(*fields) if kept is None else MaskedSetting(*fields, kept)

    def padded(self, size: int) -> "MaskedSetting":
        """The same setting in `size` rows, so that one program serves many numbers of points."""
        ones = np.ones(len(self.points.rounded), self.origin.dtype)
        kept = pad_rows(ones if self.kept is None else self.kept, size, "constant")
        smoothing = pad_rows(self.smoothing, size) if self.smoothing.ndim else self.smoothing
        padded = replace(self, points=pad_rows(self.points, size), smoothing=smoothing)
        fields: dict[str, EitherArray] = vars(padded) | {"kept": kept}
        return MaskedSetting(**fields)

    def masked(self, rows: Array) -> Array:
        """An array (n, ...), with zeros in the rows that do not count."""
        return rows if self.kept is None else where_rows(self.kept, rows, 0)

    def kernel_matrix(self) -> Array:
        """Kernels and smoothing (n, n). A row that does not count is an equation of its own."""
        kernel, metric = find_kernel(self.kernel), metric_of(self.scale)
        is_diagonal = jnp.eye(len(self.points.rounded), dtype=bool)
        matrix = kernel_matrix(kernel, self.points, self.points, self.epsilon, metric)
        matrix += jnp.where(is_diagonal, self.smoothing.reshape(-1, 1), 0)
        if self.kept is None:
            return matrix
        first = kernel_matrix(kernel, self.points.at(slice(1)), self.points, self.epsilon, metric)
        size = lax.stop_gradient(abs(first).max() + self.smoothing.min())
        apart = jnp.where(is_diagonal, jnp.where(size > 0, size, 1), 0)
        return jnp.where(self.kept[:, None] * self.kept[None] > 0, matrix, apart)

    def polynomial_basis(self) -> tuple[Array, Array]:
        """An orthonormal basis (n, terms), and the matrix from its coefficients to a model's."""
        metric = metric_of(self.scale)
        centred = stretch(self.points.minus(self.origin), metric)
        blur = abs(stretch(jnp.diag(self.origin), metric)).max() * self.precision / 2
        change = orthonormalizer(centred, self.degree, blur, self.kept)
        return self.masked(matmul(monomials(centred, self.degree), change)), change

    def is_valid(self, values: Array) -> Array:
        """What the checks on the host would have found, had they seen the values."""
        arrays = jax.tree.leaves((self, values, metric_of(self.scale)))
        checks = [jnp.isfinite(array).all() for array in arrays]
        checks += [(self.smoothing >= 0).all(), (self.epsilon > 0).all()]
        if self.kept is not None:
            checks.append(self.kept.any())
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
class MaskedSetting(Setting):
    # 1 for each row that counts, and 0 for a copy that pads or stands in for a row left out.
    kept: EitherArray


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Factorization:
    """A setting with its system factorised, which any values can then be fitted to."""

    setting: Setting
    system: System
    change: Array  # From coefficients of the system's basis to those of a model's tail.

    @classmethod
    def of(cls, setting: Setting, way: Way | None = None) -> "Factorization":
        basis, change = setting.polynomial_basis()
        if way is None:
            is_definite = find_kernel(setting.kernel).is_definite(
                setting.degree, len(setting.origin)
            )
            way = "cholesky" if is_definite else "lu"
        return cls(setting, factorize(setting.kernel_matrix(), basis, way), change)

    def fit(self, values: Array) -> Dense:
        """The model through values (n, *out), with its status; a failed one is not yet NaN."""
        columns = to_columns(values)
        right = self.setting.masked(columns)
        weights, coefficients = self.system.solve(right)
        code = jnp.where(self.system.dropped.any(), Status.DEGENERATE, Status.OK)
        if self.system.way != "pseudo-inverse":
            misfit = lax.stop_gradient(self.system.misfit(right, weights, coefficients))
            is_accurate = (abs(misfit) <= tolerance(columns, self.setting.degree)).all()
            code = jnp.where(is_accurate, code, Status.INACCURATE)
        weights, tail = self.setting.masked(weights), matmul(self.change, coefficients)
        return self.setting.model(self.setting.points, weights, tail, values, code)


def tolerance(columns: EitherArray, degree: int) -> EitherArray:
    """How far rounding may make a fit miss each column: in float64, 6e-6 of its range."""
    eps, low, high = float(np.finfo(columns.dtype).eps), columns.min(0), columns.max(0)
    return tolerance_between(low, high, library_for(columns).maximum(high, -low), eps, degree)


def tolerance_between(
    low: EitherArray, high: EitherArray, size: EitherArray, eps: float, degree: int
) -> EitherArray:
    return eps ** (1 / 3) * (high - low if degree >= 0 else size) + 64 * eps * size


def fit_exact(problem: Problem, epsilon: EitherArray, way: Way | None = None) -> Dense:
    setting, values = in_size_class(problem, epsilon)
    return trimmed(_fit(setting, values, way=way, may_repeat=is_traced(problem.x)), len(problem.x))


def in_size_class(
    problem: Problem, epsilon: EitherArray, size_for: Callable[[int], int] = matrix_class
) -> tuple[Setting, Array]:
    """The setting and the values, padded unless they are being compiled for their own size."""
    setting, values = Setting.of(problem, epsilon), in_precision(problem.y, problem.dtype)
    if not is_eager():
        return setting, values
    size = size_for(len(values))
    return setting.padded(size), pad_rows(values, size)


def trimmed(model: Dense, count: int, centers: int | None = None) -> Dense:
    """The model of a padded setting, for its `count` points. `centers` are that many by default."""
    rows = model.centers, model.weights, model.residue
    places, weights, residue = jax.tree.map(partial(first_rows, count=centers or count), rows)
    smoothing = model.smoothing
    if smoothing is not None and smoothing.ndim:
        smoothing = first_rows(smoothing, count)
    return replace(model, centers=places, weights=weights, residue=residue, smoothing=smoothing)


@tuned_jit("way", "may_repeat", work="solves")
def _fit(setting: Setting, values: Array, way: Way | None, may_repeat: bool) -> Dense:
    model = Factorization.of(setting, way).fit(values)
    if not may_repeat:
        return model
    is_equal = squared_lengths(offsets_between(setting.points, setting.points)) == 0
    has_repeats = (setting.masked(setting.masked(is_equal.astype(jnp.int32)).sum(0)) > 1).any()
    is_cause = (model.code == Status.INACCURATE) & has_repeats
    return replace(model, code=jnp.where(is_cause, Status.REPEATED, model.code))
