"""When work may be done on the host, and handing its results to JAX."""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from rbfjax._numerics.compile import is_transforming

Tree = TypeVar("Tree")


def is_eager() -> bool:
    """Whether results are plain arrays on the first device, which the host may cut and join."""
    return _is_device_open() and not is_transforming()


def is_on_cpu() -> bool:
    """Whether JAX would do the work where NumPy does."""
    return _is_device_open() and _backend() == "cpu"


def _is_device_open() -> bool:
    return jax.default_device.value is None and jax.sharding.get_abstract_mesh().empty


_backend = cache(jax.default_backend)


def is_unplaced(array: object) -> bool:
    """Whether an array can be seen, and leaves it to JAX which device works on it."""
    if type(array) is np.ndarray or not isinstance(array, jax.Array):
        return True
    return not isinstance(array, jax.core.Tracer) and not array.committed


def unwrapped(array: object, *, keep_last_axis: bool = False) -> object:
    """What an array stands for under `grad` and `vmap`; None within `jit`."""
    while type(array) is not np.ndarray and isinstance(array, jax.core.Tracer):
        is_lost = keep_last_axis and getattr(array, "batch_dim", None) == array.ndim
        array = None if is_lost else getattr(array, "primal", getattr(array, "val", None))
    return array


def to_device(array: np.ndarray) -> Array:
    """A JAX array that may share the memory of this one, which must then never change."""
    return _put()(array)


def on_device(tree: Tree) -> Tree:
    """With JAX arrays for NumPy's, which must then never change."""

    def put(leaf: Array) -> Array:
        if isinstance(leaf, jax.Array):
            return leaf
        is_ready = is_eager() and jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype
        return to_device(np.asarray(leaf)) if is_ready else jax.device_put(leaf)

    return jax.tree.map(put, tree)


@cache
def _put() -> Callable[[np.ndarray], Array]:
    """`jax.device_put` takes longer than a small fit, so go to the step that it ends in."""
    try:
        from jaxlib._jax import batched_device_put

        devices = jax.local_devices()[:1]
        with jax.core.eval_context():
            sharding = jax.device_put(np.zeros(1, np.float32), *devices).sharding
        described = lru_cache(maxsize=64)(jax.core.ShapedArray)

        def put(array: np.ndarray) -> Array:
            kind = described(array.shape, array.dtype)
            return batched_device_put(kind, sharding, [array], devices, False)

        trial = put(np.arange(2, dtype=np.float32))
        if isinstance(trial, jax.Array) and trial.tolist() == [0, 1] and not trial.committed:
            return put
    except Exception:  # It is private, so a later JAX may have changed it in any way.
        pass
    return jax.core.eval_context()(jax.device_put)
