"""How `jax.grad` and `jax.vmap` see a model: by way of its tuned, batched derivatives."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from rbfjax._jets import Jet
from rbfjax._points import Points

_HIGHEST_CLOSED_FORM = 2


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable_jet(order: int, model: Any, queries: Points) -> Jet:
    """The model's jet at queries (n, d), for any transformation to work on."""
    return _batching_jet(order, model, queries)


@partial(differentiable_jet.defjvp, symbolic_zeros=True)
def _jet_jvp(order: int, primals: tuple[Any, Points], tangents: tuple[Any, Points]) -> Any:
    model, queries = primals
    if order == _HIGHEST_CLOSED_FORM or any(map(_moves, jax.tree.leaves(tangents[0]))):
        return _jvp_by_autodiff(order, primals, tangents)
    # Differentiating a scan strips custom rules from its body, except inside a checkpoint.
    higher = jax.checkpoint(partial(differentiable_jet, order + 1), prevent_cse=False)
    jet = higher(model, queries)
    step = sum(part for part in tangents[1] if part is not None and _moves(part))
    changes = [(term * jnp.expand_dims(step, range(1, term.ndim - 1))).sum(-1) for term in jet[1:]]
    return jet[:-1], tuple(changes)


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero)


def _jvp_by_autodiff(order: int, primals: Any, tangents: Any) -> Any:
    leaves, structure = jax.tree.flatten(primals)
    moving = {i: tangent for i, tangent in enumerate(jax.tree.leaves(tangents)) if _moves(tangent)}

    def jet(changed: dict[int, Any]) -> Jet:
        merged = [changed.get(i, leaf) for i, leaf in enumerate(leaves)]
        model, queries = jax.tree.unflatten(structure, merged)
        return model._jet(queries, order, reversible=True)

    return jax.jvp(jet, ({i: leaves[i] for i in moving},), (moving,))


def _batching_jet(order: int, model: Any, queries: Points) -> Jet:
    """Under `vmap`, mapped queries join the others, so they are blocked and tuned alike."""

    @custom_vmap
    def jet(model: Any, queries: Points) -> Jet:
        return model._jet(queries, order, reversible=False)

    @jet.def_vmap
    def mapped(size: int, is_mapped: list[Any], model: Any, queries: Points) -> Any:
        if any(jax.tree.leaves(is_mapped[0])) or size == 0:
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_mapped))
            each = jax.vmap(lambda m, q: m._jet(q, order, reversible=True), in_axes=axes)
            return each(model, queries), (True,) * (order + 1)
        queries = jax.tree.map(
            lambda part, flag: part if flag else lax.broadcast(part, (size,)), queries, is_mapped[1]
        )
        joined = jet(model, jax.tree.map(lambda part: lax.collapse(part, 0, 2), queries))
        terms = tuple(term.reshape(size, -1, *term.shape[1:]) for term in joined)
        return terms, (True,) * (order + 1)

    return jet(model, queries)
