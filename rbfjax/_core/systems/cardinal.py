"""An approximate inverse of the interpolation system, from local cardinal functions.

With the points in random order, the first thousand are solved exactly. Each later one gets the
weights z of the function that is 1 there and 0 at its nearest earlier points, which lie at every
scale as the order goes on. The exact block plus the sum of z z' / z₀ is close to the inverse.

The small systems are cut from one definite matrix, P K P + gamma Q Q' + smoothing, in the terms of
`bordered`. So they need no polynomial of their own, which aligned points would not determine.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.library import EitherArray, matmul
from rbfjax._core.arrays.points import Points, stretch
from rbfjax._core.kernels.pairs import kernel_matrix, pair_squares
from rbfjax._core.kernels.radial import Kernel
from rbfjax._core.programs.blocks import map_blocks, map_solves
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._core.programs.platform import by_platform, lowering_for
from rbfjax._core.systems.bordered import System, dropped_terms, factorized, project

# Runs `function(*static, shared, rows)`, given in that order, at most so many rows at a time.
InBatches = Callable[[Callable[..., Any], tuple[Hashable, ...], Any, Any, int], Any]

_EXACT_POINTS = 1024
_NEIGHBOURS = (31, 127)
POINTS_ON_A_CPU = 64
_PAIRS_ON_AN_ACCELERATOR = 2**26


class Entries(NamedTuple):
    """What the definite matrix is computed from; the arrays (n, ...) are in random order."""

    points: Points
    smoothing: Array  # (n,)
    basis: Array  # Q, (n, terms)
    half: Array  # H, such that the matrix is K - Q H' - H Q' + smoothing.
    epsilon: Array
    metric: Array | None

    def matrix(self, kernel: Kernel, rows: Array) -> tuple[Array, Array]:
        """Some rows and the same columns, and the size of the terms that cancel in them."""
        points = self.points.at(rows)
        pairs = kernel_matrix(kernel, points, points, self.epsilon, self.metric)
        basis, half = self.basis[rows], self.half[rows]
        update = matmul(jnp.hstack([basis, half]), jnp.hstack([half, basis]).T)
        size = abs(pairs[-1]).max() + abs(basis * half).sum(1)
        return pairs - update + jnp.diag(self.smoothing[rows]), size


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Cardinals:
    order: Array  # (n,)
    exact: System  # Of the first points in that order.
    members: Array  # (later points, neighbours + 1): places in the order.
    weights: Array  # The same shape: z / sqrt(z₀).

    def solve(self, columns: Array) -> Array:
        def of_column(values: Array) -> Array:
            shares = self.weights * (self.weights * values[self.members]).sum(1, keepdims=True)
            return jnp.zeros_like(values).at[self.members].add(shares)

        shuffled, count = columns[self.order], len(self.exact.matrix)
        total = lax.map(of_column, shuffled.T).T
        total = total.at[:count].add(self.exact.weights(shuffled[:count]))
        return jnp.zeros_like(columns).at[self.order].set(total)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Preconditioner:
    """The cardinal functions' inverse V, held to the side conditions: V - V Q (Q' V Q)⁻¹ Q' V."""

    cardinals: Cardinals
    basis: Array
    correction: Array  # V Q (Q' V Q)⁻¹

    @classmethod
    def of(
        cls,
        kernel: Kernel,
        points: Points,
        epsilon: Array,
        metric: Array | None,
        smoothing: Array,
        basis: Array,
        image: Array,
        in_batches: InBatches,
    ) -> "Preconditioner":
        """For an orthonormal `basis` (n, terms) of the polynomials, whose `image` is K Q."""
        count = len(basis)
        order = np.random.default_rng(0).permutation(count).astype(np.int32)
        entries = _entries(order, points, epsilon, metric, smoothing, basis, image, kernel=kernel)
        # More neighbours save steps, whose cost for each point grows with n.
        neighbours = int(np.clip(0.6 * math.sqrt(count), *_NEIGHBOURS))
        later = np.arange(_EXACT_POINTS, count, dtype=np.int32)
        local: tuple[EitherArray, EitherArray]
        local = np.zeros((0, 1), np.int32), np.zeros((0, 1), basis.dtype)
        if len(later):
            static = kernel, neighbours
            size = min(max(POINTS_ON_A_CPU, _PAIRS_ON_AN_ACCELERATOR // count), len(later))
            local = in_batches(_cardinals, static, entries, later, size)
        return _assemble(order, entries, *local, basis, kernel=kernel)

    @property
    def is_definite(self) -> bool:
        """Whether the system is, as far as its first points show."""
        return bool(np.isfinite(self.cardinals.exact.factors).all())

    def __call__(self, residual: Array) -> Array:
        return _precondition(self, residual)


@tuned_jit("kernel", work="solves")
def _entries(
    order: Array,
    points: Points,
    epsilon: Array,
    metric: Array | None,
    smoothing: Array,
    basis: Array,
    image: Array,
    kernel: Kernel,
) -> Entries:
    points, basis, image = points.at(order), basis[order], image[order]
    some = order[:64]
    offsets = stretch(points.at(some).minus(points.at(some[::-1])), metric)
    # A typical entry, since the largest may belong to a far point and would drown the rest.
    gamma = jnp.median(abs(kernel(epsilon**2 * (offsets * offsets).sum(1))))
    gamma += abs(kernel(jnp.zeros_like(gamma)))
    corner = matmul(basis.T, image)
    corner += jnp.where(gamma > 0, gamma, 1) * jnp.eye(len(corner), dtype=basis.dtype)
    smoothing = jnp.broadcast_to(smoothing, order.shape)[order]
    return Entries(points, smoothing, basis, image - matmul(basis, corner) / 2, epsilon, metric)


def _cardinals(
    kernel: Kernel, neighbours: int, entries: Entries, places: Array
) -> tuple[Array, Array]:
    at_once = partial(_cardinals_at_once, kernel, neighbours, entries)
    in_blocks = partial(map_blocks, at_once, cost=1, budget=POINTS_ON_A_CPU)
    return by_platform(places, cpu=lowering_for("cpu")(in_blocks), other=at_once)


def _cardinals_at_once(
    kernel: Kernel, neighbours: int, entries: Entries, places: Array
) -> tuple[Array, Array]:
    squares = pair_squares(entries.points.at(places), entries.points, entries.metric)
    is_earlier = jnp.arange(squares.shape[1], dtype=places.dtype)[None] < places[:, None]
    # Only float32 has a quick selection on a CPU.
    closeness = jnp.where(is_earlier, -squares.astype(jnp.float32), -jnp.inf)
    members = jnp.hstack([lax.top_k(closeness, neighbours)[1], places[:, None]])

    def weights_of(members: Array) -> Array:
        matrix, size = entries.matrix(kernel, members)
        matrix += jnp.diag(len(members) * jnp.finfo(size.dtype).eps * size)
        lower = lax.linalg.cholesky(matrix.T, symmetrize_input=False)
        last = jnp.zeros_like(matrix[:, :1]).at[-1].set(1)
        weights = lax.linalg.triangular_solve(
            lower, last, left_side=True, lower=True, transpose_a=True
        )
        # Where rounding spoils the factor, the point stands alone.
        alone = last * lax.rsqrt(abs(matrix[-1, -1]))
        return jnp.where(jnp.isfinite(weights).all(), weights, alone)[:, 0]

    return members, map_solves(weights_of, members)


@tuned_jit("kernel", work="solves")
def _assemble(
    order: Array, entries: Entries, members: Array, weights: Array, basis: Array, kernel: Kernel
) -> Preconditioner:
    first = jnp.arange(min(len(order), _EXACT_POINTS))
    exact = factorized(entries.matrix(kernel, first)[0], basis[first, :0], "cholesky")
    cardinals = Cardinals(order, exact, members, weights)
    image = cardinals.solve(basis)
    corner = matmul(basis.T, image) + jnp.diag(dropped_terms(basis).astype(basis.dtype))
    return Preconditioner(cardinals, basis, jnp.linalg.solve(corner, image.T).T)


@tuned_jit(work="solves")
def _precondition(preconditioner: Preconditioner, residual: Array) -> Array:
    basis, free = preconditioner.basis, preconditioner.cardinals.solve(residual)
    held = free - matmul(preconditioner.correction, matmul(basis.T, free))
    return project(basis, held)
