"""Refusing at once a solve that would not fit in memory."""

import os

import jax
import numpy as np

# LAPACK indexes with 32 bits, which ends at 46,340 rows.
MOST_DENSE_POINTS = 40_000


def require_room(count: int, dtype: np.dtype, copies: int, what: str, way_out: str) -> None:
    """Raise unless `copies` matrices of count x count entries fit."""
    matrix, available = count**2 * dtype.itemsize, _memory()
    if count <= MOST_DENSE_POINTS and matrix * copies <= available:
        return
    limit = f"this device has {available / 1e9:,.0f} GB"
    if count > MOST_DENSE_POINTS:
        limit = f"the limit is {MOST_DENSE_POINTS:,}"
    raise ValueError(
        f"{what} needs {matrix / 1e9:,.3g} GB of memory for its matrix and about "
        f"{matrix * copies / 1e9:,.0f} GB in all, and {limit}; {way_out}"
    )


def _memory() -> float:
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return float("inf")
