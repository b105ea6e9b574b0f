"""The precision that JAX is in, and that of results."""

from functools import cache
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.arrays.points import Points

Tree = TypeVar("Tree")
FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(float)


def has_x64() -> bool:
    return jax.enable_x64.value


def working_dtype(*arrays: EitherArray) -> np.dtype:
    """The real dtype of the results for these floating-point arrays."""
    if not has_x64():
        return FLOAT32
    return _widest(*[array.dtype for array in arrays])


@cache
def _widest(*dtypes: np.dtype) -> np.dtype:
    return np.result_type(*(np.finfo(dtype).dtype for dtype in dtypes))


def in_precision(array: EitherArray, dtype: EitherArray) -> EitherArray:
    """A real or complex array at the precision of the real `dtype`."""
    return array.astype(np.result_type(dtype, np.complex64) if array.dtype.kind == "c" else dtype)


def in_one_precision(model: Tree, queries: Points) -> tuple[Tree, Points]:
    """Both in the widest precision of any of their floating-point leaves."""

    def is_float(leaf: EitherArray) -> bool:
        return jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)

    types = [jax.typeof(leaf) for leaf in jax.tree.leaves((model, queries)) if is_float(leaf)]
    if len({jnp.finfo(kind.dtype).dtype for kind in types}) == 1:
        return model, queries
    is_wide = any(jnp.finfo(kind.dtype).bits == 64 and not kind.weak_type for kind in types)
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if is_wide else np.float32)
    if queries.residue is not None and queries.rounded.dtype != dtype:
        queries = Points(queries.rounded.astype(dtype) + queries.residue.astype(dtype))
    return jax.tree.map(
        lambda leaf: in_precision(jnp.asarray(leaf), dtype) if is_float(leaf) else leaf,
        (model, queries),
    )


def is_too_wide(dtype: np.dtype) -> bool:
    """Whether JAX would now round an array of this real or complex dtype."""
    return dtype.char in "dD" and not has_x64()


def cast(tree: Any, dtype: np.dtype) -> Any:
    """Every leaf at the precision of the real `dtype`."""
    return jax.tree.map(lambda leaf: in_precision(leaf, dtype), tree)
