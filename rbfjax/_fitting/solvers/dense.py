"""A dense fit's factorisation, kept for new values and for the prediction's uncertainty."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.library import EitherArray, constant
from rbfjax._core.arrays.points import Points, lies_far
from rbfjax._core.arrays.precision import FLOAT32, in_precision, is_too_wide
from rbfjax._core.arrays.rows import filled, pad_rows
from rbfjax._core.kernels.elementary import root
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._core.programs.float64 import in_float64, inner_dtype
from rbfjax._core.programs.split import split_tree
from rbfjax._core.systems.bordered import Way
from rbfjax._eager.layout.spacing import dense_epsilon
from rbfjax._eager.running.batches import at_any_count
from rbfjax._eager.running.placing import on_device, on_host
from rbfjax._eager.running.reporting import reported
from rbfjax._eager.running.sizes import in_size_class, trimmed
from rbfjax._fitting.precision import in_dtype
from rbfjax._fitting.solvers.checks import added_noise, require_covariance, require_freedom
from rbfjax._fitting.solvers.rows import Rows
from rbfjax._inputs.arrays import as_queries
from rbfjax._inputs.labels import Columns
from rbfjax._inputs.problem import Problem
from rbfjax._models.labelled import with_columns
from rbfjax._models.status import nan_if_failed
from rbfjax._models.sums.dense import Dense
from rbfjax._solve.dense import Factorization
from rbfjax._solve.kept import opened
from rbfjax._solve.likelihood import dense_evidence
from rbfjax._solve.setting import Setting
from rbfjax._solve.variance import variance


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Solver:
    """What `factorize` returns for the dense method: a pytree that holds two n x n matrices."""

    _factorization: Factorization  # In float32, each of its arrays is a `Split`.
    _smoothing: Array  # As given, before any repeats were merged.
    _rows: Rows
    _is_far: bool = field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        problem: Problem,
        epsilon: Any,
        smoothing: EitherArray,
        rows: Rows,
        way: Way | None = None,
    ) -> Self:
        def solve(problem: Problem, epsilon: EitherArray) -> Factorization:
            setting = in_size_class(problem, epsilon)[0]
            if problem.kept is not None:
                # A point that was not finite has spoilt its value.
                spoilt = 0 * abs(constant(problem.inner(problem.y))).sum()
                setting = replace(setting, precision=setting.precision + spoilt)
            return _factorize(setting, way=way, is_split=problem.dtype == FLOAT32)

        epsilon = dense_epsilon(problem) if epsilon is None else epsilon
        smoothing, rows = on_device((smoothing.astype(problem.dtype), rows.in_dtype(problem.dtype)))
        return cls(in_float64(solve, problem, epsilon), smoothing, rows, lies_far(problem.x))

    @property
    def columns(self) -> Columns | None:
        return self._rows.columns

    def fit(self, y: ArrayLike) -> Dense:
        """The model that `rbfjax.fit` would give for values y (n, *out), in n² steps, not n³."""
        values, dtype = self._rows.values(y), self._dtype

        def solve(solver: Solver, values: EitherArray) -> Dense:
            return in_dtype(trimmed(solver._fit(values)[0], len(values)), dtype, self._is_far)

        return with_columns(reported(on_device(in_float64(solve, self, values))), self.columns)

    def std(self, points: ArrayLike, y: ArrayLike, *, noise: bool = False) -> Array:
        """The standard deviation (..., *out) of the prediction at points (..., d).

        This is kriging's, with the polynomial's uncertainty included. The kernel times a factor is
        taken as the covariance, and the smoothing times that factor as the noise's variance.

        Args:
            points: Where to predict.
            y: The values (n, *out). The factor is estimated from them, in their units.
            noise: Add the noise, to predict a new measurement and not the function under it.
        """
        setting, values = self._factorization.setting, self._rows.values(y)
        require_covariance(setting.kernel, setting.degree, self._dimension)
        require_freedom(len(values), self._dimension, setting.degree)

        dtype = self._dtype

        def amplitude(solver: Solver, values: EitherArray) -> EitherArray:
            model, found = solver._fit(values)
            reported(model)
            return on_host(found).astype(dtype)

        return self._std(points, in_float64(amplitude, self, values), noise)

    def _std(self, points: ArrayLike, amplitude: EitherArray, noise: bool) -> Array:
        """For the square root (*out) of the variance."""
        dtype = self._dtype

        def deviations(shared: object, points: EitherArray) -> Array:
            queries = Points.split(points, inner_dtype(dtype))
            return at_any_count(partial(_deviation, dtype=dtype), shared, queries)

        shared = self._factorization, amplitude, added_noise(self._smoothing, noise)
        return in_float64(deviations, shared, as_queries(points, self._dimension, self.columns))

    @property
    def _dimension(self) -> int:
        return self._factorization.setting.origin.shape[-1]

    @property
    def _dtype(self) -> np.dtype:
        return np.dtype(jax.dtypes.canonicalize_dtype(self._smoothing.dtype))

    def _padded(self, rows: EitherArray) -> EitherArray:
        rows = in_precision(on_host(rows), inner_dtype(self._dtype))
        return pad_rows(rows, self._factorization.system.matrix.shape[0])

    def _fit(self, values: EitherArray) -> tuple[Dense, Array]:
        return _fit(self._factorization, self._padded(values))

    def __getstate__(self) -> dict[str, Any]:
        """In NumPy arrays, since JAX rounds its own to float32 when x64 is off."""
        return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        solver = type(self)(**state)
        if is_too_wide(solver._smoothing.dtype):
            narrow = solver._smoothing.astype(FLOAT32), solver._rows.in_dtype(FLOAT32)
            solver = type(self)(_split(solver._factorization), *narrow, solver._is_far)
        vars(self).update(vars(on_device(solver)))

    def __repr__(self) -> str:
        return f"Solver({self._factorization.setting.kernel}, {self._rows.count} points)"


@tuned_jit("way", "is_split")
def _factorize(setting: Setting, way: Way | None, is_split: bool) -> Factorization:
    whole = replace(Factorization.of(jax.lax.stop_gradient(setting), way), setting=setting)
    return _split(whole) if is_split else whole


def _split(whole: Factorization) -> Factorization:
    """The matrices spare their last few bits, but points on a map cannot."""
    setting, change = split_tree((whole.setting, whole.change), has_slots=True)
    return Factorization(setting, split_tree(whole.system), change)


@tuned_jit()
def _fit(factorization: Factorization, values: Array) -> tuple[Dense, Array]:
    """The model, and the square root (*out) of the likeliest variance."""
    factorization = opened(factorization)
    values = filled(values, factorization.setting.kept)
    model = factorization.fit(values)
    evidence = dense_evidence(factorization, to_columns(values), to_columns(model.weights))
    amplitude = root(evidence.likeliest(math.prod(values.shape[1:])))
    return model, nan_if_failed(amplitude.reshape(values.shape[1:]), model.code)


@tuned_jit("dtype")
def _deviation(
    shared: tuple[Factorization, Array, Array], queries: Points, dtype: np.dtype
) -> Array:
    factorization, amplitude, noise = shared
    deviation = root(variance(opened(factorization), queries) + noise)
    return (jnp.expand_dims(deviation, range(-amplitude.ndim, 0)) * amplitude).astype(dtype)
