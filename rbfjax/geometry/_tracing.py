"""Calling a function from a traced program, where float32 would round map coordinates."""

from collections.abc import Callable
from functools import partial
from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.columns import from_columns
from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.arrays.points import Points
from rbfjax._eager.calls.far import guard_far_field
from rbfjax._models.autodiff import differentiable_jet
from rbfjax._models.model import Model, model_bounds
from rbfjax.geometry._field import Field, is_coarse, visible


def working_points(points: Points) -> Points:
    """In the precision that JAX is in, with what that leaves of their digits."""
    if points.residue is not None:
        return points
    return Points.split(points.rounded, jax.dtypes.canonicalize_dtype(float))


def needs_digits(f: Field, points: EitherArray, strides: EitherArray) -> bool:
    """Whether float32 may be too coarse at points (n, d), for work in steps (..., d) this long.

    A model is given the benefit of the doubt. Another function, of hidden points, is left to
    compute as it would by itself.
    """
    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        return False
    seen, lengths = visible(points), visible(strides)
    if seen is None or lengths is None:
        return isinstance(f, Model)
    lengths = lengths.reshape(-1, seen.shape[1])
    return bool(is_coarse(seen, np.nan_to_num(lengths).max(0, initial=0)).any())


def values_beside(f: Field, anchors: Points, offsets: Array, keep_digits: bool) -> Array:
    """f at anchors plus offsets (n, d), in a form that JAX can trace.

    A float32 northing moves in steps of half a metre. With `keep_digits`, a model is also given
    what rounding lost, and another function is carried to the true point along its slope.
    """
    if anchors.residue is not None:
        offsets = offsets + anchors.residue
    points = anchors.rounded + offsets
    if not keep_digits:
        return jnp.asarray(f(points))
    # The barriers keep the compiler from cancelling the rounding that is being measured.
    start, end, wanted = lax.stop_gradient((anchors.rounded, points, offsets))
    lost = wanted - lax.optimization_barrier(lax.optimization_barrier(end) - start)
    if _is_usual_model(f):
        (columns,) = differentiable_jet(0, f, Points(points, lost))
        return guard_far_field(
            f, points, from_columns(columns, f.output_shape, f.dtype.kind == "c")
        )
    values, change = jax.jvp(f, (points,), (lost,))
    return values + jnp.where(jnp.isfinite(change), change, 0)


def in_memory(f: Field, *places: EitherArray) -> Field:
    """f itself, or of a database of tiles the region that spans these places (n, 2)."""
    if not (isinstance(f, Model) and hasattr(f, "region")):
        return f
    low, high = bounds = np.reshape(model_bounds(f) or (), (2, 2))
    seen = [part for part in map(visible, places) if part is not None]
    if len(seen) == len(places):
        points = np.concatenate(seen)
        span = np.array([np.maximum(points.min(0), low), np.minimum(points.max(0), high)])
        bounds = span if (span[0] <= span[1]).all() else bounds
    return f.region(*bounds.ravel())


def compiled_for(f: Field, work: Callable[..., Array]) -> Callable[..., Array]:
    """`work`, given f. A model shares one program with all of its shape.

    Any other function is traced afresh, since what it closes over may have changed.
    """
    return partial(jax.jit(work, static_argnames="plan") if _is_usual_model(f) else work, f)


def _is_usual_model(f: Field) -> TypeGuard[Model]:
    """Whether JAX can take f as an argument. A float64 model, with x64 off, must convert itself."""
    return isinstance(f, Model) and f.dtype == jax.dtypes.canonicalize_dtype(f.dtype)
