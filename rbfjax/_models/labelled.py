"""Making a public function heed the labels of its arguments, and its model remember them."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax

from rbfjax._models.dense import Dense
from rbfjax._models.local.patches import in_place_of, replaced_by
from rbfjax._models.model import Model
from rbfjax._numerics.labels import Columns, are_plain, columns_of, in_order, require_same_rows

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Arguments with a row for each point of x, and those with an entry for each of its columns.
_BY_ROW = ("x", "y", "gradients", "smoothing", "gradient_smoothing", "where", "sample_weight")
_FOLDS = ("folds", "score")
_BY_COLUMN = ("centers", "scale", "at")


def by_label(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function of points `x`, and of other arguments that are named as those of `fit`."""
    names = list(inspect.signature(function).parameters)

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if are_plain((*args, *kwargs.values()) if kwargs else args):
            return function(*args, **kwargs)
        given: dict[str, Any] = dict(zip(names, args, strict=False)) | kwargs
        require_same_rows({name: given.get(name) for name in _BY_ROW + _FOLDS})
        columns = columns_of(given.get("x"))
        for name in given.keys() & _BY_COLUMN:
            given[name] = in_order(name, given[name], columns)
        # Slopes usually have names of their own, which say nothing that can be checked.
        if columns and sorted(columns_of(given.get("gradients")) or ()) == sorted(columns):
            given["gradients"] = in_order("gradients", given["gradients"], columns)
        placed = [given[name] for name in names[: len(args)]] + list(args[len(names) :])
        result = function(*placed, **{name: given[name] for name in kwargs})
        return with_columns(result, columns) if isinstance(result, Model) else result

    return call


def with_columns(model: Result, columns: Columns | None) -> Result:
    """The model, remembering these names for the coordinates of its points."""

    def is_sum(part: object) -> bool:
        return isinstance(part, Dense)

    if columns is None:
        return model
    named = jax.tree.map(lambda p: p._labelled(columns) if is_sum(p) else p, model, is_leaf=is_sum)
    if dense := replaced_by(model):
        in_place_of(dense._labelled(columns), named)
    return named
