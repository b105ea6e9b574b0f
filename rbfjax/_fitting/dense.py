"""The dense and least-squares fits: on the host if they are small, and else in a size class."""

import jax.numpy as jnp
import numpy as np

from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.arrays.points import Points, place
from rbfjax._core.kernels.polynomial import count_terms
from rbfjax._core.programs.float64 import has_float64
from rbfjax._core.programs.tracing import is_traced
from rbfjax._core.systems.bordered import Way
from rbfjax._eager.host.fit import factorize_on_host, fit_on_host, is_small
from rbfjax._eager.running.room import require_room
from rbfjax._eager.running.sizes import in_size_class, trimmed
from rbfjax._fitting.sparse import fit_sparsely
from rbfjax._inputs.problem import Problem
from rbfjax._models.sums.dense import Dense
from rbfjax._solve.dense import solve_dense
from rbfjax._solve.least_squares import solve_least_squares
from rbfjax._solve.setting import Setting


def fit_dense(problem: Problem, epsilon: EitherArray, way: Way | None = None) -> Dense:
    if way is None and is_small(problem, epsilon) and has_float64():
        return fit_on_host(factorize_on_host(Setting.of(problem, epsilon)), problem.y)
    model = solve_dense(*in_size_class(problem, epsilon), way=way, may_repeat=is_traced(problem.x))
    return trimmed(model, len(problem.x))


def require_room_for_centers(count: int, dtype: np.dtype) -> None:
    way_out = "use fewer centers, or outside jit narrow ones of a kernel that decays"
    require_room(count, dtype, 16, f"a fit of {count:,} centers", way_out)


def fit_least_squares(problem: Problem, centers: EitherArray, epsilon: EitherArray) -> Dense:
    smoothing, dtype = problem.smoothing, problem.inner_dtype
    if smoothing.ndim and not is_traced(smoothing) and 0 == smoothing.min() < smoothing.max():
        raise ValueError(
            "with centers=, smoothing given a point must be positive at every point, since each "
            f"error is divided by it, but it is 0 in row {problem.rows[smoothing.argmin()]}"
        )
    if (sparse := fit_sparsely(problem, centers, epsilon)) is not None:
        return sparse
    require_room_for_centers(len(centers), dtype)
    # Padding must not hide that the points are fewer than the unknowns.
    unknowns = len(centers) + count_terms(problem.x.shape[1], problem.degree)
    setting, values = in_size_class(problem, epsilon, least=unknowns)
    placed = (
        place(centers, dtype) if setting.points.residue is None else Points.split(centers, dtype)
    )
    if placed.residue is None and setting.points.residue is not None:
        placed = Points(placed.rounded, jnp.zeros_like(placed.rounded))
    has_ridge = is_traced(smoothing) or bool(smoothing.any())
    model = solve_least_squares(setting, placed, values, has_ridge=has_ridge)
    return trimmed(model, len(problem.x), len(centers))
