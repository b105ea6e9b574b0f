"""How `jax.grad` and `jax.vmap` see a model: by way of its tuned, batched derivatives.

A model's jet is one JAX primitive. Rules from `custom_jvp` would be simpler, but some versions of
JAX strip them from the body of a `scan`, which is where an optimiser calls a model.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from rbfjax._core.arrays.jets import Jet
from rbfjax._core.arrays.points import Points
from rbfjax._core.arrays.precision import in_one_precision
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.compile import as_when_bound
from rbfjax._core.programs.platform import lowering_for
from rbfjax._core.programs.sharding import Layout, layout_of, on_each_shard, varying_alike
from rbfjax._core.programs.taylor import support_taylor_mode
from rbfjax._core.programs.undefined import product, undefined_where
from rbfjax._models.digits import precise_jet

_HIGHEST_CLOSED_FORM = 2

_jet = Primitive("rbfjax_jet")
_jet.multiple_results = True


def differentiable_jet(
    order: int, model: Any, queries: Points, layout: Layout | None = None
) -> Jet:
    """The model's jet at queries (..., d), for any transformation to work on."""
    columns = math.prod(model.output_shape) * (2 if model.dtype.kind == "c" else 1)
    kernel = getattr(model, "kernel", None)
    # A primitive sees only its arguments, and would take what a kernel closes over for a constant.
    is_hidden = callable(kernel) and find_kernel(kernel).holds_tracers

    def on_shard(model: Any, queries: Points) -> Jet:
        *batch, dimension = queries.rounded.shape
        flat = jax.tree.map(lambda part: part.reshape(-1, dimension), queries)
        leaves, structure = jax.tree.flatten(varying_alike(in_one_precision(model, flat)))
        if is_hidden:
            jet = _plain_jet(*leaves, structure=structure, order=order)
        else:
            jet = _jet.bind(*leaves, structure=structure, order=order, columns=columns)
        dtype = queries.rounded.dtype
        return tuple(term.reshape(*batch, *term.shape[1:]).astype(dtype) for term in jet)

    return on_each_shard(on_shard, layout)(model, queries)


def _compute(*leaves: Any, structure: Any, order: int, **_: Any) -> Jet:
    model, queries = jax.tree.unflatten(structure, leaves)
    return precise_jet(model, queries, order, False)


def _plain_jet(*leaves: Any, structure: Any, order: int) -> Jet:
    """The jet for plain autodiff, in which a good query stands in for each that is not finite."""
    model, queries = jax.tree.unflatten(structure, leaves)
    is_good = jnp.isfinite(queries.rounded).all(1)

    def mended(part: Array) -> Array:
        stand_in = jnp.nan_to_num(lax.stop_gradient(part[is_good.argmax()]), posinf=0, neginf=0)
        return jnp.where(is_good[:, None], part, stand_in[None])

    jet = precise_jet(model, jax.tree.map(mended, queries), order, True)
    return tuple(undefined_where(~is_good, term) for term in jet)


def _lower(context: Any, *leaves: Any, **settings: Any) -> Any:
    platforms = context.module_context.platforms
    platform = platforms[0] if len(platforms) == 1 else None
    with lowering_for(platform), as_when_bound(context.avals_in[-1]):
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
    held = len(jax.tree.leaves(model))
    moving = {i: tangent for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero}

    def jet_of(changed: dict[int, Array]) -> Jet:
        leaves = [changed.get(i, leaf) for i, leaf in enumerate(primals)]
        return _plain_jet(*leaves, structure=structure, order=order)

    with as_when_bound(primals[-1]):
        if order < _HIGHEST_CLOSED_FORM and min(moving) >= held:
            jet = differentiable_jet(order + 1, model, queries)
            step = sum(moving.values())
            return jet[:-1], [
                product(t, jnp.expand_dims(step, range(1, t.ndim - 1))).sum(-1) for t in jet[1:]
            ]
        jet, slopes = jax.jvp(jet_of, ({i: primals[i] for i in moving},), (moving,))
        motion: Any = sum(t.real.sum() if i < held else t.sum(1) for i, t in moving.items())
        return jet, [_nan_with(*pair, motion) for pair in zip(jet, slopes, strict=True)]


def _nan_with(values: Array, slopes: Array, motion: Array) -> Array:
    """Where a model selects NaN, as outside a grid, autodiff alone would find a slope of zero."""
    gaps = jnp.where(jnp.isnan(values), jnp.nan, jnp.zeros_like(values))
    return slopes + product(gaps, jnp.expand_dims(motion, range(motion.ndim, values.ndim)))


def _batch(leaves: Any, axes: Any, *, structure: Any, order: int, **_: Any) -> Any:
    """Mapped queries join the others, so that they are blocked and tuned alike."""
    model, queries = jax.tree.unflatten(structure, leaves)
    held = len(jax.tree.leaves(model))
    size = next(
        leaf.shape[axis] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None
    )
    if size == 0 or any(axis is not None for axis in axes[:held]):
        each = partial(_plain_jet, structure=structure, order=order)
        with as_when_bound(leaves[-1]):
            return jax.vmap(each, in_axes=tuple(axes))(*leaves), [0] * (order + 1)

    parts = zip(leaves[held:], axes[held:], strict=True)
    queries = Points(*(batching.bdim_at_front(part, axis, size) for part, axis in parts))
    with as_when_bound(leaves[-1]):
        jet = differentiable_jet(order, model, queries, layout_of(queries.rounded))
    return jet, [0] * (order + 1)


_jet.def_impl(_compute)
_jet.def_abstract_eval(_shapes)
mlir.register_lowering(_jet, _lower)
ad.primitive_jvps[_jet] = _jvp
batching.primitive_batchers[_jet] = _batch
support_taylor_mode(_jet)
