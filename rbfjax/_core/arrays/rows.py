"""Padding rows, and cutting them into blocks. Rows are a pytree whose leaves are (n, ...)."""

from collections.abc import Iterable
from typing import Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.library import EitherArray, library_for

Rows = TypeVar("Rows")
# Padding repeats the last row, on which anything can be computed, or is zero, which adds nothing.
Padding = Literal["edge", "constant"]


def count_rows(rows: object) -> int:
    return jax.tree.leaves(rows)[0].shape[0]


def filled(rows: Rows, kept: Array | None) -> Rows:
    """With the first kept row in place of each that is not kept, whose gradient is then zero."""
    if kept is None:
        return rows
    first = kept.argmax()
    return jax.tree.map(lambda leaf: where_rows(kept, leaf, jnp.asarray(leaf)[first][None]), rows)


def where_rows(kept: EitherArray, array: EitherArray, other: EitherArray | float) -> EitherArray:
    """The array's kept rows, and `other` in the rest."""
    is_kept = kept.astype(bool).reshape(-1, *(1,) * (array.ndim - 1))
    return library_for(kept, array, other).where(is_kept, array, other)


def pad_rows(rows: Rows, size: int, mode: Padding = "edge") -> Rows:
    def pad(leaf: EitherArray) -> EitherArray:
        if len(leaf) == size:
            return leaf
        if library_for(leaf) is jnp:
            return jnp.pad(leaf, [(0, size - len(leaf))] + [(0, 0)] * (leaf.ndim - 1), mode=mode)
        padded = np.zeros((size, *leaf.shape[1:]), leaf.dtype)  # Far sooner than `np.pad`.
        padded[: len(leaf)] = leaf
        if mode == "edge":
            padded[len(leaf) :] = leaf[-1]
        return padded

    return jax.tree.map(pad, rows)


def into_blocks(rows: Rows, size: int, mode: Padding = "edge", multiple: int = 1) -> Rows:
    """Equal blocks (count, at most size, ...), each of a `multiple` of rows."""
    total = count_rows(rows)
    count = -(-total // size)
    size = -(-total // (count * multiple)) * multiple
    padded = pad_rows(rows, count * size, mode)
    return jax.tree.map(lambda leaf: leaf.reshape(count, size, *leaf.shape[1:]), padded)


def out_of_blocks(blocks: Rows, total: int) -> Rows:
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:total], blocks)


def spread(array: Array, shape: tuple[int, ...]) -> Array:
    return library_for(array).broadcast_to(array, shape)


def joined(arrays: Iterable[EitherArray]) -> EitherArray:
    """The rows of them all, in the widest dtype that their library has for any."""
    parts = list(arrays)
    library, dtype = library_for(*parts), np.result_type(*(part.dtype for part in parts))
    dtype = dtype if library is np else jax.dtypes.canonicalize_dtype(dtype)
    return library.concatenate([part.astype(dtype) for part in parts])
