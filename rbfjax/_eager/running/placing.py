"""When work may be done on the host, and moving arrays between it and JAX."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar, overload

import jax
import numpy as np
from jax import Array

from rbfjax._core.programs.tracing import is_traced, is_transforming

Tree = TypeVar("Tree")


def is_eager() -> bool:
    """Whether results are plain arrays on the first device, which the host may cut and join."""
    return _is_device_open() and not is_transforming()


def is_on_cpu() -> bool:
    """Whether JAX would do the work where NumPy does."""
    return _is_device_open() and jax.default_backend() == "cpu"


def _is_device_open() -> bool:
    return jax.default_device.value is None and jax.sharding.get_abstract_mesh().empty


def is_unplaced(array: object) -> bool:
    """Whether an array can be seen, and leaves it to JAX which device works on it."""
    return not isinstance(array, jax.core.Tracer) and not getattr(array, "committed", False)


def on_host(tree: Tree) -> Tree:
    """With NumPy arrays for the leaves that can be seen."""
    return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), tree)


@overload
def on_device(tree: np.ndarray) -> Array: ...  # type: ignore[overload-overlap]
@overload
def on_device(tree: Tree) -> Tree: ...
def on_device(tree: Any) -> Any:
    """With JAX arrays for NumPy's, whose memory they may share. They can be seen even in `jit`."""
    with jax.core.eval_context() if is_transforming() else nullcontext():
        return jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), tree)


def mesh_of(*arrays: Any) -> AbstractContextManager[Any]:
    """Unless a mesh is set already, set the one that any of these arrays is spread over."""
    if not is_transforming() and jax.sharding.get_abstract_mesh().empty:
        for array in arrays:
            mesh = getattr(getattr(array, "sharding", None), "mesh", None)
            if isinstance(mesh, jax.sharding.Mesh):
                return jax.set_mesh(mesh)
    return nullcontext()
