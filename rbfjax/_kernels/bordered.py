"""Many small systems of kernels bordered by polynomial terms, in NumPy or in JAX.

[ K   P ]
[ P'  C ]     K is symmetric and C is diagonal.

NumPy holds each pair of K once, as (pairs, n), since its kernels are dear and its loops should be
long. JAX holds them all, as (n, size, size), which a compiler fuses into one pass.
"""

from functools import lru_cache, partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.lib.stride_tricks import sliding_window_view

from rbfjax._numerics.blas import solve_or_nan
from rbfjax._numerics.blocks import CPU_BLOCK
from rbfjax._numerics.platform import by_platform
from rbfjax._numerics.points import EitherArray, library_for, matmul


def count_in_a_block(rows: int) -> int:
    """How many systems with this many rows to hold at once."""
    return max(1, 2 * CPU_BLOCK // rows**2)


def differences(nodes: EitherArray) -> EitherArray:
    """Along one axis, the offsets between the nodes (size, n) of each system."""
    if library_for(nodes) is jnp:
        return nodes.T[:, :, None] - nodes.T[:, None]
    size, count = nodes.shape
    nodes = np.ascontiguousarray(nodes)
    ring = np.concatenate([nodes[size - size // 2 :], nodes])
    partners = sliding_window_view(ring, size, axis=0)[:-1].mT
    return (partners - nodes).reshape(size // 2 * size, count)


def least_pair(pairs: EitherArray) -> EitherArray:
    """In each system, the least entry between two different nodes."""
    if library_for(pairs) is jnp:
        return pairs.min((1, 2), initial=np.inf, where=~np.eye(pairs.shape[1], dtype=bool)[None])
    return pairs.min(0, initial=np.inf)


def bordered(pairs: EitherArray, diagonal: EitherArray, terms: EitherArray) -> EitherArray:
    """Systems (n, m, m) from K's pairs, the whole diagonal (n, m) and P (n, size, extra)."""
    count, size, extra = terms.shape
    if library_for(pairs) is jnp:
        corner = jnp.zeros_like(terms, shape=(count, extra, extra))
        systems = jnp.block([[pairs, terms], [terms.mT, corner]])
        return jnp.where(np.eye(size + extra, dtype=bool)[None], diagonal[:, None], systems)
    zero, border = np.zeros((count, 1), pairs.dtype), terms.mT.reshape(count, size * extra)
    entries = np.concatenate([pairs.T, diagonal, zero, border], axis=1)
    return entries.take(places(size, extra), axis=1, mode="clip")


def solve_each(systems: EitherArray, right: EitherArray) -> EitherArray:
    """Solutions (n, m, columns), which are not finite for a system that is singular."""
    if library_for(systems, right) is jnp:
        # In turn on a CPU, where batched LAPACK calls can deadlock.
        in_turn = partial(lax.map, lambda pair: _solve_symmetric(*pair))
        return by_platform(
            (systems, right), cpu=in_turn, other=lambda pair: jnp.linalg.solve(*pair)
        )
    return solve_or_nan(systems.mT, right)  # The order that LAPACK reads.


def _solve_symmetric(system: Array, targets: Array) -> Array:
    def eliminate(_: object, right: Array) -> Array:
        # Factorising both together spares a permutation and one of the two triangular solves.
        size, both = len(system), jnp.vstack([lax.stop_gradient(system), right.T]).T
        upper = lax.linalg.lu(both)[0]
        return lax.linalg.triangular_solve(upper[:, :size], upper[:, size:], left_side=True)

    return lax.custom_linear_solve(partial(matmul, system), targets, eliminate, symmetric=True)


@lru_cache(maxsize=8)
def pair_ends(size: int) -> np.ndarray:
    """The two nodes (2, pairs + size) of each pair, in the order of `differences`.

    Each node pairs with those up to half way round a ring of them, and last with itself.
    """
    own = np.arange(size)
    partners = (np.arange(-(size // 2), 1)[:, None] + own) % size
    return np.array(np.broadcast_arrays(partners, own)).reshape(2, -1)


@lru_cache(maxsize=8)
def places(size: int, extra: int) -> np.ndarray:
    """Where each entry of a system stands among its pairs, its diagonal, one zero and P'."""
    first, second = pair_ends(size)
    zero = len(first) + extra
    index = np.full((size + extra, size + extra), zero)
    index[first, second] = index[second, first] = np.arange(len(first))
    index[size:, :size] = zero + 1 + np.arange(extra * size).reshape(extra, size)
    index[:size, size:] = index[size:, :size].T
    np.fill_diagonal(index[size:, size:], np.arange(len(first), zero))
    return index
