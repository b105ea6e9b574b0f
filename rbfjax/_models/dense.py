"""The model that sums over all its centres."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._kernels.polynomial import count_terms, degree_of, polynomial_jet, substitute
from rbfjax._kernels.radial import KernelLike, find_kernel
from rbfjax._kernels.sums import kernel_sums
from rbfjax._models.far_field import is_near
from rbfjax._models.held import is_held, on_host, peek, placed_on_first_use
from rbfjax._models.host_copy import HostCopy
from rbfjax._models.model import Model
from rbfjax._models.status import read_status
from rbfjax._numerics.arrays import (
    FLOAT64,
    as_array,
    as_points,
    has_x64,
    in_precision,
    require_finite,
    working_dtype,
)
from rbfjax._numerics.columns import to_columns
from rbfjax._numerics.jets import Jet, add_jets, pull_back
from rbfjax._numerics.labels import Columns, columns_of, require_same_rows
from rbfjax._numerics.options import check_epsilon
from rbfjax._numerics.placing import is_on_cpu, is_unplaced, to_device, unwrapped
from rbfjax._numerics.points import Points, matmul, metric_of, place, stretch
from rbfjax._numerics.rows import pad_rows, size_class

# Up to here, the time of a call is not worth a finer size class.
_MOST_SLIGHT_PAIRS = 2**21


@jax.tree_util.register_dataclass
@placed_on_first_use
@dataclass(frozen=True, eq=False, repr=False)
class Dense(Model):
    """f(q) = sum_i weights[i] phi(epsilon_i |q - centers[i]|) + polynomial(q)."""

    centers: Array  # (n, d)
    weights: Array  # (n, *out)
    epsilon: Array  # () or (n,)
    # The polynomial (terms, *out) in (q - origin) / scale, which does not cancel at map offsets.
    tail: Array
    code: Array  # The status, as a float because jax.grad refuses integer leaves.
    origin: Array | None = None  # (d,)
    scale: Array | None = None  # (d,) or (d, d)
    residue: Array | None = None  # (n, d): what rounding the centres to float32 left over.
    smoothing: Array | None = None  # () or (n,): a record of the fit, with no effect on values.
    kernel: KernelLike = field(default="thin_plate_spline", metadata={"static": True})

    @property
    def dimension(self) -> int:
        return peek(self, "centers").shape[-1]

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.weights.shape[self.centers.ndim - 1 :]

    @property
    def dtype(self) -> np.dtype:
        return peek(self, "weights").dtype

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
            queries = Points(queries.rounded)
        metric = metric_of(self.scale)
        centers = Points(self.centers, self.residue)
        weights = to_columns(self.weights)
        kernel = find_kernel(self.kernel)
        sums = kernel_sums(
            kernel, queries, centers, self.epsilon, weights, metric, order, reversible
        )
        centred = stretch(queries.minus(0 if self.origin is None else self.origin), metric)
        tail = polynomial_jet(to_columns(self.tail.astype(self.dtype)), centred, order)
        return add_jets(sums, pull_back(tail, metric))

    def __call__(self, points: ArrayLike) -> Array:
        # One plain point near the data needs none of the checks, which cost more than its sum.
        copy = self.__dict__.get("_copy")
        if copy and type(points) is np.ndarray and points.shape in copy.lone_shapes:
            is_plain = points.dtype == FLOAT64 and is_near(self, points)
            if is_plain and is_on_cpu() and self._host_copy():
                return to_device(copy.lone_value(points))
        return super().__call__(points)

    def _derivative(self, points: Any, order: int) -> Array:
        """No new number of centres compiles: little work stays on the host, and more is padded."""
        size = getattr(unwrapped(points), "size", None)
        if size is None or (copy := self._host_copy()) is None:
            return super()._derivative(points, order)
        queries = size // copy.dimension
        if copy.suits(queries, order) and is_on_cpu() and is_unplaced(points):
            return to_device(copy.derivative(np.asarray(points), order))
        count = size_class(copy.count, least=128)
        if queries * count > _MOST_SLIGHT_PAIRS:
            count = size_class(copy.count, 8 if queries * count < 16 * _MOST_SLIGHT_PAIRS else 32)
        return Model._derivative(self._padded(count), points, order)

    def _host_copy(self) -> HostCopy | None:
        """None for a model that is traced, batched, placed on a device or of mixed precision."""
        copy = self.__dict__.get("_copy")
        if copy is None:
            if not is_held(self) and not self._is_plain():
                return None
            leaves = {name: on_host(self, name) for name in HostCopy.LEAVES}
            copy = self.__dict__["_copy"] = HostCopy(self.kernel, **leaves)
        return copy if copy.dtype.itemsize == 4 or has_x64() else None

    def _is_plain(self) -> bool:
        leaves = jax.tree.leaves(self)
        if not all(isinstance(leaf, jax.Array) and is_unplaced(leaf) for leaf in leaves):
            return False
        is_alike = len({leaf.dtype.char.lower() for leaf in leaves}) == 1
        is_single = self.centers.ndim == 2 and len(self.centers) > 0
        return is_single and is_alike and self.tail.dtype == self.dtype

    def _padded(self, count: int) -> Self:
        """The same function as a sum over `count` centres, with no record of its fit."""
        padded = self.__dict__.get("_twin")
        if padded is None or len(padded.centers) != count:
            rows = {"centers": self.centers, "residue": self.residue}
            rows = pad_rows(rows | ({"epsilon": self.epsilon} if self.epsilon.ndim else {}), count)
            rows["weights"] = pad_rows(self.weights, count, "constant")
            rows = jax.tree.map(lambda leaf: to_device(np.asarray(leaf)), rows)
            padded = self.__dict__["_twin"] = replace(self, smoothing=None, **rows)
        return padded

    def _labelled(self, columns: Columns) -> "LabelledDense":
        parts = {part.name: getattr(self, part.name) for part in fields(Dense)}
        return LabelledDense(**parts, columns=columns)

    def _placed(self) -> Self:
        dtype = working_dtype(self.centers)
        if dtype == self.centers.dtype:
            return super()._placed()
        centers, model = place(self.centers, dtype), self
        if self.origin is not None:
            origin = self.origin.astype(dtype)
            metric = None if self.scale is None else metric_of(jnp.asarray(self.scale))
            shift = stretch(jnp.asarray(origin - self.origin), metric)
            tail = substitute(jnp.asarray(self.tail), jnp.eye(self.dimension), shift)
            model = replace(model, origin=origin, tail=tail)
        return Model._placed(replace(model, centers=centers.rounded, residue=centers.residue))  # type: ignore[return-value]

    def __repr__(self) -> str:
        if not hasattr(self.centers, "shape") or not hasattr(self.weights, "shape"):
            return f"Dense(centers={self.centers!r}, weights={self.weights!r}, ...)"
        name = getattr(self.kernel, "__name__", self.kernel)
        return (
            f"Dense({name}, centers={self.centers.shape}, degree={self.degree}, "
            f"output_shape={self.output_shape}, {self.dtype})"
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class LabelledDense(Dense):
    """A class of its own, since JAX crashes on a pickled tree whose class has gained a field."""

    columns: Columns | None = field(default=None, metadata={"static": True})


def from_weights(
    centers: ArrayLike,
    weights: ArrayLike,
    kernel: KernelLike = "thin_plate_spline",
    epsilon: ArrayLike = 1.0,
    polynomial: ArrayLike | None = None,
) -> Dense:
    """The model with these centres (n, d), weights (n, *out) and inverse widths, () or (n,).

    `polynomial` holds the coefficients (terms, *out) of 1, x, y, x², xy, y², ... up to some degree.

    >>> model = from_weights([[0.0, 0.0]], [2.0], kernel="gaussian", polynomial=[1.0])
    >>> print(model([0.0, 0.0]))
    3.0
    """
    find_kernel(kernel)
    require_same_rows({"centers": centers, "weights": weights, "epsilon": epsilon})
    points = as_points("centers", centers)
    count, dimension = points.shape
    values = as_array("weights", weights, allow_complex=True)
    if values.shape[:1] != (count,):
        raise ValueError(f"weights must have shape ({count}, ...) like centers, not {values.shape}")
    tail: Any = np.zeros((0, *values.shape[1:]), values.dtype)
    if polynomial is not None:
        tail = as_array("polynomial", polynomial, allow_complex=True)
        tail = tail[None] if tail.shape == () else tail
        _check_polynomial(tail.shape, dimension, values.shape[1:])
    for name, array in (("centers", points), ("weights", values), ("polynomial", tail)):
        require_finite(name, array)

    dtype = working_dtype(points, values)
    value_dtype = np.result_type(in_precision(values, dtype).dtype, in_precision(tail, dtype).dtype)
    placed = place(points, dtype)
    model = Dense(
        centers=placed.rounded,
        weights=values.astype(value_dtype),
        epsilon=check_epsilon(epsilon, count).astype(dtype),
        tail=tail.astype(value_dtype),
        code=jnp.zeros((), dtype),
        residue=placed.residue,
        kernel=kernel,
    )
    model = jax.tree.map(jnp.asarray, model)
    return model if (columns := columns_of(centers)) is None else model._labelled(columns)


def _check_polynomial(
    shape: tuple[int, ...], dimension: int, output_shape: tuple[int, ...]
) -> None:
    if shape[1:] != output_shape or shape[0] != count_terms(
        dimension, degree_of(dimension, shape[0])
    ):
        counts = ", ".join(str(count_terms(dimension, degree)) for degree in range(3))
        raise ValueError(
            f"polynomial has shape {shape}; it needs every term up to some degree "
            f"({counts}, ... rows in {dimension} dimensions), each of shape {output_shape}"
        )
