"""Checking the options of training."""

import operator
from contextlib import suppress
from typing import SupportsIndex

import jax
import numpy as np
from jax import Array

from rbfjax._core.kernels.ellipsoids import as_matrices
from rbfjax._models.sums.dense import Dense

PARTS = ("centers", "epsilon", "weights", "polynomial")


def check_model(model: object) -> Dense:
    if not isinstance(model, Dense):
        raise ValueError(
            f"a {type(model).__name__} cannot be trained; start from rbfjax.from_weights, "
            "or from rbfjax.fit with centers= or method='dense'"
        )
    if model.centers.ndim != 2:
        raise ValueError("this is a batch of models; train them one by one")
    return model


def with_ellipsoids(model: Dense, ellipsoids: object) -> Dense:
    """The same function, with a matrix a centre if that is asked for."""
    if not isinstance(ellipsoids, bool | np.bool_):
        raise ValueError(f"ellipsoids must be True or False, not {ellipsoids!r}")
    return (
        model._with_epsilon(lambda part: as_matrices(part, *model.centers.shape))
        if ellipsoids
        else model
    )


def check_trainable(model: Dense, trainable: object) -> tuple[str, ...]:
    """The parts that are named and that the model has, in a fixed order."""
    names = (
        list(trainable) if isinstance(trainable, tuple | list | set | frozenset) else [trainable]
    )
    for name in names:
        if not (isinstance(name, str) and name in PARTS):
            raise ValueError(f"trainable names {name!r}; choose from {', '.join(map(repr, PARTS))}")
    held = PARTS if len(model.tail) else PARTS[:-1]
    if not set(names) & set(held):
        raise ValueError(
            f"trainable={trainable!r} leaves nothing to train; this model has {', '.join(held)}"
        )
    return tuple(name for name in held if name in names)


def check_count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, SupportsIndex) and not isinstance(value, bool):
        with suppress(TypeError):  # An array offers to be an index, whatever it holds.
            if least <= (count := operator.index(value)) < 2**31 - 1:
                return count
    raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}")


def check_key(key: object) -> Array:
    if isinstance(key, int | np.integer):
        return jax.random.key(key)
    if isinstance(key, jax.Array) and key.dtype == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key
    raise ValueError(f"key must come from jax.random.key, or be a whole number, not {key!r}")
