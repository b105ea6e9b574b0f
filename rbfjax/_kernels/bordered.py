"""Many small systems of kernels bordered by polynomial terms, in NumPy or in JAX.

[ K   P ]
[ P'  C ]     K is symmetric, so each pair is worked out once. C is diagonal.
"""

from functools import lru_cache, partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.lib.stride_tricks import sliding_window_view

from rbfjax._numerics.blocks import CPU_BLOCK
from rbfjax._numerics.platform import by_platform
from rbfjax._numerics.points import EitherArray, library_for, matmul


def count_in_a_block(rows: int) -> int:
    """How many systems with this many rows to hold at once."""
    return max(1, 2 * CPU_BLOCK // rows**2)


def differences(nodes: EitherArray) -> EitherArray:
    """Along one axis, the offsets (pairs, n) between the nodes (size, n) of each system."""
    size, count = nodes.shape
    if library_for(nodes) is np:
        twice = np.concatenate([nodes, nodes])
        later: EitherArray = sliding_window_view(twice, size, axis=0)[1 : size // 2 + 1].mT
    else:
        later = jnp.take(nodes, _later(size), axis=0, mode="clip")
    return (later - nodes[None]).reshape(size // 2 * size, count)


def bordered(pairs: EitherArray, diagonal: EitherArray, terms: EitherArray) -> EitherArray:
    """Systems (n, m, m) from K's pairs (pairs, n), the diagonal (n, m) and P (n, size, extra)."""
    library, (count, size, extra) = library_for(pairs, diagonal, terms), terms.shape
    zero = np.zeros((count, 1), pairs.dtype)
    entries = library.concatenate(
        [zero, diagonal, pairs.T, terms.reshape(count, size * extra)], axis=1
    )
    return library.take(entries, _places(size, extra), axis=1, mode="clip")


def solve_each(systems: EitherArray, right: EitherArray) -> EitherArray:
    """Solutions (n, m, columns), which are not finite for a system that is singular."""
    if library_for(systems, right) is jnp:
        # In turn on a CPU, where batched LAPACK calls can deadlock.
        in_turn = partial(lax.map, lambda pair: _solve_symmetric(*pair))
        return by_platform(
            (systems, right), cpu=in_turn, other=lambda pair: jnp.linalg.solve(*pair)
        )
    try:
        return np.linalg.solve(systems.mT, right)  # The order that LAPACK reads.
    except np.linalg.LinAlgError:
        is_singular = np.linalg.slogdet(systems.mT)[0] == 0
        return np.linalg.solve(np.where(is_singular[:, None, None], np.nan, systems).mT, right)


def _solve_symmetric(system: Array, targets: Array) -> Array:
    def eliminate(_: object, right: Array) -> Array:
        # Factorising both together spares a permutation and one of the two triangular solves.
        size, both = len(system), jnp.vstack([lax.stop_gradient(system), right.T]).T
        upper = lax.linalg.lu(both)[0]
        return lax.linalg.triangular_solve(upper[:, :size], upper[:, size:], left_side=True)

    return lax.custom_linear_solve(partial(matmul, system), targets, eliminate, symmetric=True)


def _later(size: int) -> np.ndarray:
    """Each node pairs with those up to half way round a ring of them, which reaches every pair."""
    return (
        np.arange(1, size // 2 + 1, dtype=np.int32)[:, None] + np.arange(size, dtype=np.int32)
    ) % size


@lru_cache(maxsize=8)
def _places(size: int, extra: int) -> np.ndarray:
    """Where among a system's distinct entries each of its entries is."""
    later, start = _later(size), 1 + size + extra
    places = np.diag(np.arange(1, start, dtype=np.int32))
    places[np.arange(size), later] = start + np.arange(later.size).reshape(later.shape)
    places[:size, size:] = start + later.size + np.arange(size * extra).reshape(size, extra)
    return np.maximum(places, places.T)
