"""What a fit would miss each point by, had it not seen that point."""

from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._choosing.local_residuals import local_residuals
from rbfjax._choosing.search import settle
from rbfjax._fitting.exact import Factorization, Setting, in_size_class
from rbfjax._fitting.least_squares import cutoff, ridge_and_trust
from rbfjax._fitting.methods import FitOptions, fit_problem, method_for, reported
from rbfjax._fitting.problem import Problem
from rbfjax._fitting.repeats import find_repeats, merge_groups
from rbfjax._fitting.solver_checks import takes_local
from rbfjax._fitting.spacing import dense_epsilon
from rbfjax._host.progress import progress_bar
from rbfjax._host.warnings import warn
from rbfjax._kernels.elementary import root
from rbfjax._kernels.pairs import kernel_matrix
from rbfjax._kernels.radial import find_kernel
from rbfjax._kernels.system import System
from rbfjax._models.dense import Dense
from rbfjax._models.labelled import by_label
from rbfjax._models.status import nan_if_failed
from rbfjax._numerics.arrays import as_array, in_precision, name_rows
from rbfjax._numerics.columns import from_columns, to_columns
from rbfjax._numerics.compile import tuned_jit
from rbfjax._numerics.options import check_one_epsilon
from rbfjax._numerics.placing import is_eager, to_device
from rbfjax._numerics.points import EitherArray, Points, is_traced, matmul, metric_of
from rbfjax._numerics.rows import first_rows, where_rows

_MOST_ROWS_INVERTED_AT_ONCE = 512


@by_label
def loo_residuals(x: ArrayLike, y: ArrayLike, **options: Unpack[FitOptions]) -> Array:
    """y[i] minus the fit without point i, (n, *out), without fitting n times.

    `options` are those of `fit`; a default or "auto" option is settled once, on all the points.
    Rows that `fit` leaves out give NaN. With `centers` the fit is the least-squares one.

    `method="dense"` is exact, from one factorisation, and differentiable by x, y, `epsilon`,
    `smoothing` and `scale`. `method="local"` predicts each point from its neighbours, at a cost
    linear in n; it must see x and `scale`. The default is dense while its matrices fit in memory.

    >>> print(loo_residuals([0.0, 1.0, 2.0], [0.0, 5.0, 2.0], kernel="linear").round(2))
    [-5.  4. -3.]
    """
    method = method_for(options.pop("method", "auto"), options.get("where"))
    residuals: EitherArray
    with progress_bar("validating", show=options.pop("progress", False)):
        problem, epsilon = settle(x, y, **options)
        if options.get("centers") is None:
            residuals = _of_interpolant(problem, epsilon, method)
        else:
            model = fit_problem(problem, epsilon, options["centers"], method)
            assert isinstance(model, Dense)
            misfits = in_precision(problem.y, problem.dtype) - model(problem.x)
            setting = Setting.of(problem, model.epsilon)
            residuals = _checked(model, _of_least_squares(setting, model, misfits))

    if not is_traced(residuals):
        residuals = np.asarray(residuals)
        if len(needed := problem.rows[np.isnan(residuals).any(1)]):
            warn(
                f"the fit is undetermined without {name_rows(needed)}, whose residual is NaN; "
                "add points, or use a lower degree or fewer centers"
            )
    residuals = from_columns(residuals, problem.y.shape[1:], jnp.iscomplexobj(problem.y))
    return in_given_rows(residuals, problem, len(as_array("x", x)))


def in_given_rows(array: Array, problem: Problem, count: int) -> Array:
    """An array for the rows of a problem, among the user's `count` with NaN in the others."""
    if problem.kept is not None:
        array = where_rows(problem.kept, array, np.nan)
    if is_traced(array) or not is_eager():
        return jnp.full((count, *array.shape[1:]), jnp.nan, array.dtype).at[problem.rows].set(array)
    spread = np.full((count, *array.shape[1:]), np.nan, array.dtype)
    spread[problem.rows] = array
    return to_device(spread)


def _checked(model: Dense, residuals: Array) -> Array:
    reported(model)
    return nan_if_failed(residuals, model.code) if is_traced(residuals) else residuals


def _of_dense_fit(problem: Problem, epsilon: Array) -> tuple[Array, Array]:
    model, *padded = _of_distinct_points(*in_size_class(problem, epsilon))
    residuals, variances = (first_rows(array, len(problem.x)) for array in padded)
    return _checked(model, residuals), variances


def _of_interpolant(problem: Problem, epsilon: Array | None, method: str) -> Array:
    count = len(problem.x)
    what = f"leave-one-out on {count:,} points"
    is_local = takes_local(problem, method, 5, what, "use kfold_residuals")
    problem = problem.unmasked() if is_local else problem
    groups = np.arange(count) if is_traced(problem.x) else find_repeats(problem)
    merged = problem if groups.max() + 1 == count else merge_groups(problem, groups)
    epsilon = check_one_epsilon(dense_epsilon(merged) if epsilon is None else epsilon)
    of_places = local_residuals if is_local and len(merged.x) > 1 else _of_dense_fit
    residuals, variances = of_places(merged, epsilon)
    if merged is not problem:
        offsets = in_precision(problem.y - merged.y[groups], problem.dtype)
        smoothing = jnp.broadcast_to(problem.smoothing.astype(problem.dtype), count)
        counts = np.ones(count) if problem.kept is None else problem.kept
        rows = to_columns(offsets), smoothing, counts.astype(problem.dtype), groups
        residuals = _beside_repeats(*rows, residuals, variances)
    return residuals


@tuned_jit()
def _of_distinct_points(setting: Setting, values: Array) -> tuple[Dense, Array, Array]:
    """The fit, the residuals, and the variance with which the other points predict each."""
    factorization = Factorization.of(setting)
    model, system = factorization.fit(values), factorization.system
    diagonal = _inverse_diagonal(system)
    is_spare = _is_spare((system.basis**2).sum(1))
    variances = 1 / jnp.where(is_spare, diagonal, 1)
    residuals = jnp.where(
        is_spare[:, None], to_columns(model.weights) * variances[:, None], jnp.nan
    )
    return model, residuals, jnp.where(is_spare, variances - setting.smoothing, jnp.inf)


def _is_spare(leverage: Array) -> Array:
    return leverage < 1 - 64 * jnp.finfo(leverage.dtype).eps


@jax.custom_jvp
def _inverse_diagonal(system: System) -> Array:
    """How each point's weight follows its own value: the diagonal of P (P K P + ...)⁻¹ P."""
    basis = system.basis
    if system.way == "cholesky":
        inverse = _invert_triangle(system.factors)
        return ((inverse - matmul(matmul(inverse, basis), basis.T)) ** 2).sum(0)
    projector = jnp.eye(len(basis), dtype=basis.dtype) - matmul(basis, basis.T)
    return (projector * system.solve_projected(projector)).sum(0)


@_inverse_diagonal.defjvp
def _inverse_diagonal_jvp(primals: tuple[System], tangents: tuple[System]) -> tuple[Array, Array]:
    (system,), (step,) = primals, tangents
    weights, coefficients = system.solve(jnp.eye(len(system.basis), dtype=system.basis.dtype))
    moved = matmul(step.matrix, weights) + 2 * matmul(step.basis, coefficients)
    return jnp.diagonal(weights), -(weights * moved).sum(0)


def _invert_triangle(lower: Array) -> Array:
    """By halves, which skips the zeros that one solve against the identity would work through."""
    count = len(lower)
    if count <= _MOST_ROWS_INVERTED_AT_ONCE or count > 8 * _MOST_ROWS_INVERTED_AT_ONCE:
        identity = jnp.eye(count, dtype=lower.dtype)
        return jax.scipy.linalg.solve_triangular(lower, identity, lower=True)
    half = count // 2
    first, last = _invert_triangle(lower[:half, :half]), _invert_triangle(lower[half:, half:])
    corner = -matmul(last, matmul(lower[half:, :half], first))
    return jnp.block([[first, jnp.zeros_like(corner.T)], [corner, last]])


@jax.jit
def _beside_repeats(
    offsets: Array,
    smoothing: Array,
    counts: Array,
    groups: Array,
    residuals: Array,
    variances: Array,
) -> Array:
    """Residuals of rows that lie `offsets` from their group's mean, given those of the means.

    Without one row, its place is predicted by its repeats and by all other places, each counting
    by its precision. Exact repeats outweigh everything else.
    """

    def over_others(array: Array) -> Array:
        return jax.ops.segment_sum(array, groups, len(residuals))[groups] - array

    is_exact, counts = (smoothing == 0)[:, None], counts[:, None]
    exact = jnp.where(is_exact, counts, 0)
    has_exact = over_others(exact) > 0
    trust = jnp.where(is_exact, 0, counts / jnp.where(is_exact, 1, smoothing[:, None]))
    total = jnp.where(has_exact, over_others(exact), over_others(trust))
    weighted = jnp.where(has_exact, over_others(exact * offsets), over_others(trust * offsets))
    from_afar = jnp.where(has_exact, 0, 1 / variances[groups, None])
    weighted -= from_afar * jnp.where(jnp.isinf(variances)[:, None], 0, residuals)[groups]
    return offsets - weighted / (total + from_afar)


@jax.jit
def _of_least_squares(setting: Setting, model: Dense, misfits: Array) -> Array:
    """Each misfit over one less its point's leverage."""
    kernel, centers = find_kernel(setting.kernel), Points(model.centers, model.residue)
    matrix = kernel_matrix(kernel, setting.points, centers, model.epsilon, metric_of(setting.scale))
    count, size = matrix.shape
    ridge, trust = ridge_and_trust(setting)
    basis = setting.polynomial_basis()[0] * jax.lax.stop_gradient(abs(matrix).max() * count**0.5)
    design = trust[:, None] * jnp.concatenate([matrix, basis], axis=1)
    penalty = root(ridge) * jnp.eye(size, design.shape[1], dtype=design.dtype)
    stacked = jnp.concatenate([design, penalty])
    leverage = (design * jnp.linalg.pinv(stacked, cutoff(penalty))[:, :count].T).sum(1)
    return to_columns(misfits) / jnp.where(_is_spare(leverage), 1 - leverage, jnp.nan)[:, None]
