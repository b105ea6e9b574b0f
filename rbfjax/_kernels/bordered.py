"""Many small systems of kernels bordered by polynomial terms, in NumPy or in JAX.

[ K   P ]
[ P'  C ]     K is symmetric and C is diagonal.

NumPy holds each pair of K once, as (pairs, n), since its kernels are dear and its loops should be
long. JAX holds them all, as (n, size, size), which a compiler fuses into one pass.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import jax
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


class Systems(NamedTuple):
    pairs: EitherArray  # Of K.
    diagonal: EitherArray  # (n, m): K's and then C's.
    terms: EitherArray  # P, (n, size, m - size).
    right: EitherArray  # (n, m, columns)
    # (n, m, 1): which unknowns to keep. With it, what those leave of `right` is given too.
    kept: EitherArray | None = None


def solve_each(systems: Systems) -> tuple[EitherArray, EitherArray]:
    """Solutions (n, m, columns), which are not finite for a singular system, and any misses."""
    if library_for(*systems) is np:
        return _solved(lambda matrices, right: solve_or_nan(matrices.mT, right), systems)
    # On a CPU each is joined while it is in the cache; and batched LAPACK calls can deadlock.
    in_turn = partial(lax.map, partial(_solved, _solve_symmetric))
    return by_platform(systems, cpu=in_turn, other=jax.vmap(partial(_solved, jnp.linalg.solve)))


def _solved(solve: Callable[..., EitherArray], systems: Systems) -> tuple[EitherArray, EitherArray]:
    matrices = _joined(systems.pairs, systems.diagonal, systems.terms)
    solution = solve(matrices, systems.right)
    if systems.kept is None:
        return solution, None
    solution *= systems.kept
    return solution, (systems.right - matmul(matrices, solution)) * systems.kept


def _joined(pairs: EitherArray, diagonal: EitherArray, terms: EitherArray) -> EitherArray:
    """One whole matrix in JAX, and all of them in NumPy."""
    size, extra = terms.shape[-2:]
    if library_for(pairs) is jnp:
        matrix = jnp.block([[pairs, terms], [terms.T, jnp.zeros_like(terms, shape=(extra, extra))]])
        return jnp.where(np.eye(size + extra, dtype=bool), diagonal[None], matrix)
    zero, border = np.zeros_like(diagonal[:, :1]), terms.mT.reshape(len(terms), size * extra)
    entries = np.concatenate([pairs.T, diagonal, zero, border], axis=1)
    return entries.take(places(size, extra), axis=1, mode="clip")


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
