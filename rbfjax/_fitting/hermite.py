"""Fitting gradients as data beside values."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._fitting.equations.collocation import collocate
from rbfjax._fitting.equations.conditions import joined, spread
from rbfjax._fitting.exact import Setting
from rbfjax._fitting.methods import reported
from rbfjax._fitting.problem import Problem, pose
from rbfjax._fitting.repeats import merge_repeats
from rbfjax._fitting.room import require_room
from rbfjax._fitting.spacing import default_epsilon
from rbfjax._kernels.functionals import Functionals, require_smooth
from rbfjax._kernels.radial import KernelLike
from rbfjax._models.dense import Dense
from rbfjax._models.hermite import Hermite
from rbfjax._models.labelled import by_label
from rbfjax._models.status import Status
from rbfjax._numerics.arrays import as_array, in_precision, require_finite
from rbfjax._numerics.columns import to_columns
from rbfjax._numerics.compile import tuned_jit
from rbfjax._numerics.options import check_one_epsilon, refuse_automatic
from rbfjax._numerics.points import Points, is_traced, stretch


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
    of_values = pose(x, y, smoothing=smoothing, missing=missing, **options)
    is_sound = require_smooth(kernel, 2, "to fit gradients")
    slopes = _as_gradients(gradients, (len(x), *of_values.y.shape[1:]), of_values, missing)
    of_slopes = pose(x, slopes, smoothing=gradient_smoothing, missing="drop", **options)
    of_values, of_slopes = merge_repeats(of_values), merge_repeats(of_slopes)

    count = len(of_values.x) + of_slopes.x.size
    what = f"a fit of {count:,} values and slopes"
    require_room(count, of_values.dtype, 5, what, "use fewer points, or fewer gradients")
    both = replace(
        of_values,
        x=joined([of_values.x, of_slopes.x]),
        smoothing=joined(spread(p.smoothing, (len(p.x),)) for p in (of_values, of_slopes)),
    )
    if epsilon is None:
        epsilon = default_epsilon(kernel, both.stretched(both.x))
    setting = Setting.of(both, check_one_epsilon(epsilon))
    data = (in_precision(p.y, both.dtype) for p in (of_values, of_slopes))
    return reported(_fit(setting, *data, is_sound))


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
    return array


@tuned_jit(work="solves")
def _fit(setting: Setting, values: Array, slopes: Array, is_sound: Array) -> Hermite:
    """`setting` holds the points with values, and after them those with slopes."""
    count, (sites, *output_shape, dimension) = len(values), slopes.shape
    valued, sloped = setting.points.at(slice(count)), setting.points.at(slice(count, None))
    scale, smoothing, dtype = setting.scale, setting.smoothing, setting.origin.dtype
    # Slopes are taken along the stretched axes.
    along = jnp.broadcast_to(jnp.eye(dimension, dtype=dtype), (sites, 1, dimension, dimension))
    blocks = [
        Functionals(valued.at((slice(None), None)), [jnp.ones((count, 1, 1), dtype)]),
        Functionals(sloped.at((slice(None), None)), [jnp.zeros_like(along[..., 0]), along]),
    ]
    rows = jnp.moveaxis(stretch(slopes, None if scale is None else scale.T), -1, 1)
    data = joined([values, rows.reshape(-1, *output_shape)])
    by_row = joined([smoothing[:count], smoothing[count:].repeat(dimension)])
    solution = collocate(setting, blocks, to_columns(data), by_row)
    code = jnp.where(is_sound, solution.code(Status.DEGENERATE), Status.BAD_INPUT.value)
    whole = setting.model(setting.points, solution.weights, solution.tail, data, code)
    moments = stretch(jnp.moveaxis(whole.weights[count:].reshape(rows.shape), 1, -1), scale)

    def part(points: Points, weights: Array, tail: Array, smoothing: Array) -> Dense:
        located = replace(whole, centers=points.rounded, residue=points.residue)
        return replace(located, weights=weights, tail=tail, smoothing=smoothing)

    return Hermite(
        part(valued, whole.weights[:count], whole.tail, smoothing[:count]),
        part(sloped, moments, moments[:0], smoothing[count:]),
    )
