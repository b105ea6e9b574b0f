"""Stepping along many rays at once to the first root of each, in one loop that JAX can compile."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbfjax.geometry._bracket import Bracket, Sample, choose

# How closely the rim of a void is found, as a share of a step.
_RIM = 2.0**-12


class _State(NamedTuple):
    bracket: Bracket  # Its opposite end is infinitely far until a sample differs in kind.
    found: Array  # The root; or else the last place that had a value, or NaN.
    is_hit: Array
    is_done: Array


def first_roots(
    gaps: Callable[[Array], Array], far: Array, step: Array, climb: Array | None
) -> tuple[Array, Array]:
    """The least roots (n,) in [0, far], and whether each is one.

    Where there is none, the place given is the last that had a value, or NaN. A sample is above
    zero, below it, on it or in a void. When two differ in that, a ray closes in on the change; if
    that proves to be the rim of a void, it goes on from there.

    `climb` is how fast a gap would close over level ground, if that is known.
    """
    eps = jnp.finfo(far.dtype).eps
    nowhere = Sample(jnp.full_like(far, jnp.inf), jnp.full_like(far, jnp.nan))

    def tolerance(bracket: Bracket) -> Array:
        scale = jnp.maximum(bracket.newest.place, bracket.opposite.place)
        is_rim = jnp.isnan(bracket.newest.value) | jnp.isnan(bracket.opposite.value)
        least = jnp.where(is_rim, _RIM, eps**2) * jnp.minimum(step, far)
        return 4 * eps * scale + least

    def next_place(state: _State, is_first: Array) -> Array:
        bracket, stride = state.bracket, step
        if climb is not None:
            # A steep ray meets the ground long before it has gone a step across it.
            drop = 2 * bracket.newest.value / climb
            is_steep = (bracket.newest.place == 0) & (drop > 0) & (drop < step)
            stride = jnp.where(is_steep, drop, step)
        onward = jnp.where(is_first, 0, jnp.minimum(bracket.newest.place + stride, far))
        within = bracket.probe(tolerance(bracket) / 2)
        place = jnp.where(jnp.isinf(bracket.opposite.place), onward, within)
        # Rays that are done must not stray to where a model would warn or take long.
        return jnp.where(state.is_done, jnp.nan_to_num(state.found), place)

    def advance(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, is_first = carry
        place = next_place(state, is_first)
        sample, before = Sample(place, gaps(place)), state.bracket.newest.value
        is_alike = jnp.sign(sample.value) == jnp.sign(before)
        is_alike |= jnp.isnan(sample.value) & jnp.isnan(before)
        bracket = _narrowed(state.bracket, sample, is_alike)

        is_ahead = bracket.newest.place < bracket.opposite.place
        near = choose(is_ahead, bracket.newest, bracket.opposite)
        beyond = choose(is_ahead, bracket.opposite, bracket.newest)
        is_closed = jnp.isfinite(beyond.place) & (bracket.width <= tolerance(bracket))
        is_sure = ~jnp.isnan(near.value) & ~jnp.isnan(beyond.value)
        is_hit = is_closed & (is_sure | (beyond.value == 0))
        root = jnp.where(beyond.value == 0, beyond.place, bracket.root())
        found = jnp.where(is_hit, root, jnp.where(jnp.isnan(sample.value), state.found, place))

        past_rim = Bracket(beyond, nowhere, nowhere)
        bracket = jax.tree.map(lambda *both: jnp.where(is_closed, *both), past_rim, bracket)
        is_over = jnp.isinf(bracket.opposite.place) & (bracket.newest.place >= far)
        moved = _State(bracket, found, is_hit, is_hit | is_over)
        kept = jax.tree.map(lambda *both: jnp.where(state.is_done, *both), state, moved)
        return kept, jnp.zeros_like(is_first)

    # Each ray starts in a void of no length, so that its first sample is like any other.
    start = Bracket(Sample(jnp.zeros_like(far), nowhere.value), nowhere, nowhere)
    state = _State(start, nowhere.value, jnp.zeros_like(far, bool), jnp.isnan(far))
    state, _ = lax.while_loop(lambda c: ~c[0].is_done.all(), advance, (state, jnp.array(True)))
    return state.found, state.is_hit


def _narrowed(bracket: Bracket, sample: Sample, is_alike: Array) -> Bracket:
    """The bracket around the first change of kind, where samples come in more than two kinds."""
    # A sample of a third kind belongs with the end that is further on.
    newest, opposite, _ = bracket
    is_opposite = jnp.sign(sample.value) == jnp.sign(opposite.value)
    is_opposite |= jnp.isnan(sample.value) & jnp.isnan(opposite.value)
    is_beside = jnp.where(newest.place <= opposite.place, is_alike, ~is_opposite)
    return bracket.narrowed(sample, is_beside)
