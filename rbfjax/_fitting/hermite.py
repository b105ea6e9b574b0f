"""Fitting gradients as data beside values."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from rbfjax._fitting.exact import Factorization, Setting
from rbfjax._fitting.methods import reported
from rbfjax._fitting.problem import Problem, pose
from rbfjax._fitting.repeats import merge_repeats
from rbfjax._fitting.room import require_room
from rbfjax._fitting.spacing import default_epsilon
from rbfjax._kernels.pairs import offsets_between, radial_jet
from rbfjax._kernels.polynomial import monomials, term_degrees
from rbfjax._kernels.radial import KernelLike, find_kernel
from rbfjax._kernels.system import factorize
from rbfjax._models.dense import Dense
from rbfjax._models.hermite import Hermite
from rbfjax._numerics.arrays import as_array, in_precision, require_finite
from rbfjax._numerics.compile import tuned_jit
from rbfjax._numerics.jets import jet_by_autodiff
from rbfjax._numerics.options import check_one_epsilon, refuse_automatic
from rbfjax._numerics.points import Points, is_traced, library_for, matmul, metric_of, stretch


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
    _require_smooth(kernel)
    slopes = _as_gradients(gradients, (len(x), *of_values.y.shape[1:]), of_values, missing)
    of_slopes = pose(x, slopes, smoothing=gradient_smoothing, missing="drop", **options)
    of_values, of_slopes = merge_repeats(of_values), merge_repeats(of_slopes)

    count = len(of_values.x) + of_slopes.x.size
    what = f"a fit of {count:,} values and slopes"
    require_room(count, of_values.dtype, 5, what, "use fewer points, or fewer gradients")
    both = replace(
        of_values,
        x=_joined(of_values.x, of_slopes.x),
        smoothing=_joined(*(p.smoothing + np.zeros(len(p.x)) for p in (of_values, of_slopes))),
    )
    if epsilon is None:
        epsilon = default_epsilon(kernel, both.stretched(both.x))
    setting = Setting.of(both, check_one_epsilon(epsilon))
    return reported(_fit(setting, *(in_precision(p.y, both.dtype) for p in (of_values, of_slopes))))


def _joined(*arrays: Any) -> Any:
    return library_for(*arrays).concatenate(arrays)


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


def _require_smooth(kernel: KernelLike) -> None:
    """Slopes are matched by the kernel's second derivative, which needs a limit at zero."""
    with jax.core.eval_context():
        at_zero, near, far = np.asarray(find_kernel(kernel).profiles[1](jnp.array([0, 1e-8, 0.25])))
    if not abs(near - at_zero) <= 0.01 * (abs(at_zero) + abs(far)):
        raise ValueError(
            f"kernel {kernel!r} is too rough at its centre to fit gradients; "
            "use 'cubic', 'quintic', 'matern52' or a smooth one such as 'multiquadric'"
        )


@tuned_jit()
def _fit(setting: Setting, values: Array, slopes: Array) -> Hermite:
    """`setting` holds the points with values, and after them those with slopes."""
    count, (sites, *output_shape, dimension) = len(values), slopes.shape
    valued, sloped = setting.points.at(slice(count)), setting.points.at(slice(count, None))
    metric = metric_of(setting.scale)
    centred = stretch(setting.points.minus(setting.origin), metric)
    radius = lax.stop_gradient(jnp.linalg.norm(centred, axis=1).max())
    radius = jnp.where(radius > 0, radius, 1 / lax.stop_gradient(setting.epsilon))
    # Slopes are taken along the stretched axes, times a spacing that makes them the size of values.
    step = radius / len(centred) ** (1 / dimension)

    kernel = find_kernel(setting.kernel)

    def pairs(first: Points, second: Points, order: int) -> Array:
        offsets = offsets_between(first, second, metric)
        return radial_jet(kernel, offsets, setting.epsilon, order, lambda terms: terms)[order]

    mixed = -step * pairs(valued, sloped, 1).reshape(count, -1)
    bends = -(step**2) * pairs(sloped, sloped, 2).swapaxes(1, 2).reshape(sites * dimension, -1)
    smoothing = [setting.smoothing[:count], step**2 * setting.smoothing[count:].repeat(dimension)]
    matrix = jnp.block([[pairs(valued, valued, 0), mixed], [mixed.T, bends]])
    matrix += jnp.diag(jnp.concatenate(smoothing))

    terms, rises = jet_by_autodiff(lambda u: monomials(u, setting.degree), centred / radius, 1)
    rises = (step / radius * rises[count:]).swapaxes(1, 2).reshape(sites * dimension, -1)
    design = jnp.concatenate([terms[:count], rises])
    change = _orthonormalizer(design)
    way: Any = "cholesky" if kernel.is_definite(setting.degree, dimension) else "lu"
    system = factorize(matrix, matmul(design, change), way)
    change /= radius ** term_degrees(dimension, setting.degree).astype(radius.dtype)[:, None]

    scale = setting.scale
    rows = jnp.moveaxis(step * stretch(slopes, None if scale is None else scale.T), -1, 1)
    data = jnp.concatenate([values, rows.reshape(-1, *output_shape)])
    whole = Factorization(setting, system, change).fit(data)
    moments = jnp.moveaxis(whole.weights[count:].reshape(rows.shape), 1, -1)
    moments = step * stretch(moments, scale)

    def part(points: Points, weights: Array, tail: Array, smoothing: Array) -> Dense:
        located: Any = {"centers": points.rounded, "residue": points.residue}
        return replace(whole, weights=weights, tail=tail, smoothing=smoothing, **located)

    return Hermite(
        part(valued, whole.weights[:count], whole.tail, setting.smoothing[:count]),
        part(sloped, moments, moments[:0], setting.smoothing[count:]),
    )


def _orthonormalizer(design: Array) -> Array:
    """Slopes settle terms that the points alone would not, so this works on all the rows."""
    terms = design.shape[1]
    tall = jnp.pad(lax.stop_gradient(design), ((0, max(0, terms - len(design))), (0, 0)))
    _, sizes, turn = jnp.linalg.svd(tall, full_matrices=False)
    cutoff = jnp.finfo(design.dtype).eps ** (2 / 3) * sizes.max(initial=0)
    return turn.T * jnp.where(sizes > cutoff, 1 / sizes, 0)
