"""The model that sums over all its centres."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.jets import Jet, add_jets, pull_back
from rbfjax._core.arrays.library import constant, library_for, matmul
from rbfjax._core.arrays.points import Points, lies_far, metric_of, stretch
from rbfjax._core.arrays.precision import (
    FLOAT32,
    FLOAT64,
    cast,
)
from rbfjax._core.kernels.ellipsoids import ellipsoid_sums, with_metric
from rbfjax._core.kernels.near import Bumps, may_repay, near_or_whole
from rbfjax._core.kernels.nearest import find_equal
from rbfjax._core.kernels.polynomial import degree_of, polynomial_jet, substitute
from rbfjax._core.kernels.radial import KernelLike, find_kernel
from rbfjax._core.kernels.sums import kernel_sums
from rbfjax._core.programs.split import Split, join_tree
from rbfjax._inputs.labels import Columns
from rbfjax._models.digits import Digits, with_digits
from rbfjax._models.model import Model
from rbfjax._models.status import Status, read_status
from rbfjax._models.sums.rounding import judge_float32


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Dense(Model):
    """f(q) = sum_i weights[i] phi(|epsilon_i (q - centers[i])|) + polynomial(q)."""

    centers: Array  # (n, d)
    weights: Array  # (n, *out)
    epsilon: Array  # (), (n,) or, for ellipsoids, (n, d, d)
    # The polynomial (terms, *out) in (q - origin) / scale, which does not cancel at map offsets.
    tail: Array
    code: Array  # The status, as a float because jax.grad refuses integer leaves.
    origin: Array | None = None  # (d,)
    scale: Array | None = None  # (d,) or (d, d)
    residue: Array | None = None  # (n, d): what rounding the centres to float32 left over.
    smoothing: Array | None = None  # () or (n,): a record of the fit, with no effect on values.
    kernel: KernelLike = field(default="thin_plate_spline", metadata={"static": True})
    columns: Columns | None = field(default=None, metadata={"static": True})
    digits: Digits | None = None

    @property
    def dimension(self) -> int:
        return self.centers.shape[-1]

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.weights.shape[self.centers.ndim - 1 :]

    @property
    def dtype(self) -> np.dtype:
        return self.weights.dtype

    @property
    def degree(self) -> int:
        """The degree of the polynomial, or -1 for none."""
        return degree_of(self.dimension, self.tail.shape[self.centers.ndim - 2])

    @property
    def status(self) -> Any:
        """How the fit went: a `Status`."""
        return read_status(self.code)

    @property
    def polynomial(self) -> Array:
        """Coefficients (terms, *out) of 1, x, y, x², xy, y², ... in the data's own coordinates."""
        if self.centers.ndim > 2:
            return jax.vmap(lambda model: model.polynomial)(self)
        if self.origin is None and self.scale is None:
            return self.tail
        identity = jnp.eye(self.dimension, dtype=self.centers.dtype)
        linear = stretch(identity, metric_of(self.scale)).T
        origin = jnp.zeros_like(identity[0]) if self.origin is None else self.origin
        return substitute(self.tail, linear, -matmul(linear, origin))

    @property
    def _global_sum(self) -> Self:
        return self

    def _jet(self, queries: Points, order: int, reversible: bool) -> Jet:
        if self.centers.ndim != 2:
            raise ValueError("this is a batch of models; call it through jax.vmap")
        if self.tail.dtype.kind == "c" and self.dtype.kind != "c":
            raise ValueError("this model's polynomial is complex; make its weights complex too")
        if self.residue is None:
            # Rounded as the centres were, a data point still falls exactly on its centre.
            queries = Points(queries.summed())
        metric = metric_of(self.scale)
        centred = stretch(queries.minus(0 if self.origin is None else self.origin), metric)
        tail = polynomial_jet(to_columns(self.tail.astype(self.dtype)), centred, order)
        return add_jets(self._sums(queries, metric, order, reversible), pull_back(tail, metric))

    def _sums(self, queries: Points, metric: Array | None, order: int, reversible: bool) -> Jet:
        kernel, weights = find_kernel(self.kernel), to_columns(self.weights)
        centers = Points(self.centers, self.residue)

        def whole() -> Jet:
            if self.epsilon.ndim == 3:
                matrices = with_metric(self.epsilon, metric)
                return ellipsoid_sums(kernel, queries, centers, matrices, weights, order)
            return kernel_sums(
                kernel, queries, centers, self.epsilon, weights, metric, order, reversible
            )

        if not self._may_skip(queries.rounded.shape[0]):
            return whole()
        bumps = Bumps.of(centers, self.epsilon, metric)
        return near_or_whole(kernel, whole, queries, bumps, weights, order)

    def _may_skip(self, queries: Any) -> bool:
        """Whether a sum at so many queries looks for far centres to leave out."""
        return may_repay(find_kernel(self.kernel), queries, Points(self.centers))

    def _with_epsilon(self, repeat: Callable[[Array], Array]) -> Self:
        """With epsilon, and its low digits, repeated into another shape."""
        digits = self.digits
        if digits is not None and Split(self.epsilon, digits.low[2]).is_paired:
            low: Any = digits.low[2]
            low = (repeat if low.ndim == self.epsilon.ndim else jax.vmap(repeat, -1, -1))(low)
            digits = replace(digits, low=(*digits.low[:2], low, *digits.low[3:]))
        return replace(self, epsilon=repeat(self.epsilon), digits=digits)

    def _in_float32(self, is_far: bool | None = None) -> Self:
        cancels, is_lost = judge_float32(
            self, is_far := lies_far(self.centers) if is_far is None else is_far
        )
        library, tail, origin = library_for(self.code, is_lost), self.tail, self.origin
        code = library.where(
            is_lost, library.maximum(self.code, Status.INACCURATE.value), self.code
        )
        if self.origin is not None:
            # The polynomial moves to an origin that float32 holds exactly.
            origin = Split.of(constant(origin)).high
            shift = stretch(origin.astype(self.origin.dtype) - self.origin, metric_of(self.scale))
            tail = substitute(tail, np.eye(self.dimension, dtype=shift.dtype), shift)
        arrays = self.centers, self.weights, self.epsilon, tail, self.scale
        (centers, weights, epsilon, tail, scale), digits = Digits.apart(arrays, cancels)
        residue = self.residue
        if is_far:
            residue = Split(centers, digits.low[0]).residue if residue is None else residue
        code, smoothing = cast((code, self.smoothing), FLOAT32)
        parts: Any = centers, weights, epsilon, tail, code, origin, scale, residue, smoothing
        return replace(type(self)(*parts), kernel=self.kernel, columns=self.columns, digits=digits)

    def _in_float64(self) -> Self:
        arrays = self.centers, self.weights, self.epsilon, self.tail, self.scale
        parts = with_digits(arrays, self.digits)
        centers, weights, epsilon, tail, scale = join_tree(parts)
        origin, residue = cast((self.origin, self.residue), FLOAT64)
        if residue is not None:
            # It repeats the first low digits, until training moves it.
            centers = centers + (
                residue - (constant(parts[0].residue) if parts[0].is_paired else 0)
            )
        return type(self)(
            centers, weights, epsilon, tail, self.code, origin, scale, kernel=self.kernel
        )

    def _widened(self, queries: Points, order: int) -> Points:
        wide = cast(queries, FLOAT64)
        if self.digits is None or order <= find_kernel(self.kernel).smoothness:
            return wide
        library = library_for(queries.rounded, self.centers)
        keys = [queries.rounded, self.centers]
        if self.residue is not None:
            own = (
                library.zeros_like(queries.rounded) if queries.residue is None else queries.residue
            )
            keys = [
                library.hstack([queries.rounded, own]),
                library.hstack([self.centers, self.residue]),
            ]
        rows = find_equal(*map(constant, keys))
        centers = library.asarray(self._in_float64().centers)[rows]
        residue = 0 if wide.residue is None else wide.residue
        return Points(
            wide.rounded,
            library.where(rows[:, None] >= 0, constant(centers - wide.rounded), residue),
        )

    def __repr__(self) -> str:
        if not hasattr(self.centers, "shape") or not hasattr(self.weights, "shape"):
            return f"Dense(centers={self.centers!r}, weights={self.weights!r}, ...)"
        name = getattr(self.kernel, "__name__", self.kernel)
        return (
            f"Dense({name}, centers={self.centers.shape}, degree={self.degree}, "
            f"output_shape={self.output_shape}, {self.dtype})"
        )
