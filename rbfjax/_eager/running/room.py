"""Refusing at once a solve that would not fit in memory."""

import jax
import numpy as np

from rbfjax._host.limits import memory_bytes

# LAPACK indexes with 32 bits, which ends at 46,340 rows.
MOST_DENSE_POINTS = 40_000


def has_room(count: int, dtype: np.dtype, copies: int) -> bool:
    """Whether `copies` matrices of count x count entries fit."""
    return count <= MOST_DENSE_POINTS and count**2 * dtype.itemsize * copies <= _memory()


def require_room(count: int, dtype: np.dtype, copies: int, what: str, way_out: str) -> None:
    if has_room(count, dtype, copies):
        return
    matrix, available = count**2 * dtype.itemsize, _memory()
    limit = f"this device has {available / 1e9:,.0f} GB"
    if count > MOST_DENSE_POINTS:
        limit = f"the limit is {MOST_DENSE_POINTS:,}"
    raise ValueError(
        f"{what} needs {matrix / 1e9:,.3g} GB of memory for its matrix and about "
        f"{matrix * copies / 1e9:,.0f} GB in all, and {limit}; {way_out}"
    )


def _memory() -> float:
    device = jax.default_device.value
    if device is None or isinstance(device, str):
        device = jax.local_devices(backend=device)[0]
    statistics = device.memory_stats() or {}
    return statistics.get("bytes_limit", memory_bytes())
