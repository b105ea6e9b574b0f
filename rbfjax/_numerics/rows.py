"""Padding rows to the few sizes that get compiled. Rows are a pytree whose leaves are (n, ...)."""

from typing import Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._numerics.placing import is_eager, is_unplaced, to_device
from rbfjax._numerics.points import EitherArray, is_traced, library_for

Rows = TypeVar("Rows")
# Padding repeats the last row, on which anything can be computed, or is zero, which adds nothing.
Padding = Literal["edge", "constant"]


def count_rows(rows: object) -> int:
    return jax.tree.leaves(rows)[0].shape[0]


def size_class(count: int, in_an_octave: int = 1, least: int = 1) -> int:
    """The size that `count` rows are padded to, with a power of two of sizes in each octave."""
    step = max(1, (1 << max(count - 1, 1).bit_length() - 1) // in_an_octave)
    return max(least, -(-count // step) * step)


def matrix_class(count: int) -> int:
    """The size of the square system for `count` rows: the larger, the dearer is padding."""
    if count <= 512:
        return max(128, -(-count // 64) * 64)
    return size_class(count, 8 if count <= 4096 else 32)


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
    """Rows that can be seen are padded on the host, where a new shape compiles nothing."""

    def pad(leaf: np.ndarray) -> np.ndarray:
        if len(leaf) == size:
            return leaf
        if mode == "constant" and not is_traced(leaf):
            padded = np.zeros((size, *leaf.shape[1:]), leaf.dtype)  # Far sooner than `np.pad`.
            padded[: len(leaf)] = leaf
            return padded
        padding = [(0, size - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)
        return (jnp if is_traced(leaf) else np).pad(leaf, padding, mode=mode)

    return jax.tree.map(pad, rows)


def first_rows(array: Array, count: int) -> Array:
    """What `pad_rows` was given, cut out on the host where that can be done."""
    if len(array) == count:
        return array
    if is_eager() and is_unplaced(array):
        return to_device(np.asarray(array)[:count])
    return array[:count]


def into_blocks(rows: Rows, size: int, mode: Padding = "edge", multiple: int = 1) -> Rows:
    """Equal blocks (count, at most size, ...), each of a `multiple` of rows."""
    total = count_rows(rows)
    count = -(-total // size)
    size = -(-total // (count * multiple)) * multiple
    padded = pad_rows(rows, count * size, mode)
    return jax.tree.map(lambda leaf: leaf.reshape(count, size, *leaf.shape[1:]), padded)


def out_of_blocks(blocks: Rows, total: int) -> Rows:
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:total], blocks)
