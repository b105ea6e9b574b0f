"""Making a public function heed the labels of its arguments, and its model remember them."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax

from rbfjax._inputs.labels import (
    Columns,
    Labels,
    as_table,
    columns_of,
    in_order,
    is_plain,
    require_same_rows,
)
from rbfjax._models.grids.spline import Spline
from rbfjax._models.model import Model
from rbfjax._models.sums.dense import Dense

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Arguments with a row for each point of x, and those with an entry for each of its columns.
_BY_ROW = ("x", "y", "gradients", "smoothing", "gradient_smoothing", "where", "sample_weight")
_OTHERS_BY_ROW = ("lower", "upper", "folds", "score")
_BY_COLUMN = ("centers", "scale", "at")


def by_label(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function of points `x`, and of other arguments that are named as those of `fit`."""
    names = list(inspect.signature(function).parameters)

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if all(map(is_plain, (*args, *kwargs.values()))):
            return function(*args, **kwargs)
        given: dict[str, Any] = dict(zip(names, args, strict=False)) | kwargs
        given = {k: v if k in _BY_COLUMN else as_table(k, v) for k, v in given.items()}
        require_same_rows({name: given.get(name) for name in _BY_ROW + _OTHERS_BY_ROW})
        columns = columns_of(given.get("x"))
        given = with_columns_in_order(given, columns)
        # Slopes usually have names of their own, which say nothing that can be checked.
        if columns and sorted(columns_of(given.get("gradients")) or ()) == sorted(columns):
            given["gradients"] = in_order("gradients", given["gradients"], columns)
        placed = [given[name] for name in names[: len(args)]] + list(args[len(names) :])
        result = function(*placed, **{name: given[name] for name in kwargs})
        return with_columns(result, columns) if isinstance(result, Model) else result

    return call


def with_columns_in_order(arguments: dict[str, Any], columns: Columns | None) -> dict[str, Any]:
    """Arguments named as those of `fit`, where any with an entry a column follow these."""
    ordered = arguments.keys() & _BY_COLUMN
    return arguments | {name: in_order(name, arguments[name], columns) for name in ordered}


def with_columns(tree: Result, columns: Columns | None) -> Result:
    """With each model in it remembering these names for its coordinates, or else none."""

    def has_names(part: object) -> bool:
        return isinstance(part, Dense | Spline)

    labels = None if columns is None else Labels(columns)
    return jax.tree.map(
        lambda part: replace(part, columns=labels) if has_names(part) else part,
        tree,
        is_leaf=has_names,
    )
