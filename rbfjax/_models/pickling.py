"""Pickling a model as NumPy arrays, since JAX rounds its own to float32 when x64 is off.

Pickles name `restore` and `Parts`, so neither may move.
"""

from dataclasses import fields
from typing import Any, NamedTuple

import jax
import numpy as np

from rbfjax._core.arrays.precision import is_too_wide


class Parts(NamedTuple):
    """A model taken apart, so that those within it are not restored each by itself."""

    kind: type
    by_name: dict[str, Any]


def take_apart(model: Any) -> Parts:
    def part(value: Any) -> Any:
        if hasattr(value, "_jet"):
            return take_apart(value)
        return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, value)

    return Parts(type(model), {f.name: part(getattr(model, f.name)) for f in fields(model)})


def restore(parts: Parts) -> Any:
    model = _put_together(parts)
    return reopened(model) if _is_single(model) else _placed(model)


def reopened(model: Any) -> Any:
    """A stored model, whose leaves are NumPy's, on the device in a precision that JAX is in."""
    return _placed(model._in_float32() if is_too_wide(model.dtype) else model)


def _placed(tree: Any) -> Any:
    with jax.core.eval_context():
        return jax.tree.map(lambda a: jax.device_put(a) if isinstance(a, np.ndarray) else a, tree)


def _put_together(parts: Any) -> Any:
    if not isinstance(parts, Parts):
        return parts
    return parts.kind(**{name: _put_together(part) for name, part in parts.by_name.items()})


def _is_single(model: Any) -> bool:
    """Whether this is one model: no batch of them, nor a tree of other things."""
    is_numeric = all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(model))
    return is_numeric and np.ndim(getattr(model, "code", 0)) == 0
