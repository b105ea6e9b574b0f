"""Leaves that stay NumPy's until one is read, since making JAX's costs more than a small fit.

Such a model holds them in a dictionary `_held`, in the precision of the one named "centers".
"""

from dataclasses import fields
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from rbfjax._numerics.placing import to_device
from rbfjax._numerics.points import EitherArray

Kind = TypeVar("Kind", bound=type)
Made = TypeVar("Made")


class _Leaf:
    """Python asks this only while the instance has no attribute of that name."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, model: object, kind: type | None = None) -> Array | None:
        if model is None or not is_held(model):
            return None
        leaves = {name: on_host(model, name) for name in model.__dict__["_held"]}
        # This ends the work of the fit, whatever settings have been changed since.
        with jax.enable_x64(True), jax.transfer_guard_host_to_device("allow"):
            for name, leaf in leaves.items():
                model.__dict__.setdefault(name, None if leaf is None else to_device(leaf))
        return model.__dict__[self.name]


def placed_on_first_use(kind: Kind) -> Kind:
    for part in fields(kind):
        if not part.metadata.get("static"):
            setattr(kind, part.name, _Leaf(part.name))
    return kind


def holding(kind: type[Made], leaves: dict[str, EitherArray], **static: object) -> Made:
    """A sound model of numbers and NumPy arrays, which must be nobody else's."""
    model = object.__new__(kind)
    model.__dict__.update(static, _held=leaves)
    return model


def is_held(model: object) -> bool:
    return "_held" in model.__dict__


def peek(model: object, name: str) -> EitherArray:
    """A leaf as it is kept, which places nothing."""
    held = model.__dict__.get("_held")
    return getattr(model, name) if held is None else held[name]


def on_host(model: object, name: str) -> EitherArray:
    """A leaf as an array that nothing will change or take away."""
    leaf = peek(model, name)
    if leaf is None or type(leaf) is np.ndarray:
        return leaf
    return np.array(leaf, peek(model, "centers").dtype if is_held(model) else None)
