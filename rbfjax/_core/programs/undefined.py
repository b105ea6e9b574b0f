"""NaN that reaches only the derivatives of results that are used.

Reverse mode gives an unused result a cotangent of zero, and zero times NaN is NaN: one undefined
row would spoil the gradient of every other.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from rbfjax._core.programs.compile import as_when_bound
from rbfjax._core.programs.sharding import varying_alike
from rbfjax._core.programs.taylor import support_taylor_mode

# A primitive, since autodiff cannot transpose a selection that depends on the tangent.
_product = Primitive("rbfjax_product")


def product(left: Array, right: Array) -> Array:
    """left * right, for arrays of one dtype and rank, with zero times anything being zero."""
    with as_when_bound(left):
        return _product.bind(*varying_alike(jnp.broadcast_arrays(left, right)))


def undefined_where(is_undefined: Array, values: Array) -> Array:
    """Values (*batch, ...) with NaN at the flagged places (*batch), in derivatives too."""
    flags = jnp.expand_dims(is_undefined, range(is_undefined.ndim, values.ndim))
    gaps = jnp.where(flags, jnp.nan, jnp.zeros((), values.dtype))
    return product(gaps + 1, values) + gaps


def _compute(left: Array, right: Array) -> Array:
    with as_when_bound(left):
        return jnp.where((left == 0) | (right == 0), 0, left * right)


def _batch(factors: Any, axes: Any) -> tuple[Array, int]:
    in_front = (
        factor[None] if axis is None else jnp.moveaxis(factor, axis, 0)
        for factor, axis in zip(factors, axes, strict=True)
    )
    return product(*in_front), 0


def _transpose(cotangent: Any, left: Any, right: Any) -> tuple[Array | None, Array | None]:
    if type(cotangent) is ad.Zero:
        return None, None
    if ad.is_undefined_primal(left):
        return product(cotangent, right), None
    return None, product(left, cotangent)


_product.def_impl(_compute)
_product.def_abstract_eval(lambda left, right: left.update(weak_type=False))
mlir.register_lowering(_product, mlir.lower_fun(_compute, multiple_results=False))
ad.defjvp(_product, lambda t, _, right: product(t, right), lambda t, left, _: product(left, t))
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batch
support_taylor_mode(_product)
