"""Checking the options of training."""

import operator
from typing import Any

import jax
import numpy as np
from jax import Array

from rbfjax._models.dense import Dense

PARTS = ("centers", "epsilon", "weights", "polynomial")


def check_model(model: Any) -> None:
    if not isinstance(model, Dense):
        raise ValueError(
            f"a {type(model).__name__} cannot be trained; start from rbfjax.from_weights, "
            "or from rbfjax.fit with centers= or method='dense'"
        )
    if model.centers.ndim != 2:
        raise ValueError("this is a batch of models; train them one by one")


def check_trainable(model: Dense, trainable: Any) -> tuple[str, ...]:
    """The parts that are named and that the model has, in a fixed order."""
    is_many = isinstance(trainable, tuple | list | set | frozenset)
    names = list(trainable) if is_many else [trainable]
    for name in names:
        if not (isinstance(name, str) and name in PARTS):
            raise ValueError(f"trainable names {name!r}; choose from {', '.join(map(repr, PARTS))}")
    held = PARTS if len(model.tail) else PARTS[:-1]
    if not set(names) & set(held):
        raise ValueError(
            f"trainable={trainable!r} leaves nothing to train; this model has {', '.join(held)}"
        )
    return tuple(name for name in held if name in names)


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or not least <= value < 2**31 - 1:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}")
    return operator.index(value)


def check_key(key: Any) -> Array:
    if isinstance(key, int | np.integer):
        return jax.random.key(key)
    if isinstance(key, jax.Array) and key.dtype == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key
    raise ValueError(f"key must come from jax.random.key, or be a whole number, not {key!r}")
