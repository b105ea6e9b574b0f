"""Slope, aspect and curvature: a model's derivatives, measured in metres on the ground."""

from types import EllipsisType

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._inputs.arrays import as_queries
from rbfjax._models.model import Model, gradient, hessian
from rbfjax.terrain._ground import metres_per_height, metres_per_unit

Crs = str | None | EllipsisType


def slope(model: Model, points: ArrayLike, *, crs: Crs = ...) -> Array:
    """The steepest slope (...) in degrees at points (..., 2).

    `crs` says what x and y are: a raster's `crs`, or None for metres. Heights are metres unless
    it has a vertical axis. Models from `terrain.fit` and compressed terrain know their own.

    >>> import rbfjax
    >>> ramp = rbfjax.fit([[0, 0], [10, 0], [0, 10]], [0, 10, 0])
    >>> print(f"{slope(ramp, [3, 4], crs=None):.1f}")
    45.0
    """
    east, north = _rise(model, points, crs)
    flat, squared = _steepness(east, north)
    return jnp.where(flat, 0, jnp.degrees(jnp.arctan(jnp.sqrt(squared))))


def aspect(model: Model, points: ArrayLike, *, crs: Crs = ...) -> Array:
    """The bearing (...) that the ground faces, in degrees clockwise from north; NaN where flat.

    North is the direction of y. The arguments are those of `slope`.

    >>> import rbfjax
    >>> ramp = rbfjax.fit([[0, 0], [10, 0], [0, 10]], [0, 10, 0])
    >>> print(f"{aspect(ramp, [3, 4], crs=None):.1f}")
    270.0
    """
    east, north = _rise(model, points, crs)
    flat, _ = _steepness(east, north)
    uphill = jnp.degrees(jnp.arctan2(east, jnp.where(flat, 1, north)))
    return jnp.where(flat, jnp.nan, (uphill + 180) % 360)


def curvature(model: Model, points: ArrayLike, *, kind: str = "mean", crs: Crs = ...) -> Array:
    """Curvature (...) in 1/m: positive where the ground is convex, as on a ridge or a summit.

    `kind` is "mean", "profile" (down the slope), "tangential" (across it) or "plan" (of the
    contour line). Flat ground has no direction, so the last three are 0 there. The other
    arguments are those of `slope`.

    >>> import rbfjax
    >>> dome = rbfjax.from_weights([[0, 0]], [50.0], kernel="gaussian", epsilon=0.01)
    >>> print(f"{curvature(dome, [0, 0], crs=None):.3f}")
    0.010
    """
    if kind not in ("mean", "profile", "tangential", "plan"):
        raise ValueError(f"kind is {kind!r}; it must be 'mean', 'profile', 'tangential' or 'plan'")
    p, q = _rise(model, points, crs)
    r, s, t = _bend(model, points, crs, p, q)
    stretch = 1 + p**2 + q**2
    across = q**2 * r - 2 * p * q * s + p**2 * t
    if kind == "mean":
        return -(r + t + across) / (2 * stretch**1.5)
    _, squared = _steepness(p, q)
    if kind == "profile":
        return -(p**2 * r + 2 * p * q * s + q**2 * t) / squared / stretch**1.5
    return -across / squared / jnp.sqrt(squared if kind == "plan" else stretch)


def _steepness(east: Array, north: Array) -> tuple[Array, Array]:
    """Where the ground is flat, and the squared gradient with 1 there, safe to divide by."""
    squared = east**2 + north**2
    return squared == 0, jnp.where(squared == 0, 1, squared)


def _rise(model: Model, points: ArrayLike, crs: Crs) -> tuple[Array, Array]:
    """Metres of height gained in a metre to the east, and in one to the north."""
    system = _system(model, crs)
    rise = gradient(model, points)
    if model.dimension != 2 or model.output_shape or jnp.iscomplexobj(rise):
        raise ValueError("the model is not terrain: it must give one real height for each (x, y)")
    rise = rise * metres_per_height(system) / metres_per_unit(_northings(model, points), system)
    return rise[..., 0], rise[..., 1]


def _bend(
    model: Model, points: ArrayLike, crs: Crs, east: Array, north: Array
) -> tuple[Array, Array, Array]:
    """Second derivatives along straight lines on the ground: east twice, mixed, north twice."""
    system, y = _system(model, crs), _northings(model, points)
    size, growth = jax.jvp(lambda y: metres_per_unit(y, system), (y,), (jnp.ones_like(y),))
    bend = (
        hessian(model, points)
        * metres_per_height(system)
        / (size[..., :, None] * size[..., None, :])
    )
    # Parallels are not straight, and degrees change length: the Christoffel terms allow for both.
    turn, stretch = jnp.moveaxis(growth / (size * size[..., 1:]), -1, 0)
    return (
        bend[..., 0, 0] + turn * north,
        bend[..., 0, 1] - turn * east,
        bend[..., 1, 1] - stretch * north,
    )


def _northings(model: Model, points: ArrayLike) -> Array:
    return jnp.asarray(as_queries(points, 2, model.columns), float)[..., 1]


def _system(model: Model, crs: Crs) -> str | None:
    if crs is ... and not hasattr(model, "crs"):
        raise ValueError(
            "the model does not say what its x and y are; pass the raster's crs, "
            "crs='EPSG:4326' for longitude and latitude, or crs=None for metres"
        )
    return getattr(model, "crs", None) if crs is ... else crs
