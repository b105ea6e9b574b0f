"""An order for points in up to three dimensions, in which every run of them is compact."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_KEY_BITS = 30
_SURVEYED, _OUTLIERS = 128, 4


def hilbert_order(points: Array) -> Array:
    """The rows of points (n, d) along a Hilbert curve, which unlike Morton's never jumps."""
    count, dimension = points.shape
    bits = min(_KEY_BITS // dimension, 20)
    # A few far points must not squeeze all the others into one cell.
    some = jnp.sort(points[np.random.default_rng(0).integers(count, size=_SURVEYED)], axis=0)
    low, high = some[_OUTLIERS], some[-1 - _OUTLIERS]
    margin = (high - low).max()
    low, high = jnp.fmax(points.min(0), low - margin), jnp.fmin(points.max(0), high + margin)
    shares = jnp.nan_to_num((points - low[None]) / (high - low).max())
    cells = jnp.clip(shares * 2**bits, 0, 2**bits - 1).astype(jnp.int32)
    keys = _keys([cells[:, axis] for axis in range(dimension)], bits)
    return lax.sort_key_val(keys, jnp.arange(count, dtype=jnp.int32), is_stable=False)[1]


def _keys(axes: list[Array], bits: int) -> Array:
    """Skilling's transform, a level at a time from the coarsest."""

    def descend(
        state: tuple[list[Array], Array], level: Array
    ) -> tuple[tuple[list[Array], Array], None]:
        axes, key = list(state[0]), state[1]
        below = (1 << level) - 1
        for i in range(len(axes)):
            bit = (axes[i] >> level) & 1
            key = 2 * key + (bit ^ (key & 1))
            swapped = jnp.where(bit == 1, 0, (axes[0] ^ axes[i]) & below)
            axes[i] ^= swapped
            axes[0] ^= jnp.where(bit == 1, below, swapped)
        return (axes, key), None

    levels = jnp.arange(bits - 1, -1, -1, dtype=jnp.int32)
    return lax.scan(descend, (axes, jnp.zeros_like(axes[0])), levels)[0][1]
