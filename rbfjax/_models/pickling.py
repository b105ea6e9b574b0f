"""Pickling a model as NumPy arrays, since JAX rounds its own to float32 when x64 is off.

Pickles name `restore` and `Parts`, so neither may move.
"""

from dataclasses import fields
from typing import Any, NamedTuple

import jax
import numpy as np

from rbfjax._models.narrowing import in_float32, is_too_wide, warn_if_spoilt
from rbfjax._numerics.arrays import has_x64


class Parts(NamedTuple):
    """A model taken apart, so that those within it are not restored each by itself."""

    kind: type
    by_name: dict[str, Any]


def take_apart(model: Any) -> Parts:
    def part(value: Any) -> Any:
        if hasattr(value, "_placed") and hasattr(value, "_jet"):
            return take_apart(value)
        return jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, value)

    return Parts(type(model), {f.name: part(getattr(model, f.name)) for f in fields(model)})


def restore(parts: Parts) -> Any:
    model = _put_together(parts)
    if _is_single(model) and is_too_wide(model):
        return in_float32(model)
    with jax.core.eval_context():
        return jax.tree.map(lambda a: jax.device_put(a) if isinstance(a, np.ndarray) else a, model)


def restore_state(model: Any, state: dict[str, Any]) -> None:
    """For pickles from the first release, whose arrays JAX may have rounded already."""
    model.__dict__.update(state)
    if not has_x64() and _is_single(model):
        warn_if_spoilt(model, "this model may have been pickled in float64")


def _put_together(parts: Any) -> Any:
    if not isinstance(parts, Parts):
        return parts
    return parts.kind(**{name: _put_together(part) for name, part in parts.by_name.items()})


def _is_single(model: Any) -> bool:
    """Whether this is one model that succeeded: no batch of them, nor a tree of other things."""
    if not all(isinstance(leaf, np.ndarray | jax.Array) for leaf in jax.tree.leaves(model)):
        return False
    return np.ndim(getattr(model, "code", 0)) == 0 and np.isfinite(getattr(model, "code", 0))
