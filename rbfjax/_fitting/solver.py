"""A dense fit's factorisation, kept for new values and for the prediction's uncertainty."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from rbfjax._fitting.exact import Factorization, Setting, in_size_class, trimmed
from rbfjax._fitting.kriging import clip_variances
from rbfjax._fitting.labelled_solver import LabelledSolver, labelled_like
from rbfjax._fitting.local.fit import plan_local
from rbfjax._fitting.local_solver import LocalSolver
from rbfjax._fitting.methods import method_for, reported
from rbfjax._fitting.problem import Problem, pose
from rbfjax._fitting.repeats import merge_repeats
from rbfjax._fitting.solver_checks import checked_values, require_covariance, takes_local
from rbfjax._fitting.spacing import dense_epsilon
from rbfjax._host.warnings import warn
from rbfjax._kernels.elementary import root
from rbfjax._kernels.pairs import kernel_matrix
from rbfjax._kernels.polynomial import monomials
from rbfjax._kernels.radial import KernelLike, find_kernel
from rbfjax._kernels.system import System, reorthonormalizer
from rbfjax._models.dense import Dense
from rbfjax._models.labelled import by_label
from rbfjax._models.model import as_queries
from rbfjax._models.status import nan_if_failed
from rbfjax._numerics.arrays import as_points, has_x64, in_precision
from rbfjax._numerics.batches import at_any_count
from rbfjax._numerics.blocks import CPU_BLOCK, map_blocks
from rbfjax._numerics.columns import to_columns
from rbfjax._numerics.compile import tuned_jit
from rbfjax._numerics.options import check_choice, check_one_epsilon, refuse_automatic
from rbfjax._numerics.placing import to_device
from rbfjax._numerics.platform import by_platform
from rbfjax._numerics.points import Points, is_traced, matmul, metric_of, place, stretch, with_rank
from rbfjax._numerics.rows import filled, pad_rows

# Every block of queries reads the whole factor, so a CPU's are far larger than its cache.
_LEAST_QUERIES_IN_A_BLOCK = 1024


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Solver:
    """What `factorize` returns for the dense method: a pytree that holds two n x n matrices."""

    _factorization: Factorization
    _smoothing: Array  # As given, before any repeats were merged.
    _count: int = field(metadata={"static": True})
    # Only where rows of x were masked or merged, which the values must then follow.
    _given: Problem | None = field(metadata={"static": True})

    def fit(self, y: ArrayLike) -> Dense:
        """The model that `rbfjax.fit` would give for values y (n, *out), in n² steps, not n³."""
        values = self._values(y)
        return reported(trimmed(self._fit(values)[0], len(values)))

    def std(self, points: ArrayLike, y: ArrayLike, *, noise: bool = False) -> Array:
        """The standard deviation (..., *out) of the prediction at points (..., d).

        This is kriging's, with the polynomial's uncertainty included. The kernel times a factor is
        taken as the covariance, and the smoothing times that factor as the noise's variance.

        Args:
            points: Where to predict.
            y: The values (n, *out). The factor is estimated from them, in their units.
            noise: Add the noise, to predict a new measurement and not the function under it.
        """
        setting, values = self._factorization.setting, self._values(y)
        dimension = len(setting.origin)
        require_covariance(
            setting.kernel, setting.degree, (len(values), dimension), self._smoothing, noise=noise
        )
        model, factor = self._fit(values)
        reported(model)
        queries = Points.split(as_queries(points, dimension), setting.origin.dtype)
        added = self._smoothing if noise else np.zeros((), setting.origin.dtype)
        return at_any_count(_deviation, (self._factorization, factor, added, model.code), queries)

    def _fit(self, values: Array) -> tuple[Dense, Array]:
        return _fit(self._factorization, pad_rows(values, len(self._factorization.system.matrix)))

    def _values(self, y: ArrayLike) -> Array:
        setting = self._factorization.setting
        kept = setting.kept if isinstance(self, MaskedSolver) else None
        return in_precision(checked_values(y, self._count, self._given, kept), setting.origin.dtype)

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        setting = self._factorization.setting
        if not has_x64() and isinstance(setting.precision, Array) and setting.precision.ndim == 0:
            # Points given in float64 would have a residue, had it been float32 all along.
            is_unsplit = setting.points.residue is None and float(setting.precision) < 1e-10
            points = np.asarray(setting.points.rounded, float)
            if is_unsplit and place(points, np.dtype(np.float32)).residue is not None:
                warn(
                    "this solver was made in float64, but x64 is off, so its points have lost "
                    "digits; call jax.config.update('jax_enable_x64', True) before unpickling it"
                )

    def __repr__(self) -> str:
        return f"Solver({self._factorization.setting.kernel}, {self._count} points)"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class MaskedSolver(Solver):
    """One whose rows were left out by a mask that was traced, so that none were merged."""


@by_label
def factorize(
    x: ArrayLike,
    *,
    kernel: KernelLike = "thin_plate_spline",
    epsilon: ArrayLike | None = None,
    degree: int | None = None,
    smoothing: ArrayLike = 0.0,
    scale: ArrayLike | None = None,
    where: ArrayLike | None = None,
    method: str = "auto",
) -> Solver | LocalSolver | LabelledSolver:
    """Do the part of a fit that needs only the points x (n, d), once. Options are as in `fit`.

    The result's `.fit(y)` gives the model for any values, and `.std(points, y)` the standard
    deviation of its predictions. `method` is "dense" or "local"; "auto" is dense while its matrices
    fit in memory, up to 40,000 points, and local beyond.

    >>> solver = factorize([0.0, 1.0, 2.0], kernel="linear")
    >>> print(f"{solver.fit([0.0, 2.0, 0.0])(0.5):.2f} {solver.std(0.5, [0.0, 2.0, 0.0]):.2f}")
    1.00 1.00
    """
    method = method_for(check_choice("method", method, ("auto", "dense", "local")), where)
    options: Any = {"kernel": kernel, "smoothing": smoothing, "scale": scale}
    refuse_automatic("factorize has no values to choose by", epsilon=epsilon, **options)
    count = len(as_points("x", x))
    given = pose(
        x, np.zeros(count, np.float32), degree=degree, where=where, takes_mask=True, **options
    )
    is_masked = given.kept is not None
    is_local = takes_local(given, method, 3, f"factorising {len(given.x):,} points", "use fit")
    problem = given if is_masked else merge_repeats(given)
    if is_local and len(problem.x) > 1:
        plan = plan_local(problem, epsilon if epsilon is None else check_one_epsilon(epsilon))
        return labelled_like(x, LocalSolver(plan, given, count))
    epsilon = check_one_epsilon(dense_epsilon(problem) if epsilon is None else epsilon)
    setting = in_size_class(problem, epsilon)[0]
    if is_masked:
        # A point that was not finite has spoilt its value.
        spoilt = setting.precision + problem.y.sum().astype(given.dtype)
        setting, given = replace(setting, precision=spoilt), replace(given, y=None, kept=None)
    noise = given.smoothing.astype(given.dtype)
    noise = noise if is_traced(noise) else to_device(noise)
    changed = None if len(problem.x) == count else given
    kind = MaskedSolver if is_masked else Solver
    return labelled_like(x, kind(_factorize(setting), noise, count, changed))


@tuned_jit()
def _factorize(setting: Setting) -> Factorization:
    return Factorization.of(setting)


@tuned_jit()
def _fit(factorization: Factorization, values: Array) -> tuple[Dense, Array]:
    """The model, and the restricted-likelihood estimate (*out) of the covariance's factor."""
    setting, system = factorization.setting, factorization.system
    values = filled(values, setting.kept)
    model = factorization.fit(values)
    # The weights are orthogonal to the polynomials; taking those out first avoids cancellation.
    free = _project(system, to_columns(values))
    energy = (free * to_columns(model.weights)).sum(0).reshape(-1, *values.shape[1:]).sum(0)
    counts = setting.masked(jnp.ones(len(values), energy.dtype))
    freedom = counts.sum() - (~system.dropped).sum().astype(energy.dtype)
    return model, jnp.maximum(energy, 0) / jnp.where(freedom > 0, freedom, jnp.nan)


@tuned_jit()
def _deviation(shared: tuple[Factorization, Array, Array, Array], queries: Points) -> Array:
    factorization, factor, noise, code = shared
    deviation = root(_variance(factorization, queries) + noise)
    scaled = jnp.expand_dims(deviation, range(-factor.ndim, 0))
    return nan_if_failed(scaled * with_rank(root(factor), scaled.ndim), code)


def _variance(factorization: Factorization, queries: Points) -> Array:
    setting, system = factorization.setting, factorization.system
    kernel, metric = find_kernel(setting.kernel), metric_of(setting.scale)
    if setting.points.residue is None:
        queries = Points(queries.rounded)
    # This changes no number, but keeps the basis orthonormal as autodiff moves the points.
    mend = reorthonormalizer(system.basis)
    system = replace(system, basis=matmul(system.basis, mend))
    change = matmul(factorization.change, mend)
    image = matmul(system.matrix, system.basis)

    def of_block(queries: Points) -> Array:
        kernels = kernel_matrix(kernel, setting.points, queries, setting.epsilon, metric)
        kernels = setting.masked(kernels)
        terms = monomials(stretch(queries.minus(setting.origin), metric), setting.degree)
        # The polynomial's own predictor comes first; the kernels then take what they can off it.
        terms = matmul(terms, change).T
        shares = matmul(system.basis, terms)
        left = _project(system, missed := kernels - matmul(image, terms))
        gain = (left * _solve_free(system, left)).sum(0)
        variance = kernel(jnp.zeros_like(gain)) - (shares * (kernels + missed)).sum(0) - gain
        return clip_variances(variance, abs(kernels).max(0))

    *batch, dimension = queries.rounded.shape
    if 0 in batch:
        return jnp.zeros(batch, setting.origin.dtype)
    flat = jax.tree.map(lambda part: part.reshape(-1, dimension), queries)
    count = len(system.matrix)
    on_cpu = partial(map_blocks, of_block, cost=min(count, CPU_BLOCK // _LEAST_QUERIES_IN_A_BLOCK))
    variances = by_platform(flat, cpu=on_cpu, other=partial(map_blocks, of_block, cost=count))
    return variances.reshape(batch)


def _project(system: System, columns: Array) -> Array:
    """What is left of columns (n, k) once their polynomials are taken out."""
    return columns - matmul(system.basis, matmul(system.basis.T, columns))


def _solve_free(system: System, columns: Array) -> Array:
    """The weights for projected columns: `system.solve` unrefined, at an eighth of its cost."""

    def off_polynomials(
        system: System, function: Callable[[Array], Array], columns: Array
    ) -> Array:
        free = _project(system, columns)
        return _project(system, function(free)) + (columns - free)

    constant = lax.stop_gradient(system)
    return lax.custom_linear_solve(
        lambda weights: off_polynomials(system, lambda w: matmul(system.matrix, w), weights),
        columns,
        lambda _, right: off_polynomials(constant, constant.solve_projected, right),
        symmetric=True,
    )
