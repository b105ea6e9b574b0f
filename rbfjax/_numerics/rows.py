"""Padding rows to the few sizes that get compiled. Rows are a pytree whose leaves are (n, ...)."""

from typing import Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from rbfjax._numerics.points import is_traced

Rows = TypeVar("Rows")
# Padding repeats the last row, on which anything can be computed, or is zero, which adds nothing.
Padding = Literal["edge", "constant"]


def count_rows(rows: object) -> int:
    return jax.tree.leaves(rows)[0].shape[0]


def size_class(count: int, in_an_octave: int = 1, least: int = 1) -> int:
    """The size that `count` rows are padded to, with a power of two of sizes in each octave."""
    step = max(1, (1 << max(count - 1, 1).bit_length() - 1) // in_an_octave)
    return max(least, -(-count // step) * step)


def pad_rows(rows: Rows, size: int, mode: Padding = "edge") -> Rows:
    """Rows that can be seen are padded on the host, where a new shape compiles nothing."""

    def pad(leaf: np.ndarray) -> np.ndarray:
        if len(leaf) == size:
            return leaf
        padding = [(0, size - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)
        return (jnp if is_traced(leaf) else np).pad(leaf, padding, mode=mode)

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
