"""A user's conditions, checked and gathered into few blocks of few sizes."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.arrays.precision import in_precision, working_dtype
from rbfjax._core.arrays.rows import count_rows, joined, pad_rows, spread
from rbfjax._core.kernels.functionals import Functionals
from rbfjax._core.programs.float64 import inner_dtype
from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.layout.neighbours import search_tree
from rbfjax._eager.running.placing import is_eager
from rbfjax._eager.running.sizes import matrix_class
from rbfjax._fitting.equations.operators import Operator, read_operator
from rbfjax._host.warnings import warn
from rbfjax._inputs.arrays import as_array, as_points, name_rows, require_finite, rows_where
from rbfjax._inputs.labels import Columns, columns_of, in_order, require_same_rows
from rbfjax._inputs.options import require_smoothing

Condition = tuple[Operator, ArrayLike, ArrayLike]

# Points closer than this share of the extent are one, and so are values within it of their size.
_SAME = 1e-7


class Rows(NamedTuple):
    functionals: Functionals  # With r = 1.
    values: EitherArray  # (n, *out)
    smoothing: EitherArray  # (n,)


class Data(NamedTuple):
    """For each condition in turn. Each array is NumPy's unless it is traced."""

    points: list[EitherArray]  # (n, d)
    values: list[EitherArray]  # (n, *out) or ()
    smoothing: EitherArray  # () or (conditions,)


def check_conditions(
    conditions: Iterable[Condition], smoothing: ArrayLike
) -> tuple[list[Operator], Data, np.dtype, Columns | None]:
    """The operators, their data, the dtype of the results, and the axes' names."""
    listed = list(conditions) if isinstance(conditions, Iterable) else []
    if not listed or not all(isinstance(c, tuple | list) and len(c) == 3 for c in listed):
        raise ValueError(
            "conditions must be a list of (operator, points, values), with one or more in it"
        )
    places: list[Array] = []
    columns = next(filter(None, (columns_of(condition[1]) for condition in listed)), None)
    for i, (_, points, targets) in enumerate(listed):
        name = f"the points of condition {i}"
        require_same_rows({"points": points, "values": targets})
        points = in_order(name, points, columns)
        places.append(as_points(name, points, places[0].shape[1] if i else None))
        require_finite(name, places[-1])
    values = _read_values([condition[2] for condition in listed], list(map(len, places)))
    dtype = working_dtype(*places, *(array for array in values if array.ndim))
    smoothing = as_array("smoothing", smoothing)
    if smoothing.shape not in ((), (len(listed),)):
        raise ValueError(
            f"smoothing must be one number, or one for each of the {len(listed)} conditions, "
            f"not of shape {smoothing.shape}"
        )
    require_smoothing(smoothing)
    return [condition[0] for condition in listed], Data(places, values, smoothing), dtype, columns


def read_conditions(
    operators: Sequence[Operator], data: Data, dtype: np.dtype
) -> tuple[list[Rows], Array | bool]:
    """Within `in_float64`, each condition's rows, and whether the operators are sound."""
    (places, values, smoothing), inner = data, inner_dtype(dtype)
    outputs = max(array.shape[1:] for array in values)
    rows = []
    is_sound: Array | bool = True
    for i, operator in enumerate(operators):
        name = f"the operator of condition {i}"
        functionals, is_linear = read_operator(name, operator, places[i], dtype)
        if jnp.iscomplexobj(functionals.tensors[0]):
            raise ValueError(f"{name} has complex coefficients; only values may be complex here")
        count, own = len(places[i]), smoothing[i] if smoothing.ndim else smoothing
        targets = spread(in_precision(values[i], inner), (count, *outputs))
        rows.append(Rows(functionals, targets, spread(own.astype(inner), (count,))))
        is_sound &= is_linear
    return rows, is_sound


def _read_values(given: list[ArrayLike], counts: list[int]) -> list[Array]:
    """Each as (n, *out) with the same outputs, or as one number for all its points."""
    names = [f"the values of condition {i}" for i in range(len(given))]
    arrays = [as_array(*pair, allow_complex=True) for pair in zip(names, given, strict=True)]
    outputs = next((array.shape[1:] for array in arrays if array.ndim), ())
    for name, array, count in zip(names, arrays, counts, strict=True):
        if array.shape not in ((), (count, *outputs)) or array.size == 0:
            raise ValueError(
                f"{name} must be one number, or one row a point with shape {(count, *outputs)}, "
                f"not {array.shape}"
            )
        require_finite(name, array)
    return arrays


def without_repeats(conditions: list[Rows], places: list[Array]) -> list[Rows]:
    """Set to zero each exact row that says again, at the same point, what an earlier one says."""
    for i, (functionals, values, _) in enumerate(conditions):
        if not is_traced(functionals.tensors, values):
            is_void = ~np.any([rows_where(tensor != 0) for tensor in functionals.tensors], axis=0)
            if (rows := np.flatnonzero(is_void & rows_where(values != 0))).size:
                raise ValueError(
                    f"the operator of condition {i} is zero for every f at {name_rows(rows)}, "
                    "where its value is not; leave those points out"
                )
    if is_traced(places, [rows.smoothing for rows in conditions]):
        return conditions
    names = [(i, row) for i, points in enumerate(places) for row in range(len(points))]
    points = np.concatenate(places)
    gap = _SAME * np.ptp(points, axis=0).max() + 4 * np.finfo(points.dtype).eps * abs(points).max()
    kept = [np.ones(len(points), bool) for points in places]
    doubts = []
    for first, second in sorted(search_tree(points).query_pairs(gap)):
        (i, row), (j, other) = names[first], names[second]
        if not (kept[i][row] and kept[j][other]):
            continue
        if conditions[i].smoothing[row] or conditions[j].smoothing[other]:
            continue
        ratio = (
            1.0
            if i == j
            else _ratio(conditions[i].functionals, conditions[j].functionals, row, other)
        )
        if ratio is None:
            continue
        kept[j][other] = False
        if i == j:
            doubts.append(f"rows {row} and {other} of condition {i} repeat a point")
        elif _differ(ratio * conditions[i].values, conditions[j].values, row, other):
            doubts.append(
                f"row {row} of condition {i} and row {other} of condition {j} repeat a point "
                "with conflicting values"
            )
    if doubts:
        more = f" (and so do {len(doubts) - 1:,} more pairs)" if len(doubts) > 1 else ""
        warn(f"{doubts[0]}{more}; only the first is met. Keep one, or add smoothing to fit both")
    return list(map(_masked, conditions, kept))


def _ratio(first: Functionals, second: Functionals, row: int, other: int) -> float | None:
    """What takes one functional to the other, if they can be seen to be in proportion."""
    if is_traced(first, second) or first.shape[1] != second.shape[1]:
        return None
    shifts = (
        f.sites.rounded[i] - f.sites.rounded[i, :1] for f, i in ((first, row), (second, other))
    )
    if not np.allclose(next(shifts), next(shifts), atol=0):
        return None
    order = max(first.order, second.order)
    one, another = (
        np.concatenate([tensor[i].ravel() for tensor in _to_order(f, order).tensors]).astype(float)
        for f, i in ((first, row), (second, other))
    )
    ratio = one @ another / (one @ one or 1)
    return float(ratio) if abs(another - ratio * one).max() <= 1e-6 * abs(another).max() else None


def _differ(first: Array, second: Array, row: int, other: int) -> bool:
    if is_traced(first, second):
        return False
    size = max(abs(first).max(), abs(second).max())
    return bool(abs(first[row] - second[other]).max() > 1e-5 * size + 1e-12)


def _masked(rows: Rows, kept: np.ndarray) -> Rows:
    def mask(array: Array) -> Array:
        return array * kept.reshape(-1, *(1,) * (array.ndim - 1)).astype(array.dtype)

    if kept.all():
        return rows
    sites, tensors = rows.functionals
    return Rows(Functionals(sites, list(map(mask, tensors))), mask(rows.values), rows.smoothing)


def _to_order(functionals: Functionals, order: int) -> Functionals:
    sites, tensors = functionals
    shapes = [functionals.shape + sites.rounded.shape[-1:] * k for k in range(order + 1)]
    zeros = [np.zeros(shape, tensors[0].dtype) for shape in shapes[len(tensors) :]]
    return Functionals(sites, [*tensors, *zeros])


def in_blocks(conditions: list[Rows]) -> list[Rows]:
    """One block for each number of sites, since each pair of blocks is compiled apart."""
    order = max(rows.functionals.order for rows in conditions)
    blocks = []
    for count in sorted({rows.functionals.shape[1] for rows in conditions}):
        alike = [
            rows._replace(functionals=_to_order(rows.functionals, order))
            for rows in conditions
            if rows.functionals.shape[1] == count
        ]
        block = jax.tree.map(lambda *parts: joined(parts), *alike)
        total = count_rows(block)
        if is_eager():
            size = matrix_class(total)
            block = _masked(pad_rows(block, size), np.arange(size) < total)
        blocks.append(block)
    return blocks
