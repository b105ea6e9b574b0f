"""Rows whose value is known only to lie above, below or between bounds."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbfjax._core.arrays.library import EitherArray, library_for
from rbfjax._core.programs.compile import usual_promotion
from rbfjax._core.programs.tracing import is_traced
from rbfjax._inputs.arrays import as_array, as_points, name_rows
from rbfjax._inputs.options import one_or_each
from rbfjax._inputs.request import Request, requested

_NO_BOUNDS = np.array([[-np.inf, np.inf]], np.float32)


def requested_within(
    x: EitherArray,
    y: EitherArray,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    **options: Any,
) -> Request:
    """`requested`, where a row that has a bound for a value stands with that bound as its value."""
    if lower is None and upper is None:
        return requested(x, y, **options)
    return _within(x, y, lower, upper, options)


@usual_promotion()
def _within(
    x: EitherArray, y: EitherArray, lower: EitherArray, upper: EitherArray, options: dict[str, Any]
) -> Request:
    values, count = as_array("y", y, allow_complex=True), len(as_points("x", x))
    if values.size != count or values.shape[:1] != (count,) or values.dtype.kind == "c":
        raise ValueError(
            f"lower= and upper= need one real value for each of the {count} points, but y is "
            f"{values.dtype} of shape {values.shape}; fit each output by itself"
        )
    low, high = _bound("lower", lower, count, -np.inf), _bound("upper", upper, count, np.inf)
    flat, library = values.reshape(-1), library_for(values, low, high)
    is_bound = library_for(flat).isnan(flat)
    if is_traced(is_bound) or is_bound.any():
        is_bound = is_bound & ((low > -np.inf) | (high < np.inf))
    dtype = library.result_type(flat)
    is_broken = (flat < low.astype(dtype)) | (flat > high.astype(dtype))
    is_broken |= (low > high) | (low == np.inf) | (high == -np.inf)
    nearest = library.where(library.isfinite(low), low, library.where(high < np.inf, high, 0))
    stand_in = library.where(is_bound, library.nan_to_num(nearest, posinf=0, neginf=0), flat)
    stand_in = stand_in.astype(dtype).reshape(values.shape)
    if np.ma.is_masked(y) and not is_traced(stand_in):
        stand_in = np.ma.array(stand_in, mask=np.ma.getmaskarray(y))

    request = requested(x, stand_in, **options)
    problem, rows = request.problem, request.problem.rows
    if not is_traced(is_broken, problem.kept) and len(broken := rows[is_broken[rows]]):
        value = "" if is_bound[broken[0]] else f"y is {flat[broken[0]]:g}, "
        raise ValueError(
            f"the bounds cannot be met in {name_rows(broken)}: {value}lower is "
            f"{low[broken[0]]:g} and upper is {high[broken[0]]:g}; mend the row, or leave it out"
        )
    if is_traced(is_broken, problem.kept):
        is_spoilt = is_broken[rows] & (True if problem.kept is None else problem.kept)
        spoilt = library_for(is_spoilt).where(is_spoilt.any(), np.nan, problem.y)
        request = replace(request, problem=replace(problem, y=spoilt))
    if not is_traced(is_bound) and not is_bound[rows].any():
        return request
    bounds = library.where(is_bound[:, None], library.stack([low, high], 1), _NO_BOUNDS)
    return replace(request, bounds=bounds[rows])


def _bound(name: str, given: ArrayLike | None, count: int, none: float) -> EitherArray:
    array = one_or_each(name, none if given is None else given, count, "point", finite=False)
    library = library_for(array)
    return library.broadcast_to(library.where(library.isnan(array), none, array), (count,))
