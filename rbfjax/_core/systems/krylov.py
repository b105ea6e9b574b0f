"""Preconditioned conjugate gradients, for several right-hand sides in step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rbfjax._core.programs.compile import tuned_jit
from rbfjax._core.programs.sharding import across_mesh, count_devices

# Takes steps from a state until the share of its work that is done reaches 1.
Loop = Callable[[Callable[[Any], Array], Callable[[Any], Any], Any], Any]

MOST_STEPS = 1000
# Steps that may pass without halving the misfit: at first, and once it is small enough to accept.
_PATIENCE = 100
_PATIENCE_ONCE_ACCEPTABLE = 10


class _Search(NamedTuple):
    solution: Array  # (n, columns), as are the next three.
    residual: Array
    direction: Array
    best: Array  # The misfit does not fall at every step.
    least_misfit: Array  # (columns,), as are the next three.
    energy: Array
    milestone: Array  # The misfit when it last halved.
    waited: Array  # The steps since then.
    steps: Array
    share: Array  # Of the way to the aim, in digits; 1 once no column has anything to gain.


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    aim: Array,
    acceptable: Array,
    loop: Loop,
) -> Array:
    """The best solution found of multiply(solution) = right, for a definite, symmetric operator.

    A column's search ends when its largest residual is under its `aim`, or has stopped falling.
    """

    def step(search: _Search) -> _Search:
        search = _turn(search, precondition(search.residual))
        return _advance(search, multiply(search.direction), right, aim, acceptable)

    return loop(lambda search: search.share, step, _start(right)).best


def compiled_loop(share_of: Callable[[Any], Array], step: Callable[[Any], Any], state: Any) -> Any:
    return lax.while_loop(lambda state: share_of(state) < 1, step, state)


@tuned_jit(work="solves")
def _start(right: Array) -> _Search:
    zeros, misfit = jnp.zeros_like(right), abs(right).max(0)
    none, counts = jnp.zeros_like(misfit), jnp.zeros_like(misfit, jnp.int32)
    return _Search(zeros, right, zeros, zeros, misfit, none, misfit, counts, counts[0], none[0])


@tuned_jit(work="solves")
def _turn(search: _Search, preconditioned: Array) -> _Search:
    energy = (search.residual * preconditioned).sum(0)
    direction = preconditioned + _ratio(energy, search.energy) * search.direction
    return search._replace(direction=direction, energy=energy)


@tuned_jit(work="solves")
def _advance(search: _Search, image: Array, right: Array, aim: Array, acceptable: Array) -> _Search:
    length = _ratio(search.energy, (search.direction * image).sum(0))
    solution = search.solution + length * search.direction
    residual = search.residual - length * image
    misfit = abs(residual).max(0)
    is_best = (misfit < search.least_misfit) & (search.least_misfit > aim)
    least = jnp.where(is_best, misfit, search.least_misfit)
    has_halved = least < search.milestone / 2
    waited = jnp.where(has_halved, 0, search.waited + 1)
    patience = jnp.where(least <= acceptable, _PATIENCE_ONCE_ACCEPTABLE, _PATIENCE)
    is_open = (least > aim) & (waited < patience) & jnp.isfinite(misfit)
    first = abs(right).max(0)
    shares = jnp.minimum(jnp.log(first / least) / jnp.log(first / aim), 0.999)
    return search._replace(
        solution=solution,
        residual=residual,
        best=jnp.where(is_best[None], solution, search.best),
        least_misfit=least,
        milestone=jnp.where(has_halved, least, search.milestone),
        waited=waited,
        steps=search.steps + 1,
        share=agreed(jnp.where(is_open & (search.steps + 1 < MOST_STEPS), shares, 1).min()),
    )


def agreed(number: Array) -> Array:
    """The least of what the devices of a mesh each found, so that all act on it together.

    GPUs add in any order, so hosts can differ in the last bits. One that left the loop a step
    before the others would leave them waiting for its sums.
    """
    if count_devices() == 1:
        return number
    ranks = jnp.arange(count_devices(), dtype=jnp.int32)
    return across_mesh(lambda own, _: own[None])(number, ranks).min()


def _ratio(above: Array, below: Array) -> Array:
    """A row (1, columns), with 0 for a column that is already solved exactly."""
    return jnp.where(below == 0, 0, above / below)[None]
