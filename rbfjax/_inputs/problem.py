"""The data and options of a fit, once checked."""

import operator
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._core.arrays.library import EitherArray, library_for
from rbfjax._core.arrays.points import metric_of, stretch
from rbfjax._core.arrays.precision import in_precision, working_dtype
from rbfjax._core.arrays.rows import filled, where_rows
from rbfjax._core.kernels.radial import KernelLike, find_kernel
from rbfjax._core.programs.float64 import inner_dtype
from rbfjax._core.programs.tracing import is_traced
from rbfjax._host.warnings import warn
from rbfjax._inputs.arrays import as_array, as_points, name_rows, owned, require_finite, rows_where
from rbfjax._inputs.flat import flattened
from rbfjax._inputs.options import (
    check_choice,
    check_degree,
    check_scale,
    check_smoothing,
    check_where,
    require_smoothing,
)

_MASKED = np.ma.MaskedArray


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Problem:
    """Each array is NumPy's own copy, at the precision given, unless it is traced."""

    x: EitherArray  # (n, d)
    y: EitherArray  # (n, *out)
    smoothing: EitherArray  # () or (n,)
    scale: EitherArray  # None, (d,) or (d, d)
    rows: np.ndarray  # (n,): where each point stood in the user's data.
    kernel: KernelLike = field(metadata={"static": True})
    degree: int = field(metadata={"static": True})
    dtype: np.dtype = field(metadata={"static": True})  # The real dtype of the results.
    # Which rows count, (n,), where that is traced. Whatever is traced holds copies in the others.
    kept: Array | None = None

    def take(self, index: np.ndarray) -> Self:
        """The same problem on some of its points."""
        smoothing = self.smoothing[index] if self.smoothing.ndim else self.smoothing
        kept = None if self.kept is None else self.kept[index]
        x, y, rows = self.x[index], self.y[index], self.rows[index]
        return replace(self, x=x, y=y, smoothing=smoothing, rows=rows, kept=kept)

    def unmasked(self) -> Self:
        """For a method that takes no mask: NaN in the rows left out, so that its fit fails."""
        if self.kept is None:
            return self
        return replace(self, y=where_rows(self.kept, self.y, np.nan), kept=None)

    @property
    def inner_dtype(self) -> np.dtype:
        """The real dtype that it is solved in."""
        return inner_dtype(self.dtype)

    def inner(self, array: EitherArray) -> EitherArray:
        """An array, if there is one, in that precision."""
        return None if array is None else in_precision(array, self.inner_dtype)

    @property
    def places(self) -> EitherArray:
        """The points that count, where distances are taken; some may repeat."""
        return filled(self.stretched(self.x), self.kept)

    def stretched(self, points: EitherArray) -> EitherArray:
        """Points centred and divided by the scale, in NumPy unless they are traced."""
        if is_traced(points, self.scale):
            return stretch(points - points[:1], metric_of(self.scale))
        centred = points.astype(float) - np.median(points, axis=0)
        if self.scale is None:
            return centred
        return (
            centred / self.scale if self.scale.ndim == 1 else centred @ np.linalg.inv(self.scale).T
        )


def pose(
    x: EitherArray,
    y: EitherArray,
    *,
    kernel: KernelLike = "thin_plate_spline",
    degree: int | None = None,
    smoothing: EitherArray = 0.0,
    scale: EitherArray = None,
    missing: str = "raise",
    where: ArrayLike | None = None,
    takes_mask: bool = False,
) -> Problem:
    """Check the data and options, and leave out the rows that are masked or to be dropped.

    Rows that are known only at run time stay in, and a caller that `takes_mask` heeds `kept`.
    """
    check_choice("missing", missing, ("raise", "drop"))
    default_degree = find_kernel(kernel).default_degree
    points, values = as_points("x", x), as_array("y", y, allow_complex=True)
    count, dimension = points.shape
    if values.shape[:1] != (count,):
        raise ValueError(
            f"y must have one row for each of the {count} points of x, but has shape {values.shape}"
        )
    if values.size == 0:
        raise ValueError(
            f"y has no values (its shape is {values.shape}); give at least one a point"
        )
    problem = Problem(
        x=owned(points),
        y=owned(values),
        smoothing=check_smoothing(smoothing, count),
        scale=check_scale(scale, dimension),
        rows=np.arange(count),
        kernel=kernel,
        degree=default_degree if degree is None else check_degree(degree),
        dtype=working_dtype(points, values),
    )

    if where is not None or missing == "drop" or isinstance(x, _MASKED) or isinstance(y, _MASKED):
        problem = _leave_out(problem, (x, y), missing, check_where(where, count), takes_mask)
    _require_finite("x", problem.x, problem)
    _require_finite("y", problem.y, problem)
    require_smoothing(problem.smoothing, problem.rows)
    if problem.degree < 1 or is_traced(problem.x) or (flat := flattened(problem.x)) is problem.x:
        return problem
    return replace(problem, x=flat)


def _leave_out(
    problem: Problem,
    given: tuple[Any, EitherArray],
    missing: str,
    where: EitherArray,
    takes_mask: bool,
) -> Problem:
    tests = [] if where is None else [where]
    for original, array in zip(given, (problem.x, problem.y), strict=True):
        if missing == "drop" or np.ma.is_masked(original):
            is_nan = library_for(array).isnan
            gaps = is_nan(array) if missing == "drop" else np.ma.getmaskarray(original)
            if array is problem.y:
                _warn_of_lost_values(gaps, tests)
            tests.append(~rows_where(gaps))
    seen = [test for test in tests if not is_traced(test)]
    rows = np.flatnonzero(reduce(operator.and_, seen, np.ones(len(problem.x), bool)))
    if not len(rows):
        raise ValueError("x and y have no points left: every row is masked or holds NaN")
    if takes_mask and (hidden := [test for test in tests if is_traced(test)]):
        problem = replace(problem, kept=reduce(operator.and_, hidden))
    problem = problem.take(rows) if len(rows) < len(problem.x) else problem
    return problem if problem.kept is None else _fill(problem, excuse=is_traced(where))


def _warn_of_lost_values(gaps: EitherArray, tests: list[Any]) -> None:
    """Outputs share their points, so a gap in one costs the others that row."""
    if is_traced(gaps):
        return
    is_partial = rows_where(gaps) & rows_where(~gaps)
    rows = np.flatnonzero(reduce(operator.and_, (t for t in tests if not is_traced(t)), is_partial))
    if len(rows):
        warn(
            f"only some of the values are missing in {name_rows(rows)}, and the rest of such a row "
            "is left out with them; to use them all, fit each output by itself"
        )


def _fill(problem: Problem, excuse: bool) -> Problem:
    """Make the rows that are not kept harmless. With `excuse`, that may be any that can be seen."""
    x, y, smoothing, kept = problem.x, problem.y, problem.smoothing, problem.kept
    if is_traced(x):
        x = filled(x, kept)
    elif excuse and (is_bad := rows_where(~np.isfinite(x))).any():
        # The points stay visible, for their precision; a bad one that is kept spoils its value.
        x, y = where_rows(~is_bad, x, x[is_bad.argmin()]), where_rows(~is_bad, y, np.nan)
    if smoothing.ndim:
        smoothing = filled(smoothing, kept)
    return replace(problem, x=x, y=filled(y, kept), smoothing=smoothing)


def _require_finite(name: str, array: EitherArray, problem: Problem) -> None:
    largest = np.finfo(problem.dtype).max
    if is_traced(array) or np.maximum.reduce(abs(array), None) <= largest:
        return
    spread = np.zeros((problem.rows[-1] + 1, *array.shape[1:]), array.dtype)
    spread[problem.rows] = array  # So that messages name the user's rows.
    require_finite(name, spread, "mend the data or pass missing='drop'")
    row = np.argmax(rows_where(np.abs(spread) > largest))
    raise ValueError(
        f"{name} is too large for {problem.dtype} in row {row}; rescale it or enable x64"
    )
