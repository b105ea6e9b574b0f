"""The least-squares fit of many narrow kernels, which meets each point with near centres only."""

import jax
import numpy as np

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.arrays.points import Points, metric_of
from rbfjax._core.arrays.precision import FLOAT64, cast
from rbfjax._core.kernels.near import Bumps, can_skip
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.tracing import is_traced
from rbfjax._core.systems.bordered import dropped_terms
from rbfjax._eager.host.sparse import Rows, is_sparse, solve_sparse
from rbfjax._eager.running.placing import on_host
from rbfjax._inputs.problem import Problem
from rbfjax._models.status import Status
from rbfjax._models.sums.dense import Dense
from rbfjax._solve.least_squares import ridge_and_trust
from rbfjax._solve.setting import Setting

# Below either, the dense solve is quick. Its work is the points times the centres squared.
_LEAST_CENTRES, _LEAST_WORK = 1024, 1e10
# Up to here it is still worth its time wherever the sparse one is in doubt.
_MOST_CENTRES_TO_REDO = 4096
# Kernels below exp(-this) count as zero.
_DEPTH = 32.0
_MOST_STEPS = 1000


def fit_sparsely(problem: Problem, centers: EitherArray, epsilon: EitherArray) -> Dense | None:
    """The model, or None where the dense solve is the one to use."""
    kernel, (count, dimension) = find_kernel(problem.kernel), centers.shape
    given = problem.x, problem.y, problem.smoothing, problem.scale, problem.kept, centers, epsilon
    is_large = count >= _LEAST_CENTRES and len(problem.x) * count**2 >= _LEAST_WORK
    if not is_large or not can_skip(kernel, dimension) or is_traced(given):
        return None
    with jax.core.eval_context():
        setting = on_host(Setting.of(problem, epsilon))
        least, trust = on_host(ridge_and_trust(setting))
    wide, places = cast(setting, FLOAT64), Points(np.asarray(centers, float))
    bumps, points = Bumps.of(places, wide.epsilon, metric_of(wide.scale)), setting.points.joined()
    if not is_sparse(kernel, bumps, points, _DEPTH):
        return None

    values, (basis, change) = np.asarray(problem.y), wide.polynomial_basis()
    rows = Rows(points, basis, np.asarray(to_columns(values), float), np.asarray(trust))
    found = solve_sparse(kernel, bumps, rows, float(least), depth=_DEPTH, steps=_MOST_STEPS)
    if (found.is_damped or not found.has_converged) and count <= _MOST_CENTRES_TO_REDO:
        return None
    status = Status.DEGENERATE if dropped_terms(basis).any() else Status.OK
    code = np.array((status if found.has_converged else Status.UNCONVERGED).value)
    model = wide.model(places, found.weights, change @ found.coefficients, values, code)
    return cast(model, problem.inner_dtype)
