"""The exact posterior, on a dense solver's factorisation."""

import math
import operator
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._core.arrays.columns import from_columns, to_columns
from rbfjax._core.arrays.library import EitherArray, matmul
from rbfjax._core.arrays.points import Points
from rbfjax._core.arrays.precision import FLOAT32, cast
from rbfjax._core.arrays.rows import filled
from rbfjax._core.kernels.spectra import KERNELS_THAT_DECAY
from rbfjax._core.programs.compile import tuned_jit, usual_promotion
from rbfjax._core.programs.float64 import in_float64, inner_dtype
from rbfjax._core.programs.split import Split, join_tree
from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.running.placing import on_device, on_host
from rbfjax._eager.running.reporting import reported
from rbfjax._eager.running.room import require_room
from rbfjax._eager.running.sizes import trimmed
from rbfjax._fitting.posteriors.base import Observations, Posterior, no_covariance
from rbfjax._fitting.precision import in_dtype
from rbfjax._fitting.solvers.checks import added_noise
from rbfjax._fitting.solvers.dense import Solver
from rbfjax._fitting.solvers.rows import Rows
from rbfjax._inputs.arrays import as_queries, require_finite
from rbfjax._models.labelled import with_columns
from rbfjax._models.sums.dense import Dense
from rbfjax._models.sums.draw import Draw
from rbfjax._solve.dense import Factorization
from rbfjax._solve.draw import Chance, draw
from rbfjax._solve.kept import opened
from rbfjax._solve.likelihood import Evidence, dense_evidence
from rbfjax._solve.variance import covariance, square_root


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class DensePosterior(Posterior):
    _solver: Solver
    _mean: Dense
    _values: Any  # (n, *out), at distinct points. In float32, a `Split`.

    @classmethod
    def of(cls, data: Observations, epsilon: EitherArray, rows: Rows) -> Self:
        # Only a definite matrix has this factorisation, which so tests a user's own kernel.
        solver = Solver.of(data.merged, epsilon, data.given.smoothing, rows, "cholesky")
        last = jax.tree.leaves(solver._factorization.system.factors)[0]
        if callable(data.given.kernel) and not is_traced(last) and np.isnan(last[-1, -1]):
            raise no_covariance(data.given)

        def solve(solver: Solver, data: Observations) -> tuple[Any, ...]:
            (repeats, counts), problem = data.repeats(), data.merged
            values = problem.inner(problem.y)
            padded = solver._padded(values), solver._padded(counts)
            model, evidence = on_host(_condition(solver._factorization, *padded))
            evidence = evidence if repeats is None else evidence.plus(repeats)
            mean = in_dtype(trimmed(model, len(values)), problem.dtype, solver._is_far)
            kept = Split.of(values, has_slots=True) if problem.dtype == FLOAT32 else values
            return *data.summary(evidence, model.code), mean, kept

        likelihood, amplitude, mean, values = on_device(in_float64(solve, solver, data))
        if not solver._smoothing.ndim:
            mean = replace(mean, smoothing=solver._smoothing)
        return cls(likelihood, amplitude, solver, reported(mean), values)

    @property
    def mean(self) -> Dense:
        return with_columns(self._mean, self._solver.columns)

    def std(self, points: ArrayLike, *, noise: bool = False) -> Array:
        return self._solver._std(points, self._amplitude, noise)

    @usual_promotion()
    def covariance(self, points: ArrayLike, *, noise: bool = False) -> Array:
        solver, queries = self._solver, self._joint(points, "covariance")
        dtype, added = solver._dtype, added_noise(solver._smoothing, noise)
        if not len(queries):
            return jnp.zeros((0, 0, *self._amplitude.shape), dtype)

        def between(shared: object, queries: EitherArray) -> Array:
            return _covariance(shared, Points.split(queries, inner_dtype(dtype)), dtype=dtype)

        return in_float64(between, (solver._factorization, self._amplitude, added), queries)

    @usual_promotion()
    def sample(self, key: Array, points: ArrayLike, count: int) -> Array:
        queries, dtype = self._joint(points, "sample"), self._solver._dtype
        # One such point would spoil all the others.
        require_finite("points", queries, "leave such points out")
        amplitudes = self._amplitudes_of_columns()
        shape = _check_count(count), len(queries), len(amplitudes)
        # In float32, so that a key gives the same samples whatever JAX is set to.
        normals = jax.random.normal(_check_key(key), shape, jnp.float32)

        def correlated(shared: object, queries: EitherArray) -> Array:
            return _correlated(shared, Points.split(queries, inner_dtype(dtype)), dtype=dtype)

        offsets = normals.astype(dtype)
        if len(queries):
            offsets = in_float64(
                correlated, (self._solver._factorization, amplitudes, normals), queries
            )
        is_complex = self._mean.dtype.kind == "c"
        return self._mean(queries) + from_columns(
            offsets, self._amplitude.shape, is_complex, axis=2
        )

    def draw(self, key: Array) -> Draw:
        solver, kernel, dtype = self._solver, self._mean.kernel, self._solver._dtype
        if kernel not in KERNELS_THAT_DECAY:
            name = "your own kernel" if callable(kernel) else f"kernel {kernel!r}"
            raise ValueError(
                f"draw builds a function from the waves of a named kernel that decays, and not of "
                f"{name}; use sample, or one of {', '.join(KERNELS_THAT_DECAY)}"
            )
        amplitudes, count = self._amplitudes_of_columns(), self._values.shape[0]
        chance = Chance.of(_check_key(key), count, solver._dimension, len(amplitudes))

        def solve(solver: Solver, values: Any, amplitudes: Array, chance: Chance) -> Draw:
            chance = chance._replace(noise=solver._padded(chance.noise))
            values = solver._padded(join_tree(on_host(values)))
            found = _draw(solver._factorization, values, amplitudes, chance)
            found = replace(found, inner=trimmed(found.inner, count))
            return in_dtype(found, dtype, solver._is_far)

        model = on_device(in_float64(solve, solver, self._values, amplitudes, chance))
        return with_columns(reported(model), solver.columns)

    def _joint(self, points: ArrayLike, what: str) -> EitherArray:
        dimension = self._solver._dimension
        queries = as_queries(points, dimension, self._solver.columns)
        if queries.ndim != 2:
            raise ValueError(
                f"points must have shape (m, {dimension}) for a joint {what}, not {queries.shape}; "
                f"reshape them to (-1, {dimension})"
            )
        copies, way_out = 4 + math.prod(self._amplitude.shape), "use fewer points, std or draw"
        what = f"a joint {what} at {len(queries):,} points"
        require_room(len(queries), inner_dtype(self._solver._dtype), copies, what, way_out)
        return queries

    def _amplitudes_of_columns(self) -> Array:
        """Real and imaginary parts have half of the variance each."""
        parts = 2 if self._mean.dtype.kind == "c" else 1
        return jnp.tile(self._amplitude.reshape(-1), parts) / parts**0.5


def _check_count(count: Any) -> int:
    if is_traced(count) or not hasattr(count, "__index__") or operator.index(count) < 0:
        raise ValueError(
            f"count must be a plain whole number (under jit, a static one), not {count!r}"
        )
    return operator.index(count)


def _check_key(key: Any) -> Array:
    dtype = getattr(key, "dtype", None)
    if dtype is None or not (jnp.issubdtype(dtype, jax.dtypes.prng_key) or dtype == np.uint32):
        raise ValueError(f"key must come from jax.random.key, not be {key!r:.40}")
    return key


@tuned_jit()
def _condition(kept: Factorization, values: Array, counts: Array) -> tuple[Dense, Evidence]:
    factorization = opened(kept)
    values = filled(values, factorization.setting.kept)
    model = factorization.fit(values)
    return model, dense_evidence(
        factorization, to_columns(values), to_columns(model.weights), counts
    )


@tuned_jit("dtype")
def _covariance(
    shared: tuple[Factorization, Array, Array], queries: Points, dtype: np.dtype
) -> Array:
    kept, amplitude, noise = shared
    matrix = covariance(opened(kept), queries)[0]
    matrix += jnp.where(jnp.eye(len(matrix), dtype=bool), noise, 0)
    return (jnp.expand_dims(matrix, range(-amplitude.ndim, 0)) * amplitude * amplitude).astype(
        dtype
    )


@tuned_jit("dtype")
def _correlated(
    shared: tuple[Factorization, Array, Array], queries: Points, dtype: np.dtype
) -> Array:
    kept, amplitudes, normals = shared
    lower = square_root(*covariance(opened(kept), queries))
    columns = normals.astype(lower.dtype).transpose(1, 0, 2)
    offsets = matmul(lower, columns.reshape(len(lower), -1)).reshape(columns.shape)
    return (offsets.transpose(1, 0, 2) * amplitudes).astype(dtype)


@tuned_jit()
def _draw(kept: Factorization, values: Array, amplitudes: Array, chance: Chance) -> Draw:
    factorization = opened(kept)
    values = filled(values, factorization.setting.kept)
    return draw(factorization, values, *cast((amplitudes, chance), factorization.change.dtype))
