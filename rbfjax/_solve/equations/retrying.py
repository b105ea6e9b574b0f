"""Trying one width after another within a program, which compiles the solve only once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from rbfjax._models.status import Status


def first_accurate(attempt: Callable[[Array], Any], epsilons: Array) -> Any:
    """The first `attempt(epsilon)` whose model, its first part, is accurate; or else the last."""

    def step(state: tuple[Any, Array], epsilon: Array) -> tuple[tuple[Any, Array], None]:
        found = lax.cond(state[1], lambda: attempt(epsilon), lambda: state[0])
        return (found, _in_any_member(found[0].code == Status.INACCURATE.value)), None

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, epsilons[0]))
    return lax.scan(step, (blank, jnp.array(True)), epsilons)[0][0]


@custom_vmap
def _in_any_member(flag: Array) -> Array:
    """One answer for a whole `vmap`, whose members can then still share a factorisation."""
    return flag


_in_any_member.def_vmap(lambda size, is_mapped, flags: (_in_any_member(flags.any()), False))
