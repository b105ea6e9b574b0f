"""Giving each kind of optax optimizer what it expects."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array

from rbfjax._training.frame import Parameters

if TYPE_CHECKING:
    from optax import GradientTransformation, OptState, Params, Updates

_SMALL = 1e-3


def looks_ahead(optimizer: "GradientTransformation", parameters: Parameters) -> bool:
    """Whether it keeps slow parameters beside the fast ones."""
    import optax

    def is_its_state(node: object) -> bool:
        return isinstance(node, optax.LookaheadState)

    try:
        memory = jax.eval_shape(optimizer.init, optax.LookaheadParams.init_synced(parameters))
    except (TypeError, ValueError, KeyError, AttributeError):  # It goes by our parameters' names.
        return False
    return any(map(is_its_state, jax.tree.leaves(memory, is_its_state)))


def offsets_for(optimizer: "GradientTransformation", parameters: Parameters) -> Parameters:
    """What to add to each part before an optimizer sees it.

    Fromage, Adafactor, LAMB and LARS step in proportion to a part's size, so one that starts at
    zero, as moves of the centres do, would stay there. They are shown such a part about 1 instead.
    """

    def first_step(size: float) -> Parameters:
        ones = jax.tree.map(jnp.ones_like, parameters)
        trial = jax.tree.map(lambda one: size * one, ones)
        steps = optimizer.update(ones, optimizer.init(trial), trial)[0]
        return jax.tree.map(lambda step: abs(step).max(), steps)

    try:
        small, usual = first_step(_SMALL), first_step(1.0)
    except (TypeError, ValueError):  # It needs the loss too, and takes its steps from that.
        return {name: jnp.zeros((), part.dtype) for name, part in parameters.items()}
    return {
        name: ((small[name] < 10 * _SMALL * usual[name]) & (abs(part).max() < 0.1)).astype(
            part.dtype
        )
        for name, part in parameters.items()
    }


def update(
    optimizer: "GradientTransformation",
    memory: "OptState",
    seen: "Params",
    value: Array,
    slope: Parameters,
    objective: Callable[[Parameters], Array],
) -> tuple["Updates", "OptState"]:
    """`optimizer.update`, with the extras of line searches, Sophia and SAM."""
    import optax

    step = optax.with_extra_args_support(optimizer).update
    # Some refuse an extra that they have no use for, so each kind's are offered apart.
    offers = (
        {"value": value, "grad": slope, "value_fn": objective},
        {"obj_fn": objective},
        {"grad_fn": lambda parameters, _: jax.grad(objective)(parameters)},
    )
    errors = []
    for extras in offers:
        try:
            return step(slope, memory, seen, **extras)
        except (TypeError, ValueError) as error:
            errors.append(error)
    raise ValueError(
        "the optimizer cannot take a step from the batch's loss and gradient "
        f"({str(errors[0]).splitlines()[0]}); choose another, or train the model as a pytree in a "
        "loop of your own"
    ) from errors[0]
