"""The function whose geometry is wanted: checking it, and calling it without losing digits."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.programs.tracing import is_traced
from rbfjax._inputs.arrays import as_array, require_finite
from rbfjax._models.model import Model

Field: TypeAlias = Callable[[Any], Any]

# Each size compiles once. The largest keeps every core busy, and the smallest pads little.
_BATCHES = 2**15, 2**12, 2**9
# A model cuts up long work better by itself, and one program serves all multiples of this.
_MODEL_BATCH = 2**13
# Rounding to float32 does no harm while it moves a point by less than this share of a cell.
_HARMLESS_ROUNDING = 1e-3


def require_function(f: Field) -> None:
    if not callable(f):
        raise ValueError(
            f"f must be a model or a function of points, not a {type(f).__name__}; "
            "for values on a grid, make a model with rbfjax.fit_grid or rbfjax.terrain.fit"
        )


def checked_height(name: str, height: ArrayLike) -> EitherArray:
    array = as_array(name, height)
    require_finite(name, array, "give a finite number")
    return array


def visible(array: EitherArray) -> np.ndarray | None:
    """The numbers, which `grad` leaves in sight, or None where `jit` or `vmap` hides them."""
    if isinstance(array, jax.core.Tracer):
        array = array.to_concrete_value()
    return None if array is None or is_traced(array) else np.asarray(array, float)


def one_each(values: EitherArray, count: int) -> EitherArray:
    """What f gave for `count` points, as (count,)."""
    shape = np.shape(values)
    if shape[:1] != (count,) or math.prod(shape) != count or np.iscomplexobj(values):
        raise ValueError(
            f"f must give one real number a point, but gave {jnp.result_type(values)} of shape "
            f"{shape} for {count} points; pass a function that works along the last axis and "
            "picks one, such as lambda p: model(p)[..., 0]"
        )
    return values.reshape(count)


def host_values(f: Field, points: np.ndarray) -> np.ndarray:
    """The values (n,) in float64 at any number of float64 points (n, d), by few programs."""
    batches, start = [], 0
    while (left := len(points) - start) > 0:
        size = next((size for size in _BATCHES if left > 0.75 * size), _BATCHES[-1])
        if isinstance(f, Model) and left > _MODEL_BATCH:
            size = left + -left % _MODEL_BATCH
        batch = points[start : start + size]
        if left < size:
            batch = np.pad(batch, ((0, size - left), (0, 0)), "edge")
        batches.append(one_each(_called_from_host(f, batch), size))
        start += size
    if is_traced(batches):
        raise ValueError(
            "the size of a line or a mesh depends on the values of f, so it cannot be found "
            "under jit, grad or vmap; call this outside, or use intersect or integrate"
        )
    values = np.concatenate([np.empty(0), *map(np.asarray, batches)])[: len(points)]
    # An infinite value is on one side of any level, and must survive some arithmetic.
    return values.clip(-1e300, 1e300)


def _called_from_host(f: Field, points: np.ndarray) -> EitherArray:
    """NumPy's points keep their digits with x64 off, but lack a JAX array's `at`."""
    try:
        with np.errstate(all="ignore"):
            return f(points)
    except AttributeError:
        return f(jnp.asarray(points))


def is_coarse(coordinates: np.ndarray, cell: ArrayLike) -> np.ndarray:
    """For each axis of coordinates (n, d), whether float32 would misplace them within a cell."""
    largest = abs(coordinates).max(0, initial=0, where=np.isfinite(coordinates))
    with np.errstate(all="ignore"):
        steps = np.spacing(largest.astype(np.float32))
    return steps / 2 > _HARMLESS_ROUNDING * np.asarray(cell)


def loses_digits(f: Field, points: np.ndarray, cell: np.ndarray) -> bool:
    """Whether f rounds these points to float32, and that matters within a cell."""
    if not (axes := is_coarse(points, cell)).any():
        return False
    rounded = points.astype(np.float32)
    exact, same, beside = (
        host_values(f, np.where(axes, moved, points))
        for moved in (points, rounded, np.nextafter(rounded, np.float32(np.inf)))
    )
    is_alike = partial(np.array_equal, equal_nan=True)
    is_rounded = (rounded != points)[:, axes].any() and is_alike(exact, same)
    return bool(is_rounded and not is_alike(same, beside))
