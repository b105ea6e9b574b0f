"""Ellipsoids as parameters that keep them well conditioned, whatever an optimizer does.

A centre's parameters (d, d) are nearly the logarithm of the symmetric matrix that its starting
epsilon is multiplied by. Their mean diagonal entry changes its size, and the rest its shape.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbfjax._core.kernels.ellipsoids import compose

# Epsilon stays positive, and its square finite in float32.
_MOST_LOG_RATIO = 20.0
# On the norm of the shape's logarithm. No axis then grows to 80 times another in one run.
_MOST_DISTORTION = 3.0
_SQUARINGS = 3


def sizes_of(part: Array) -> Array:
    """The logarithm of each epsilon's change in size, () or (n,)."""
    return part if part.ndim < 3 else (part * _identity(part)).sum((1, 2)) / part.shape[-1]


def resizing(like: Array, sizes: Array) -> Array:
    """The parameters, of the same kind as `like`, that change sizes so and leave shapes alone."""
    return sizes if like.ndim < 3 else sizes[:, None, None] * _identity(like)


def changed(epsilon: Array, part: Array) -> Array:
    """What the parameters make of the starting epsilon."""
    sizes = sizes_of(part)
    ratio = jnp.exp(jnp.clip(sizes, -_MOST_LOG_RATIO, _MOST_LOG_RATIO))
    if part.ndim < 3:
        return epsilon * ratio
    shape = (part + part.mT) / 2 - resizing(part, sizes)
    shape /= jnp.sqrt(1 + (shape * shape).sum((1, 2), keepdims=True) / _MOST_DISTORTION**2)
    factor = _identity(part) + shape / 2**_SQUARINGS
    for _ in range(_SQUARINGS):
        factor = compose(factor, factor)
    return ratio[:, None, None] * compose(factor, epsilon)


def directions_of(part: Array) -> Any:
    """The independent ways (count, ...) in which one centre's parameters can change."""
    if part.ndim < 3:
        return np.ones(1, part.dtype)
    axes = np.eye(part.shape[-1], dtype=part.dtype)
    pairs = np.array([np.outer(a, b) for i, a in enumerate(axes) for b in axes[i:]])
    return np.maximum(pairs, pairs.transpose(0, 2, 1))


def _identity(part: Array) -> np.ndarray:
    return np.eye(part.shape[-1], dtype=part.dtype)[None]
