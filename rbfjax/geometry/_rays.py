"""Where rays first meet a level, or a model's graph."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from rbfjax._core.arrays.library import EitherArray, library_for
from rbfjax._core.arrays.points import Points
from rbfjax._core.programs.compile import usual_promotion
from rbfjax._inputs.arrays import as_array
from rbfjax._models.model import Model
from rbfjax._models.status import Status
from rbfjax.geometry._field import (
    Field,
    checked_height,
    one_each,
    require_function,
    visible,
)
from rbfjax.geometry._region import default_counts, extent_of, sides_of
from rbfjax.geometry._stepping import first_roots
from rbfjax.geometry._tracing import (
    compiled_for,
    in_memory,
    needs_digits,
    values_beside,
    working_points,
)

_MOST_STEPS = 2**22
# The order up to which a hit's derivatives are exact.
_ORDER = 3


class _Rays(NamedTuple):
    """Each part has a row for each ray."""

    origins: Points
    directions: Array
    far: Array
    step: Array
    level: Array


class _Plan(NamedTuple):
    is_graph: bool
    keep_digits: bool


@usual_promotion()
def intersect(
    f: Field,
    origins: ArrayLike,
    directions: ArrayLike,
    *,
    far: ArrayLike | None = None,
    step: ArrayLike | None = None,
    level: ArrayLike = 0.0,
) -> Array:
    """The least t in [0, far] at which `f(origin + t * direction)` is `level`, or inf.

    `origins` and `directions` (..., d) broadcast together, and with `far`, `step` and `level`, to
    the result's shape (...). It looks every `step` of t, so it may miss anything thinner. A ray
    passes through voids (NaN). A model has defaults for `far` and `step` from its data.

    Rays with one more coordinate than a model meet its graph, as a line of sight meets terrain:
    there the model, less the ray's last coordinate, is `level`.

    It runs under `jit` and `vmap`. A hit has exact derivatives, up to the third, by the rays, the
    level and whatever `f` depends on. Those of a miss are zero. A ray with a NaN in it gives NaN.

    >>> import rbfjax
    >>> ramp = rbfjax.fit([[0, 0], [10, 0], [0, 10]], [0.0, 10.0, 0.0])
    >>> east, up = intersect(ramp, [0, 2, 3], [[1, 0, 0], [0, 0, 1]])
    >>> print(f"{east:.3f} {up}")
    3.000 inf
    """
    require_function(f)
    starts, ways = as_array("origins", origins), as_array("directions", directions)
    dimension = _dimension(f, starts.shape, ways.shape)
    is_graph = dimension < starts.shape[-1]
    given = {"far": _length("far", far), "step": _length("step", step)}
    level = checked_height("level", level)
    shapes = [starts.shape[:-1], ways.shape[:-1], *(np.shape(a) for a in (*given.values(), level))]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            "origins and directions, without their last axes, and far, step and level must "
            f"broadcast together, but have shapes {', '.join(map(str, shapes))}"
        ) from None
    far, step = _with_defaults(f, starts, ways, **given)
    _require_few_steps(far, step)

    def rows(array: EitherArray, *tail: int) -> EitherArray:
        flat = library_for(array).broadcast_to(array, (*shape, *tail))
        return flat.reshape(math.prod(shape), *tail)

    starts, ways = rows(starts, starts.shape[-1]), rows(ways, ways.shape[-1])
    rays = _Rays(working_points(Points(starts)), ways, rows(far), rows(step), rows(level))
    strides = abs(ways[:, :dimension]) * rays.step[:, None]
    plan = _Plan(is_graph, needs_digits(f, starts[:, :dimension], strides))
    if not math.prod(shape):
        return jnp.zeros(shape, rays.origins.rounded.dtype)
    ends = starts + rays.far[:, None] * ways
    f = in_memory(f, starts[:, :dimension], ends[:, :dimension])
    return compiled_for(f, _hits)(rays, plan=plan).reshape(shape)


def _dimension(f: Field, origins: tuple[int, ...], directions: tuple[int, ...]) -> int:
    """How many of the rays' coordinates f takes."""
    if not origins or origins[-1:] != directions[-1:] or not origins[-1]:
        raise ValueError(
            "origins and directions must have shapes (..., d) with the same d, "
            f"not {origins} and {directions}"
        )
    own = f.dimension if isinstance(f, Model) else origins[-1]
    if origins[-1] not in (own, own + 1):
        raise ValueError(
            f"the rays have {origins[-1]} coordinates; give {own} to meet a level of this model, "
            f"or {own + 1} to meet its graph"
        )
    return own


def _length(name: str, length: ArrayLike | None) -> EitherArray:
    if length is None:
        return None
    array = checked_height(name, length)
    seen, is_step = visible(array), name == "step"
    if seen is not None and ((seen <= 0) if is_step else (seen < 0)).any():
        raise ValueError(
            f"{name} must be {'above 0' if is_step else '0 or more'}, not {seen.min():g}"
        )
    return array


def _require_few_steps(far: EitherArray, step: EitherArray) -> None:
    reach, stride = visible(far), visible(step)
    if reach is None or stride is None:
        return
    reach = np.where(np.isfinite(reach), reach, 0)  # Such rays give NaN.
    if (reach > _MOST_STEPS * stride).any():
        raise ValueError(
            f"a ray would take {np.nanmax(reach / stride):,.0f} steps, and the limit is "
            f"{_MOST_STEPS:,}; start it nearer, or give a smaller far or a larger step"
        )


def _with_defaults(
    f: Field, origins: EitherArray, directions: EitherArray, far: EitherArray, step: EitherArray
) -> tuple[EitherArray, EitherArray]:
    """By default a ray goes past all of the model's data, half a default cell at a time."""
    if far is not None and step is not None:
        return far, step
    if not isinstance(f, Model) or (extent := extent_of(f)) is None:
        raise ValueError(
            "f has no extent of its own; pass far=, the largest t, and step=, how often to look"
        )
    numpy, dimension = library_for(origins, directions, far, step, *extent), f.dimension
    # In sides of the data's box, which frees the axes of their units.
    sides = sides_of(extent)
    places = Points(origins[..., :dimension]).minus(extent.at(0)) / sides - 0.5
    speeds = directions[..., :dimension] / sides
    # A plumb line, or a ray that stands still, is taken to drift very slowly.
    drift = 1e-12 * abs(directions).max(-1) / sides.max()
    drift = numpy.where(drift == 0, 1, drift)

    def time_to_cover(distance: EitherArray, speeds: EitherArray) -> EitherArray:
        fastest = numpy.maximum(abs(speeds).max(-1), drift)  # Small squares would underflow.
        rest = numpy.maximum(numpy.linalg.norm(speeds / fastest[..., None], axis=-1), 1)
        return distance / (fastest * rest)

    with np.errstate(all="ignore"):
        usual = time_to_cover(0.5, speeds * numpy.maximum(default_counts(f, extent), 16))
        if far is not None:
            return far, usual
        far = time_to_cover(numpy.linalg.norm(abs(places) + 0.5, axis=-1), speeds)
    if step is None:
        return far, usual
    # Over a graph, a steep ray may take for ever to cross the data, and has little to overlook.
    return far, numpy.maximum(step, usual / 16) if dimension < origins.shape[-1] else step


@usual_promotion()
def _hits(f: Field, rays: _Rays, plan: _Plan) -> Array:
    dtype = rays.origins.rounded.dtype
    rays = jax.tree.map(lambda part: jnp.asarray(part, dtype), rays)
    fixed = lax.stop_gradient(rays)
    is_sound = jnp.isfinite(fixed.origins.rounded + fixed.directions).all(1)
    is_sound &= (fixed.far >= 0) & (fixed.step > 0) & (fixed.far <= _MOST_STEPS * fixed.step)
    is_sound &= jnp.isfinite(fixed.far + fixed.level)

    def gaps(rays: _Rays, t: Array) -> Array:
        offsets = t[:, None] * rays.directions
        across = np.s_[:, : -1 if plan.is_graph else None]
        values = values_beside(f, rays.origins.at(across), offsets[across], plan.keep_digits)
        values = one_each(values, len(t)).astype(dtype) - rays.level
        if plan.is_graph:
            values = Points(values).minus(rays.origins.at(np.s_[:, -1])) - offsets[:, -1]
        return values

    climb = fixed.directions[:, -1] if plan.is_graph else None
    far = jnp.where(is_sound, fixed.far, jnp.nan)
    t, is_hit = first_roots(lambda t: lax.stop_gradient(gaps(fixed, t)), far, fixed.step, climb)
    # A failed fit is NaN everywhere, which must not pass for a clear view.
    is_sound &= ~(jnp.isnan(t) & (getattr(f, "status", Status.OK) >= Status.INACCURATE))
    t = _differentiable(gaps, rays, t, is_hit)
    return jnp.where(is_hit, t, jnp.where(is_sound, jnp.inf, jnp.nan))


def _differentiable(
    gaps: Callable[[_Rays, Array], Array], rays: _Rays, t: Array, is_hit: Array
) -> Array:
    """The same t, with the derivatives that keep the gap at zero."""
    # Zero times NaN is NaN, so a miss must be evaluated somewhere harmless: at another ray's hit
    # if there is one, and otherwise where it last had a value.
    best = (is_hit.astype(int) + ~jnp.isnan(t)).argmax()

    def mended(part: Array) -> Array:
        stand_in = jnp.nan_to_num(lax.stop_gradient(part[best]))
        return jnp.where(jnp.expand_dims(is_hit, range(1, part.ndim)), part, stand_in)

    rays, t = jax.tree.map(mended, (rays, t))
    fixed = lax.stop_gradient(rays)
    slopes = lax.stop_gradient(jax.grad(lambda t: gaps(fixed, t).sum())(t))
    # Where a ray only grazes the level, or lies in it, the hit has no derivative.
    gains = jnp.where(is_hit & (slopes != 0) & ~jnp.isnan(slopes), 1 / slopes, 0)

    def newton(t: Array, _: None) -> tuple[Array, None]:
        """A step of no length, which makes one more order of the derivatives exact."""
        gap = gaps(rays, t)
        moved = gains * (gap - lax.stop_gradient(gap))
        return t - jnp.where(jnp.isfinite(moved), moved, 0), None

    return lax.scan(newton, t, length=_ORDER)[0]
