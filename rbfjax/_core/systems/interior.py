"""Which bounds the smoothest function touches, by Mehrotra's interior-point method.

Each step is a fit with smoothing, which shrinks in the rows that press on a bound and grows in
the rest. The rows that are plain data are eliminated once, so a step costs only the others.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from rbfjax._core.arrays.library import matmul
from rbfjax._core.systems import algebra
from rbfjax._core.systems.bordered import System

_MOST_STEPS = 100
_SHARE_OF_THE_WAY = 0.995  # To the nearest bound, which a step must stop short of.


class Contacts(NamedTuple):
    values: Array  # (n,): of the smoothest function.
    touches: Array  # (2, n): whether it presses on each low bound, and on each high one.
    is_settled: Array


class _Reduced(NamedTuple):
    """The last rows' values are `mean + matrix @ w + terms @ c`, where `gram @ c` follows w."""

    mean: Array
    matrix: Array
    terms: Array
    gram: Array
    moments: Array

    @classmethod
    def of(cls, system: System, values: Array, size: int) -> "_Reduced":
        lower, first = system.factors, len(values) - size
        whitened = solve_triangular(lower, jnp.c_[values, system.basis], lower=True)
        head, corner = whitened[:first], lower[first:, first:]
        shifts, products = matmul(corner, whitened[first:]), matmul(head.T, head)
        # Keeps a polynomial that no row holds from drifting off.
        ridge = np.finfo(values.dtype).eps ** 0.75 / lower.diagonal().max() ** 2
        gram = products[1:, 1:] + jnp.diag(system.dropped + ridge)
        mean = values[first:] - shifts[:, 0]
        return cls(mean, matmul(corner, corner.T), shifts[:, 1:], gram, products[1:, 0])

    def weights(self, lower: Array, solved_terms: Array, targets: Array) -> Array:
        """Of the fit to these targets, from the factor of the matrix with its smoothing."""
        free = algebra.solve_cholesky(lower, targets - self.mean)
        gram = self.gram + matmul(self.terms.T, solved_terms)
        right = self.moments + matmul(self.terms.T, free)
        return free - matmul(solved_terms, jnp.linalg.solve(gram, right))


class _State(NamedTuple):
    values: Array
    slack: Array  # (2, size): to each bound, and 1 where there is none.
    force: Array  # (2, size): what each bound adds to its row's weight, and 0 where there is none.
    touches: Array
    lag: Array  # The share of the first misfit, between values and weights, that is left.
    steps: Array


def find_contacts(system: System, values: Array, bounds: Array, size: int) -> Contacts:
    """For a Cholesky system and values (n,) of about unit range, which `bounds` (2, n) replace.

    Only the last `size` rows may have a finite bound.
    """
    eps, first = float(np.finfo(values.dtype).eps), len(values) - size
    reduced, signs = _Reduced.of(system, values, size), jnp.array([[1], [-1]], values.dtype)
    # With this much room, a bound that the data just meet is left alone.
    bounds = bounds[:, first:] - signs * eps**0.6
    is_there = jnp.isfinite(bounds)
    is_free, sides = is_there.any(0), jnp.maximum(is_there.sum(), 1).astype(values.dtype)
    pivots = system.factors.diagonal() ** 2
    widest = pivots.max()
    rounding = 64 * eps * reduced.matrix.diagonal() + eps * widest

    def gap(slack: Array, force: Array) -> Array:
        return (slack * force).sum() / sides

    def step(state: _State) -> _State:
        slack, force = state.slack, state.force
        smoothing = jnp.where(is_free, 1 / (force / slack).sum(0), 0)
        lower = algebra.cholesky(reduced.matrix + jnp.diag(smoothing + rounding))
        solved_terms = algebra.solve_cholesky(lower, reduced.terms)

        def towards(products: Array) -> tuple[Array, Array, Array, Array]:
            """Newton's change of values, slack and force, and the longest share of it to take."""
            push = (signs * is_there * products / slack).sum(0)
            weights = reduced.weights(lower, solved_terms, state.values + push * smoothing)
            change = (push - weights) * smoothing
            widening = signs * is_there * change
            growth = is_there * ((products - force * widening) / slack - force)
            fall = jnp.maximum(-widening / slack, jnp.where(is_there, -growth / force, 0)).max()
            return change, widening, growth, jnp.minimum(1, _SHARE_OF_THE_WAY / fall.clip(eps))

        _, widening, growth, share = towards(jnp.zeros_like(slack))
        touches, now = is_there & (widening < -slack / 2), gap(slack, force)
        aim = now * (gap(slack + share * widening, force + share * growth) / now) ** 3
        change, widening, growth, share = towards(aim - share * widening * growth)
        moved = state.values + share * change, slack + share * widening, force + share * growth
        return _State(*moved, touches, state.lag * (1 - share), state.steps + 1)

    def is_settled(state: _State) -> Array:
        is_near = (state.lag < eps**0.6) & (gap(state.slack, state.force) * widest < eps)
        return is_near | ~is_free.any()

    def goes_on(state: _State) -> Array:
        return ~is_settled(state) & (state.steps < _MOST_STEPS) & jnp.isfinite(state.lag)

    margin = jnp.minimum((bounds[1] - bounds[0]) / 2, 1)
    start = jnp.clip(values[first:], bounds[0] + margin, bounds[1] - margin)
    slack = jnp.where(is_there, signs * (start - bounds), 1)
    # Forces that start too weak take many steps to grow, and those too strong few to shrink.
    stiffest = jnp.where(is_free, pivots[first:], widest).min()
    one = jnp.ones((), values.dtype)
    state = _State(
        start, slack, is_there / slack / stiffest, jnp.zeros_like(is_there), one, 0 * one
    )
    state = lax.while_loop(goes_on, step, state)
    touches = jnp.pad(state.touches, ((0, 0), (first, 0)))
    return Contacts(values.at[first:].set(state.values), touches, is_settled(state))
