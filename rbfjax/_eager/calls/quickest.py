"""Choosing the way that a call is answered. Every way gives what `compiled_derivative` would."""

from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._core.arrays.columns import from_columns
from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.arrays.points import Points
from rbfjax._core.arrays.precision import FLOAT32, in_precision, is_too_wide
from rbfjax._core.programs.float64 import in_float64
from rbfjax._core.programs.sharding import layout_of
from rbfjax._core.programs.tracing import is_compiling, is_traced, is_transforming
from rbfjax._eager.calls.dense import call_on_host, padded, unless_skipping_pays
from rbfjax._eager.calls.far import guard_far_field
from rbfjax._eager.calls.local import call_level_by_level, suits_levels
from rbfjax._eager.host.sums import suits_host
from rbfjax._eager.running.batches import at_any_count
from rbfjax._eager.running.placing import is_eager, is_on_cpu, is_unplaced, on_device, on_host
from rbfjax._inputs.arrays import as_queries
from rbfjax._models.digits import Digits
from rbfjax._models.grids.spline import Spline
from rbfjax._models.local.model import Local
from rbfjax._models.model import Model, compiled_derivative, derivative
from rbfjax._models.renumbered import Renumbered
from rbfjax._models.sums.dense import Dense

AnyModel = TypeVar("AnyModel", bound=Model)


@derivative.register
def _derivative(model: Model, points: ArrayLike, order: int) -> Array:
    queries = as_queries(points, model.dimension, model.columns)
    if not is_too_wide(model.dtype):
        return guard_far_field(model, queries, _quickest(model, queries, order))

    # The model was made while x64 was on, and is called now that it is off.
    def narrowed(queries: EitherArray) -> EitherArray:
        result = guard_far_field(model, queries, _quickest(model, queries, order))
        return in_precision(on_host(result), FLOAT32)

    return on_device(in_float64(narrowed, queries))


@derivative.register
def _renumbered(model: Renumbered, points: ArrayLike, order: int) -> Array:
    with np.errstate(invalid="ignore"):
        queries = model.as_fitted(as_queries(points, model.dimension, model.columns))
    return derivative(model.inner, queries, order)


def _quickest(model: Model, points: EitherArray, order: int) -> Array:
    count = points.size // model.dimension if isinstance(points.size, int) else None
    if count and isinstance(model, Dense) and (seen := _plainly(model)) is not None:
        if is_unplaced(points) and is_on_cpu() and suits_host(seen, count, order):
            return on_device(call_on_host(seen, np.asarray(points), order))
        seen = seen if is_compiling() else padded(seen, count)
        model = _settled(unless_skipping_pays(seen, count))
    elif count and isinstance(model, Local) and _plainly(model, to_host=False) is not None:
        model = _settled(replace(model, top=_settled(model.top)))
        if is_unplaced(points) and is_eager() and is_on_cpu() and suits_levels(model, count):
            flat = np.asarray(points).reshape(count, -1)
            columns = call_level_by_level(model, flat, order)
            values = from_columns(columns, model.output_shape, model.dtype.kind == "c")
            return on_device(values.reshape(points.shape[:-1] + values.shape[1:]))
    elif isinstance(model, Spline) and not is_traced(model):
        model = _settled_from(order, model)
    precision = jax.dtypes.canonicalize_dtype(np.finfo(model.dtype).dtype)
    run = partial(compiled_derivative, order=order, layout=layout_of(points))
    return at_any_count(run, model, Points.split(points, precision))


def _plainly(model: AnyModel, *, to_host: bool = True) -> AnyModel | None:
    """A model as a fit leaves it: one, unplaced, and in one precision. None for any other."""
    leaves, structure = jax.tree.flatten(model)
    if not all(isinstance(leaf, jax.Array) and is_unplaced(leaf) for leaf in leaves):
        return None
    part = model._global_sum
    is_single = part.centers.ndim == 2 and len(part.centers) > 0 and part.tail.dtype == part.dtype
    if not is_single or len({leaf.dtype.char.lower() for leaf in leaves}) > 1:
        return None
    return jax.tree.unflatten(structure, map(np.asarray, leaves)) if to_host else model


def _settled(model: Any) -> Any:
    """With its precision decided now, so that only one of the two is compiled."""
    if model.digits is None or model.digits.cancels is None:
        return model
    return replace(
        model, digits=Digits(model.digits.low) if float(model.digits.cancels) > 0 else None
    )


def _settled_from(order: int, model: Spline) -> Spline:
    """The same for a grid, unless a transformation may go on to an order that differs."""
    if model.digits is None or getattr(model.digits.cancels, "shape", None) != (3,):
        return model
    cancels = np.asarray(model.digits.cancels)[order : None if is_transforming() else order + 1] > 0
    if cancels.any() != cancels.all():
        return model
    return replace(model, digits=Digits(model.digits.low) if cancels.any() else None)
