"""A linear operator as weights on each point's nearest nodes."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._core.programs.compile import tuned_jit
from rbfjax._core.programs.tracing import is_traced
from rbfjax._inputs.arrays import as_array
from rbfjax._models.status import Status, read_status

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Stencils:
    """A sparse matrix and a pytree: row i holds `weights[i]` in the columns `indices[i]`."""

    weights: Array  # (points, size)
    indices: Array  # (points, size), the nearest node first.
    code: Array
    node_count: int = field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of points and of nodes."""
        return self.weights.shape[-2], self.node_count

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the weights."""
        return self.weights.dtype

    @property
    def status(self) -> Status | Array:
        """`Status.OK`, or why stencils made under `jax.jit` have NaN for weights."""
        return read_status(self.code)

    def __matmul__(self, values: ArrayLike) -> Array:
        """The operator (points, ...) of a function that has these values (nodes, ...)."""
        array = as_array("values", values, allow_complex=True, keep_device=True)
        if array.shape[:1] != (self.node_count,):
            raise ValueError(
                f"values must have one row for each of the {self.node_count} nodes, "
                f"but have shape {array.shape}"
            )
        if self.weights.ndim != 2:
            raise ValueError("this is a batch of stencils; apply it through jax.vmap")
        return _apply(self.weights, self.indices, array)

    def to_scipy(self) -> "csr_array":
        """The same matrix, for SciPy's sparse solvers."""
        from scipy.sparse import csr_array

        if is_traced(self):
            raise ValueError("the stencils are being traced; call to_scipy outside jit and grad")
        starts = np.arange(0, self.weights.size + 1, self.weights.shape[1])
        parts = (np.array(part).ravel() for part in (self.weights, self.indices, starts))
        return csr_array(tuple(parts), shape=self.shape).sorted_indices()

    def __repr__(self) -> str:
        if not hasattr(self.weights, "shape"):
            return f"Stencils(weights={self.weights!r}, ...)"
        return f"Stencils(shape={self.shape}, size={self.weights.shape[-1]}, {self.dtype})"


@tuned_jit()
def _apply(weights: Array, indices: Array, values: Array) -> Array:
    dtype = np.result_type(weights.dtype, values.dtype)
    near = (
        values.astype(dtype).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )
    return (jnp.expand_dims(weights.astype(dtype), range(2, near.ndim)) * near).sum(1)
