"""Fitting gradients as data beside values."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.arrays.rows import joined, spread
from rbfjax._core.kernels.functionals import require_smooth
from rbfjax._core.kernels.radial import KernelLike
from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.layout.repeats import merge_repeats
from rbfjax._eager.layout.spacing import default_epsilon
from rbfjax._eager.running.reporting import reported
from rbfjax._eager.running.room import require_room
from rbfjax._fitting.precision import precisely
from rbfjax._inputs.arrays import as_array, require_finite, rows_where
from rbfjax._inputs.options import (
    check_one_epsilon,
    check_smoothing,
    refuse_automatic,
    require_smoothing,
)
from rbfjax._inputs.problem import Problem, pose
from rbfjax._models.labelled import by_label
from rbfjax._models.sums.hermite import Hermite
from rbfjax._solve.equations.hermite import solve_hermite
from rbfjax._solve.setting import Setting


@by_label
def fit_hermite(
    x: Any,
    y: ArrayLike,
    gradients: ArrayLike,
    *,
    kernel: KernelLike = "cubic",
    epsilon: ArrayLike | None = None,
    degree: int | None = None,
    smoothing: ArrayLike = 0.0,
    gradient_smoothing: ArrayLike = 0.0,
    scale: ArrayLike | None = None,
    missing: str = "raise",
) -> Hermite:
    """Fit values y (n, *out) and gradients (n, *out, d) at points x (n, d), by a dense solve.

    The options are those of `fit`. The kernel must have no kink at zero, which rules out "linear",
    "thin_plate_spline" and "exponential". `smoothing` loosens the values and `gradient_smoothing`
    the gradients. With `missing="drop"`, a point may lack its value or its gradient.

    >>> step = fit_hermite([0.0, 1.0], [0.0, 1.0], gradients=[0.0, 0.0])
    >>> print(f"{step(0.25):.5f}")
    0.15625
    """
    options: Any = {"kernel": kernel, "degree": degree, "scale": scale}
    refuse_automatic("fit_hermite cannot choose", epsilon=epsilon, smoothing=smoothing, **options)
    if isinstance(gradient_smoothing, str):
        raise ValueError(
            f"gradient_smoothing must be numbers, not {gradient_smoothing!r}: fit_hermite cannot "
            "choose it"
        )
    if missing == "drop" and not is_traced(y) and _is_all_missing(y):
        raise ValueError(
            "y is NaN at every point, and gradients alone leave a constant free; give one point a "
            "value, such as 0"
        )
    of_values = pose(x, y, smoothing=smoothing, missing=missing, **options)
    is_sound = require_smooth(kernel, 2, "to fit gradients")
    slopes = _as_gradients(gradients, (len(x), *of_values.y.shape[1:]), of_values, missing)
    loosening = check_smoothing(gradient_smoothing, len(x), "gradient_smoothing")
    require_smoothing(_where_known(loosening, slopes), name="gradient_smoothing")
    of_slopes = pose(x, slopes, smoothing=loosening, missing="drop", **options)
    of_values, of_slopes = merge_repeats(of_values), merge_repeats(of_slopes)

    count = len(of_values.x) + of_slopes.x.size
    what = f"a fit of {count:,} values and slopes"
    require_room(count, of_values.inner_dtype, 5, what, "use fewer points, or fewer gradients")
    both = replace(
        of_values,
        x=joined([of_values.x, of_slopes.x]),
        smoothing=joined(spread(p.smoothing, (len(p.x),)) for p in (of_values, of_slopes)),
    )
    if epsilon is None:
        epsilon = default_epsilon(kernel, both.stretched(both.x))

    def solve(both: Problem, epsilon: EitherArray, slopes: EitherArray, is_sound: Any) -> Hermite:
        data = both.inner(both.y), both.inner(slopes)
        return solve_hermite(Setting.of(both, epsilon), *data, is_sound)

    return reported(precisely(solve, both, check_one_epsilon(epsilon), of_slopes.y, is_sound))


def _as_gradients(gradients: Any, shape: tuple[int, ...], problem: Problem, missing: str) -> Any:
    array, dimension = as_array("gradients", gradients, allow_complex=True), problem.x.shape[1]
    if dimension == 1 and array.shape == shape:
        array = array[..., None]
    if array.shape != (*shape, dimension):
        raise ValueError(
            f"gradients must have y's shape and then x's axes, {(*shape, dimension)}, "
            f"not {array.shape}"
        )
    if not is_traced(array):
        unknown = np.isnan(array) if missing == "drop" else np.ma.getmaskarray(gradients)
        known = np.where(unknown.reshape(array.shape), 0, array)
        require_finite("gradients", known, "mend the data or pass missing='drop'")
        if rows_where(np.isnan(array)).all():
            raise ValueError("gradients is NaN at every point; for values alone, use rbfjax.fit")
    return array


def _is_all_missing(y: ArrayLike) -> bool:
    values = as_array("y", y, allow_complex=True)
    return bool(values.size and np.isnan(values).all())


def _where_known(smoothing: EitherArray, slopes: EitherArray) -> EitherArray:
    """With zeros for the points that have no gradient, whose smoothing may be anything."""
    if not smoothing.ndim or is_traced(smoothing, slopes):
        return smoothing
    return np.where(rows_where(np.isnan(slopes)), 0, smoothing)
