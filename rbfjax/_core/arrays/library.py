"""Formulas are written once, for the library that their arrays belong to."""

from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# NumPy's or JAX's, as the caller's are. The two have no type in common.
EitherArray: TypeAlias = Any
HIGHEST = lax.Precision.HIGHEST


def library_for(*arrays: object) -> ModuleType:
    """NumPy, which compiles nothing for a new shape, unless one of the arrays is JAX's."""
    for array in arrays:
        if type(array) is not np.ndarray and array is not None and isinstance(array, jax.Array):
            return jnp
    return np


def add_at(array: EitherArray, index: object, values: EitherArray) -> EitherArray:
    """A copy of the array with the values added at these places, which may repeat."""
    if library_for(array, index, values) is jnp:
        return jnp.asarray(array).at[index].add(values)
    np.add.at(total := array.copy(), index, values)  # type: ignore[arg-type]
    return total


def constant(array: EitherArray) -> EitherArray:
    """The array, with no derivative."""
    return array if library_for(array) is np else lax.stop_gradient(array)


def matmul(left: EitherArray, right: EitherArray) -> EitherArray:
    """A matrix product at full precision, which accelerators give only when asked."""
    if library_for(left, right) is np:
        return left @ right
    rank = max(left.ndim, right.ndim)
    if min(left.ndim, right.ndim) > 2:
        left, right = with_rank(left, rank), with_rank(right, rank)
    return jnp.matmul(left, right, precision=HIGHEST)


def with_rank(array: EitherArray, rank: int) -> EitherArray:
    """With leading axes of length 1, since users may have told JAX not to add them by itself."""
    return array[(None,) * (rank - array.ndim)] if 0 < np.ndim(array) < rank else array
