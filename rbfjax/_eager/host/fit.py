"""The dense fit in NumPy and float64, whatever precision JAX is in."""

from dataclasses import replace

import numpy as np

from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.arrays.points import metric_of, stretch
from rbfjax._core.arrays.precision import FLOAT64, in_precision
from rbfjax._core.kernels.polynomial import monomials
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.tracing import is_traced
from rbfjax._core.systems.algebra import shifted
from rbfjax._core.systems.bordered import Way, factorized
from rbfjax._eager.host.sums import MOST_HOST_POINTS, kernels_between, sum_on_host
from rbfjax._eager.running.placing import is_on_cpu
from rbfjax._eager.running.threads import on_threads, shared_out
from rbfjax._inputs.problem import Problem
from rbfjax._models.sums.dense import Dense
from rbfjax._solve.dense import Factorization, way_for
from rbfjax._solve.setting import Setting

_PAIRS_IN_A_BLOCK = 2**17


def is_settled(problem: Problem, epsilon: EitherArray) -> bool:
    """Whether the matrix of a problem can be seen, as it must be for a fit on the host."""
    is_hidden = is_traced(problem.x, problem.smoothing, problem.scale, problem.kept, epsilon)
    return not is_hidden and not find_kernel(problem.kernel).holds_tracers


def is_small(problem: Problem, epsilon: EitherArray) -> bool:
    """Whether the host would fit it before a program had started."""
    is_few = len(problem.x) <= MOST_HOST_POINTS and is_on_cpu()
    return is_few and is_settled(problem, epsilon) and not is_traced(problem.y)


@np.errstate(all="ignore")
def factorize_on_host(setting: Setting, way: Way | None = None) -> Factorization:
    """`Factorization.of`, for a setting of float64 NumPy arrays."""
    basis, change = setting.polynomial_basis()
    matrix = shifted(_kernels_at(setting, setting.points.rounded), setting.smoothing)
    return Factorization(setting, factorized(matrix, basis, way or way_for(setting)), change)


@np.errstate(all="ignore")
def fit_on_host(factorization: Factorization, values: np.ndarray) -> Dense:
    return factorization.fit(in_precision(values, FLOAT64))


def factorize_clusters(problem: Problem, epsilon: EitherArray) -> Factorization:
    """For points at very unlike spacings, which elimination keeps apart."""
    setting = Setting.of(problem, epsilon, FLOAT64)
    # What rounding would add anyway, but of one sign: detail too fine to resolve is smoothed.
    rounding = 8 * np.finfo(float).eps * abs(_kernels_at(setting, setting.points.rounded[:1])).max()
    return factorize_on_host(replace(setting, smoothing=setting.smoothing + rounding), "lu")


def values_at(factorization: Factorization, columns: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The fit of values (n, columns), at places (q, d)."""
    model = fit_on_host(factorization, columns)
    runs = shared_out(len(places), _PAIRS_IN_A_BLOCK // len(columns) + 1, len(places) + 1)
    return np.concatenate(on_threads(lambda rows: sum_on_host(model, places[rows]), runs))


def shares_at(factorization: Factorization, places: np.ndarray) -> np.ndarray:
    """The matrix (q, n) that takes the points' values to the fit's at these places."""
    setting = factorization.setting
    centred = stretch(places - setting.origin, metric_of(setting.scale))
    terms = monomials(centred, setting.degree) @ factorization.change
    return factorization.system.shares(_kernels_at(setting, places).T, terms.T).T


def _kernels_at(setting: Setting, places: np.ndarray) -> np.ndarray:
    """Between places (q, d) and the points, in blocks that fit a cache."""
    kernel, points = find_kernel(setting.kernel), setting.points.rounded
    if setting.scale is not None:
        metric = metric_of(setting.scale)
        places, points = (stretch(each - setting.origin, metric) for each in (places, points))
    matrix, size = np.empty((len(places), len(points))), _PAIRS_IN_A_BLOCK // len(points) or 1

    @np.errstate(all="ignore")
    def fill(start: int) -> None:
        rows = slice(start, start + size)
        matrix[rows] = kernels_between(kernel, places[rows], points, setting.epsilon)

    on_threads(fill, range(0, len(places), size))
    return matrix
