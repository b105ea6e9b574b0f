"""A linear operator as weights on each point's nearest nodes."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from rbfjax._core.arrays.library import HIGHEST, EitherArray
from rbfjax._core.arrays.precision import FLOAT32, in_precision, is_too_wide
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._core.programs.float64 import in_float64
from rbfjax._core.programs.split import Split
from rbfjax._core.programs.tracing import is_traced
from rbfjax._inputs.arrays import as_array
from rbfjax._models.digits import Digits, with_digits
from rbfjax._models.pickling import restore, take_apart
from rbfjax._models.status import Status, read_status

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A row whose weights are this many times their sum loses too much to float32.
_MOST_CANCELLATION = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Stencils:
    """A sparse matrix and a pytree: row i holds `weights[i]` in the columns `indices[i]`."""

    weights: Array  # (points, size)
    indices: Array  # (points, size), the nearest node first.
    code: Array
    node_count: int = field(metadata={"static": True})
    digits: Digits | None = None  # What float32 leaves of the weights.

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
        if is_too_wide(self.dtype):  # They were made while x64 was on.
            return jax.tree.map(np.asarray, self)._in_float32() @ array
        parts = Split.of(np.asarray(array)) if is_too_wide(array.dtype) else Split(array, None)
        return _apply(self, parts)

    def to_scipy(self) -> "csr_array":
        """The same matrix, for SciPy's sparse solvers, in float64 and with every digit."""
        from scipy.sparse import csr_array

        if is_traced(self):
            raise ValueError("the stencils are being traced; call to_scipy outside jit and grad")
        starts = np.arange(0, self.weights.size + 1, self.weights.shape[1])
        weights = jax.tree.map(np.asarray, self._weights).joined()
        parts = (np.array(part).ravel() for part in (weights, self.indices, starts))
        return csr_array(tuple(parts), shape=self.shape).sorted_indices()

    @property
    def _weights(self) -> Split:
        return with_digits([self.weights], self.digits)[0]

    def _in_float32(self, *, has_slots: bool = False) -> Self:
        """Slots are for weights that a derivative may pass through."""
        sizes, sums = abs(self.weights).sum(-1), abs(self.weights.sum(-1))
        cancels = (sizes > _MOST_CANCELLATION * sums).any(-1)
        (weights,), digits = Digits.apart([self.weights], cancels, has_slots=has_slots)
        return replace(self, weights=weights, code=self.code.astype(FLOAT32), digits=digits)

    def __reduce__(self) -> tuple[object, tuple[object, ...]]:
        return restore, (take_apart(self),)

    def __repr__(self) -> str:
        if not hasattr(self.weights, "shape"):
            return f"Stencils(weights={self.weights!r}, ...)"
        return f"Stencils(shape={self.shape}, size={self.weights.shape[-1]}, {self.dtype})"


@tuned_jit()
def _apply(stencils: Stencils, values: Split) -> Array:
    def plain(weights: Split, indices: Array, values: Split) -> Array:
        return _sum(weights.high, indices, values.high)

    def widened(weights: Split, indices: Array, values: Split) -> Array:
        return in_precision(_sum(weights.joined(), indices, values.joined()), precision)

    precision = np.finfo(np.result_type(stencils.dtype, values.high.dtype)).dtype
    operands = stencils._weights, stencils.indices, values
    if stencils.digits is None or stencils.digits.cancels is None:
        return plain(*operands)
    wide = partial(in_float64, widened)
    return lax.cond(stencils.digits.cancels > 0, wide, plain, *operands)


def _sum(weights: EitherArray, indices: Array, values: EitherArray) -> Array:
    dtype = np.result_type(weights.dtype, values.dtype)
    near = (
        values.astype(dtype).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )
    terms = jnp.expand_dims(weights.astype(dtype), range(2, near.ndim)) * near
    # For a plain sum, XLA on a CPU would store each step of joining the weights.
    return jnp.einsum("ij...,j->i...", terms, jnp.ones(terms.shape[1], dtype), precision=HIGHEST)
