"""No new number of centres compiles: little work stays on the host, and more is padded."""

from dataclasses import replace
from typing import Any

import numpy as np

from rbfjax._core.arrays.columns import from_columns
from rbfjax._core.arrays.points import Points
from rbfjax._core.arrays.precision import FLOAT64
from rbfjax._core.arrays.rows import pad_rows
from rbfjax._core.programs.split import Split
from rbfjax._eager.host.sums import sum_on_host
from rbfjax._eager.running.sizes import size_class
from rbfjax._models.sums.dense import Dense

# Up to here, the time of a call is not worth a finer size class.
_MOST_SLIGHT_PAIRS = 2**21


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
