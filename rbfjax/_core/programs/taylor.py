"""Letting `jax.experimental.jet` through our own primitives."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental import jet
from jax.extend.core import Primitive


def support_taylor_mode(primitive: Primitive) -> None:
    """By forward mode, nested, for a primitive that has a rule for that."""
    jet.jet_rules[primitive] = partial(_series, primitive)


def _series(
    primitive: Primitive, primals: Sequence[Array], series: Sequence[list[Array]], **settings: Any
) -> tuple[Any, Any]:
    def along_path(time: Array) -> list[Any]:
        moved = (_at(time, *path) for path in zip(primals, series, strict=True))
        return [primitive.bind(*moved, **settings)]

    derivatives = along_path
    for _ in series[0]:
        derivatives = partial(_one_more, derivatives)
    values, *higher = derivatives(jnp.zeros(()))

    def coefficients(*terms: Array) -> list[Array]:
        return [term / math.factorial(k) for k, term in enumerate(terms, 1)]

    return values, jax.tree.map(coefficients, *higher)


def _one_more(derivatives: Callable[[Array], list[Any]], time: Array) -> list[Any]:
    lower, slopes = jax.jvp(derivatives, (time,), (jnp.ones_like(time),))
    return [*lower, slopes[-1]]


def _at(time: Array, start: Array, coefficients: list[Array]) -> Array:
    dtype = jnp.result_type(start)
    if not jnp.issubdtype(dtype, jnp.inexact):
        return start
    return start + sum(term * time.astype(dtype) ** k for k, term in enumerate(coefficients, 1))
