"""Many small bordered systems, each solved once."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.library import EitherArray, library_for, matmul
from rbfjax._core.programs.blocks import CPU_BLOCK
from rbfjax._core.programs.platform import by_platform
from rbfjax._core.systems.bordered import bordered


def count_in_a_block(rows: int) -> int:
    """How many systems with this many rows to hold at once."""
    return max(1, 2 * CPU_BLOCK // rows**2)


class Systems(NamedTuple):
    kernels: EitherArray  # (n, size, size), whose diagonal is not read.
    diagonal: EitherArray  # (n, m): the kernels' and then the corner's.
    terms: EitherArray  # (n, size, m - size)
    right: EitherArray  # (n, m, columns)
    # (n, m, 1): which unknowns to keep. With it, what those leave of `right` is given too.
    kept: EitherArray | None = None


def solve_each(systems: Systems) -> tuple[EitherArray, EitherArray]:
    """Solutions (n, m, columns), which are not finite for a singular system, and any misses."""
    if library_for(*systems) is np:
        return _solved(_solve_or_nan, systems)
    # On a CPU each is joined while it is in the cache; and batched LAPACK calls can deadlock.
    in_turn = partial(lax.map, partial(_solved, _solve_symmetric))
    return by_platform(systems, cpu=in_turn, other=jax.vmap(partial(_solved, jnp.linalg.solve)))


def _solved(solve: Callable[..., EitherArray], systems: Systems) -> tuple[EitherArray, EitherArray]:
    size = systems.kernels.shape[-1]
    matrices = bordered(systems.kernels, systems.terms, systems.diagonal[..., size:])
    if library_for(matrices) is np:
        np.einsum("...ii->...i", matrices)[...] = systems.diagonal
    else:
        matrices = jnp.where(np.eye(len(matrices), dtype=bool), systems.diagonal[None], matrices)
    solution = solve(matrices, systems.right)
    if systems.kept is None:
        return solution, None
    solution *= systems.kept
    return solution, (systems.right - matmul(matrices, solution)) * systems.kept


def _solve_or_nan(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrices.mT, right)
    except np.linalg.LinAlgError:
        is_singular = np.linalg.slogdet(matrices.mT)[0] == 0
        return np.linalg.solve(np.where(is_singular[:, None, None], np.nan, matrices.mT), right)


def _solve_symmetric(system: Array, targets: Array) -> Array:
    def eliminate(_: object, right: Array) -> Array:
        # Factorising both together spares a permutation and one of the two triangular solves.
        size, both = len(system), jnp.vstack([lax.stop_gradient(system), right.T]).T
        upper = lax.linalg.lu(both)[0]
        return lax.linalg.triangular_solve(upper[:, :size], upper[:, size:], left_side=True)

    return lax.custom_linear_solve(partial(matmul, system), targets, eliminate, symmetric=True)
