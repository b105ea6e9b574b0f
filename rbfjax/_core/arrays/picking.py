"""Reading rows of a large table, at places that are never negative."""

import jax
import jax.numpy as jnp
from jax import Array, lax

# A CPU spreads even the least gather from a large table over threads, which costs a lone query
# more than its sums do. So this many rows, or fewer, are sliced out one by one.
_MOST_SLICES = 8


def pick(table: Array, index: Array) -> Array:
    """`table[index]`."""
    if 0 < index.size <= _MOST_SLICES:
        return windows(table, index, 1).squeeze(index.ndim)
    if table.ndim > 2 and table.shape[-1] == 1:  # Which would make every row a loop of loops.
        return pick(table.squeeze(-1), index)[..., None]
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def windows(table: Array, starts: Array, length: int) -> Array:
    """`table[start : start + length]` for each start, with the starts' axes first."""

    def window(start: Array) -> Array:
        return lax.dynamic_slice_in_dim(table, start, length, allow_negative_indices=False)

    flat = starts.ravel()
    is_few = 0 < len(flat) <= _MOST_SLICES
    rows = jnp.stack([window(start) for start in flat]) if is_few else jax.vmap(window)(flat)
    return rows.reshape(starts.shape + rows.shape[1:])
