"""A hash table from whole-number keys to their rows, built on the host and read on the device.

Cuckoo hashing keeps every key in one of two slots, so a look-up has a fixed cost and no loop.
The hash is part of the model file format.
"""

from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rbfjax._core.arrays.picking import pick
from rbfjax._core.programs.compile import once_stored
from rbfjax._models.local.table import read_rows

_MULTIPLIERS = np.array([0x9E3779B1, 0x85EBCA77], np.uint32)
_MOST_EVICTIONS = 200


def _slot(keys: list[Any], seed: Any, choice: int, size: int) -> Any:
    mixed = seed.astype(np.uint32) + _MULTIPLIERS[choice]
    for part in keys:
        mixed = (mixed ^ part.astype(np.uint32)) * _MULTIPLIERS[choice]
        mixed = mixed ^ (mixed >> 15)
    return (mixed * _MULTIPLIERS[1 - choice]) >> (33 - size.bit_length())


def build_table(keys: np.ndarray, capacity: int) -> tuple[np.ndarray, int]:
    """Slots that hold the rows of distinct keys (n, length), and the seed that placed them."""
    size, seed = 1 << (3 * capacity).bit_length(), 0
    while True:
        homes = np.stack([_slot(list(keys.T), np.array([seed]), choice, size) for choice in (0, 1)])
        slots, choices = np.full(size, -1), np.zeros(len(keys), np.intp)
        homeless = np.arange(len(keys))
        for _ in range(_MOST_EVICTIONS):
            wanted = homes[choices[homeless], homeless]
            involved = np.union1d(homeless, slots[wanted])
            involved = involved[involved >= 0]
            slots[wanted] = homeless
            homeless = involved[slots[homes[choices[involved], involved]] != involved]
            choices[homeless] ^= 1
            if len(homeless) == 0:
                return np.maximum(slots, 0), seed
        seed += 1


def find_rows(
    wanted: list[Array], keys: Array, slots: Array, seed: Array, dtype: np.dtype
) -> tuple[Array, Array]:
    """The row of each wanted key, given as a list of its parts, and whether it is there at all."""
    homes = [_slot(wanted, whole(seed), choice, len(slots)) for choice in (0, 1)]

    def look(wanted: list[Array], homes: list[Array]) -> tuple[Array, Array]:
        def holds(rows: Array) -> Array:
            held = read_rows(keys, rows)
            return reduce(
                jnp.logical_and, (abs(held[..., i] - part) < 0.5 for i, part in enumerate(wanted))
            )

        first, second = (whole(pick(slots, home)) for home in homes)
        in_first = holds(first)
        return jnp.where(in_first, first, second), in_first | holds(second)

    # Or keys and hashes would be worked out again in every read.
    return once_stored(seed > -1, look, [part.astype(dtype) for part in wanted], homes)


def whole(numbers: Array) -> Array:
    """Whole numbers that a model holds as floats, because `jax.grad` refuses integer leaves."""
    return jnp.floor(numbers + 0.5).astype(jnp.int32)
