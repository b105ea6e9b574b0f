"""How `jax.grad` and `jax.vmap` see a model: by way of its tuned, batched derivatives.

A model's jet is one JAX primitive. Rules from `custom_jvp` would be simpler, but some versions of
JAX strip them from the body of a `scan`, which is where an optimiser calls a model.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from rbfjax._numerics.jets import Jet
from rbfjax._numerics.platform import lowering_for
from rbfjax._numerics.points import Points
from rbfjax._numerics.sharding import Layout, layout_of, on_each_shard

_HIGHEST_CLOSED_FORM = 2

_jet = Primitive("rbfjax_jet")
_jet.multiple_results = True


def differentiable_jet(
    order: int, model: Any, queries: Points, layout: Layout | None = None
) -> Jet:
    """The model's jet at queries (..., d), for any transformation to work on."""
    columns = math.prod(model.output_shape) * (2 if model.dtype.kind == "c" else 1)

    def on_shard(model: Any, queries: Points) -> Jet:
        *batch, dimension = queries.rounded.shape
        flat = jax.tree.map(lambda part: part.reshape(-1, dimension), queries)
        leaves, structure = jax.tree.flatten((model, flat))
        jet = _jet.bind(*leaves, structure=structure, order=order, columns=columns)
        return tuple(term.reshape(*batch, *term.shape[1:]) for term in jet)

    return on_each_shard(on_shard, layout)(model, queries)


def _compute(*leaves: Any, structure: Any, order: int, reversible: bool = False, **_: Any) -> Jet:
    model, queries = jax.tree.unflatten(structure, leaves)
    return model._jet(queries, order, reversible)


def _lower(context: Any, *leaves: Any, **settings: Any) -> Any:
    platforms = context.module_context.platforms
    with lowering_for(platforms[0] if len(platforms) == 1 else None):
        return mlir.lower_fun(_compute, multiple_results=True)(context, *leaves, **settings)


def _shapes(*leaves: Any, order: int, columns: int, **_: Any) -> list[Any]:
    queries = leaves[-1]
    count, dimension = queries.shape
    whole = queries.sharding.update(spec=jax.P())
    return [
        queries.update(shape=(count, columns) + (dimension,) * k, sharding=whole, weak_type=False)
        for k in range(order + 1)
    ]


def _jvp(primals: Any, tangents: Any, *, structure: Any, order: int, **_: Any) -> Any:
    """Along the queries, the next closed form; along anything else, plain autodiff."""
    model, queries = jax.tree.unflatten(structure, primals)
    moving = {i: tangent for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero}
    if order < _HIGHEST_CLOSED_FORM and min(moving) >= len(jax.tree.leaves(model)):
        jet = differentiable_jet(order + 1, model, queries)
        step = sum(moving.values())
        return jet[:-1], [
            (t * jnp.expand_dims(step, range(1, t.ndim - 1))).sum(-1) for t in jet[1:]
        ]

    def jet_of(changed: dict[int, Any]) -> Jet:
        leaves = [changed.get(i, leaf) for i, leaf in enumerate(primals)]
        return _compute(*leaves, structure=structure, order=order, reversible=True)

    return jax.jvp(jet_of, ({i: primals[i] for i in moving},), (moving,))


def _batch(leaves: Any, axes: Any, *, structure: Any, order: int, **_: Any) -> Any:
    """Mapped queries join the others, so that they are blocked and tuned alike."""
    model, queries = jax.tree.unflatten(structure, leaves)
    held = len(jax.tree.leaves(model))
    size = next(
        leaf.shape[axis] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None
    )
    if size == 0 or any(axis is not None for axis in axes[:held]):
        each = partial(_compute, structure=structure, order=order, reversible=True)
        return jax.vmap(each, in_axes=tuple(axes))(*leaves), [0] * (order + 1)

    parts = zip(leaves[held:], axes[held:], strict=True)
    queries = Points(*(batching.bdim_at_front(part, axis, size) for part, axis in parts))
    return differentiable_jet(order, model, queries, layout_of(queries.rounded)), [0] * (order + 1)


_jet.def_impl(_compute)
_jet.def_abstract_eval(_shapes)
mlir.register_lowering(_jet, _lower)
ad.primitive_jvps[_jet] = _jvp
batching.primitive_batchers[_jet] = _batch
