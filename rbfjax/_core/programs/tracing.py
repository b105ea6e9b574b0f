"""Whether JAX hides values. The mathematics never asks: `lint-imports` lists who may."""

import jax
import numpy as np

from rbfjax._core.arrays.library import EitherArray

if jax.__version_info__ >= (0, 10):
    from jax.extend.core import concrete_or_error, get_opaque_trace_state
else:
    from jax.core import concrete_or_error, get_opaque_trace_state

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_transforming() -> bool:
    """Whether this code runs inside `jit`, `grad`, `vmap` or the like."""
    return get_opaque_trace_state() != _UNTRANSFORMED


def is_traced(*trees: object) -> bool:
    """Whether any leaf's value is hidden by a JAX transformation."""
    if len(trees) == 1 and isinstance(trees[0], np.ndarray | jax.Array):
        return isinstance(trees[0], jax.core.Tracer)
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_compiling() -> bool:
    """Whether this code is becoming part of a program, as inside `jit` or `scan`."""
    return is_transforming() and is_traced(jax.device_put(np.zeros(0, np.float32)))


def value_of(array: EitherArray) -> EitherArray | None:
    """What an array stands for, which `grad` alone does not hide; None within `jit` or `vmap`."""
    if not is_traced(array):
        return array
    try:
        return concrete_or_error(None, array)
    except jax.errors.ConcretizationTypeError:
        return None
