"""No new number of centres compiles: little work stays on the host, and more is padded."""

from dataclasses import dataclass, fields, replace
from typing import Any

import jax
import numpy as np

from rbfjax._core.arrays.columns import from_columns
from rbfjax._core.arrays.points import Points
from rbfjax._core.arrays.precision import FLOAT64
from rbfjax._core.arrays.rows import pad_rows
from rbfjax._core.kernels.near import MOST_NEAR_SHARE
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.split import Split
from rbfjax._core.programs.tracing import is_compiling
from rbfjax._eager.host.sparse import bumps_on_host, is_sparse
from rbfjax._eager.host.sums import sum_on_host
from rbfjax._eager.running.sizes import size_class
from rbfjax._models.sums.dense import Dense

# Up to here, the time of a call is not worth a finer size class.
_MOST_SLIGHT_PAIRS = 2**21
# Fewer are summed in a small share of the time that the search for near ones takes to compile.
_LEAST_PAIRS_TO_SKIP = 2**27


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class _Whole(Dense):
    """A model whose sums take in every centre, without compiling the search for near ones."""

    def _may_skip(self, queries: Any) -> bool:
        return False


def unless_skipping_pays(model: Dense, queries: int) -> Dense:
    """For a model of NumPy arrays."""
    if not model._may_skip(queries):
        return model
    if is_compiling() or queries * len(model.centers) >= _LEAST_PAIRS_TO_SKIP:
        bumps, depth = bumps_on_host(model), -np.log(np.finfo(model.dtype).eps)
        kernel, places = find_kernel(model.kernel), bumps.centers.rounded
        if is_sparse(kernel, bumps, places, depth, 2 * MOST_NEAR_SHARE):
            return model
    return _Whole(**{field.name: getattr(model, field.name) for field in fields(model)})


def call_on_host(model: Dense, points: np.ndarray, order: int) -> np.ndarray:
    """For a model of NumPy arrays. It works in float64, whatever their precision."""
    dtype = model.centers.dtype
    queries = Points.split(points.reshape(-1, model.dimension), dtype)
    if model.digits is not None:
        queries = model._widened(queries, order)
    elif model.residue is None:
        queries = Points(queries.rounded)
    wide = model if dtype == FLOAT64 else model._in_float64()
    with np.errstate(over="ignore"):
        columns = sum_on_host(wide, queries.joined(), order).astype(dtype, copy=False)
    values = from_columns(columns, model.output_shape, model.dtype.kind == "c")
    return values.reshape(points.shape[:-1] + values.shape[1:])


def padded(model: Dense, queries: int) -> Dense:
    """The same function as a sum over a size class of centres, with no record of its fit."""
    count = size_class(len(model.centers), least=128)
    if queries * count > _MOST_SLIGHT_PAIRS:
        count = size_class(
            len(model.centers), 8 if queries * count < 16 * _MOST_SLIGHT_PAIRS else 32
        )

    def pad(centers: Any, weights: Any, epsilon: Any) -> tuple[Any, Any, Any]:
        epsilon = pad_rows(epsilon, count) if model.epsilon.ndim else epsilon
        return pad_rows(centers, count), pad_rows(weights, count, "constant"), epsilon

    arrays, digits = (model.centers, model.weights, model.epsilon), model.digits
    if digits is not None:
        pairs = zip(digits.low, arrays, strict=False)
        lows = (low if Split(array, low).is_paired else None for low, array in pairs)
        digits = replace(digits, low=(*pad(*lows), *digits.low[len(arrays) :]))
    rows = dict(zip(("centers", "weights", "epsilon"), pad(*arrays), strict=True))
    return replace(
        model, **rows, residue=pad_rows(model.residue, count), smoothing=None, digits=digits
    )
