"""Many small systems of kernels bordered by polynomial terms, in NumPy or in JAX.

[ K   P ]
[ P'  C ]     K is symmetric, so each pair is worked out once. C is diagonal.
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
    """Along one axis, the offsets (pairs, n) between the nodes (size, n) of each system."""
    size, count = nodes.shape
    if library_for(nodes) is np:
        ring = np.concatenate([nodes[size - size // 2 :], nodes])
        others: EitherArray = sliding_window_view(ring, size, axis=0)[:-1].mT
    else:
        others = jnp.take(nodes, _partners(size)[:-1], axis=0, mode="clip")
    return (others - nodes[None]).reshape(size // 2 * size, count)


def bordered(pairs: EitherArray, diagonal: EitherArray, terms: EitherArray) -> EitherArray:
    """Systems (n, m, m) from K's pairs (pairs, n), the diagonal (n, m) and P (n, size, extra)."""
    library, (count, size, extra) = library_for(pairs, diagonal, terms), terms.shape
    parts = (
        pairs.T,
        diagonal,
        np.zeros((count, 1), pairs.dtype),
        terms.mT.reshape(count, size * extra),
    )
    index = places(size, extra) if library is np else places(size, extra).astype(np.int32)
    return library.take(library.concatenate(parts, axis=1), index, axis=1, mode="clip")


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


def _partners(size: int) -> np.ndarray:
    """Each node pairs with those up to half way round a ring of them, and last with itself."""
    return ((np.arange(-(size // 2), 1)[:, None] + np.arange(size)) % size).astype(np.int32)


@lru_cache(maxsize=8)
def pair_ends(size: int) -> np.ndarray:
    """The two nodes (2, pairs + size) of each pair, and then each node twice."""
    return np.array(np.broadcast_arrays(_partners(size), np.arange(size))).reshape(2, -1)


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
