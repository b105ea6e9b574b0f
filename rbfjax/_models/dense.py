"""The model that sums over all its centres."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rbfjax._kernels.numpy_sums import numpy_sums
from rbfjax._kernels.polynomial import count_terms, degree_of, polynomial_jet, substitute
from rbfjax._kernels.radial import KernelLike, find_kernel
from rbfjax._kernels.sums import kernel_sums
from rbfjax._models.model import Model
from rbfjax._models.status import read_status
from rbfjax._numerics.arrays import as_array, as_points, in_precision, require_finite, working_dtype
from rbfjax._numerics.columns import from_columns, to_columns
from rbfjax._numerics.jets import Jet, add_jets, pull_back
from rbfjax._numerics.options import check_epsilon
from rbfjax._numerics.placing import is_eager_on_cpu, is_unplaced, size_within, to_device
from rbfjax._numerics.points import Points, matmul, metric_of, place, stretch
from rbfjax._numerics.rows import pad_rows, size_class

MOST_HOST_POINTS = 512
# A step is about a nanosecond, so this is a hundredth of the time that compiling takes.
_MOST_HOST_STEPS = 3e6
# Up to here, the time of a call is not worth a finer size class.
_MOST_SLIGHT_PAIRS = 2**21


@jax.tree_util.register_dataclass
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

    def _jet(self, queries: Points, order: int, reversible: bool) -> Jet:
        if self.centers.ndim != 2:
            raise ValueError("this is a batch of models; call it through jax.vmap")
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
        return add_jets(sums, self._tail_jet(queries, metric, order))

    def _tail_jet(self, queries: Points, metric: Array | None, order: int) -> Jet:
        centred = stretch(queries.minus(0 if self.origin is None else self.origin), metric)
        return pull_back(polynomial_jet(to_columns(self.tail), centred, order), metric)

    def _derivative(self, points: Any, order: int) -> Array:
        """No new number of centres compiles: little work stays on the host, and more is padded."""
        size = size_within(points)
        if size is None or (seen := self._seen) is None:
            return super()._derivative(points, order)
        count, dimension = seen.centers.shape
        pairs = size // dimension * count
        if seen._suits_host(pairs, order) and is_eager_on_cpu() and is_unplaced(points):
            return to_device(seen._host_derivative(np.asarray(points), order))
        is_slight = pairs * size_class(count, least=128) <= _MOST_SLIGHT_PAIRS * count
        padded = size_class(count, least=128) if is_slight else size_class(count, 8)
        return Model._derivative(self._padded(padded), points, order)

    def _suits_host(self, pairs: int, order: int) -> bool:
        count, dimension = self.centers.shape
        entries = math.comb(dimension + order, order) - 1
        steps = pairs * (8 + (dimension + self.weights.size / count) / 8 + 2 * entries)
        most = _MOST_HOST_STEPS if count <= MOST_HOST_POINTS else _MOST_HOST_STEPS / 16
        has_formulas = isinstance(self.kernel, str) and (order == 0 or self.degree <= 1)
        return 0 < steps <= most and has_formulas

    def _host_derivative(self, points: np.ndarray, order: int) -> np.ndarray:
        """For a model with NumPy leaves; in float64, whatever their precision."""
        dtype, dimension = self.centers.dtype, points.shape[-1]
        with np.errstate(all="ignore"):
            if self.residue is None:
                points = points.astype(dtype, copy=False)
            queries = points.reshape(-1, dimension).astype(float, copy=False)
            centers, metric = Points(self.centers, self.residue).joined(), metric_of(self.scale)
            weights, kernel = to_columns(self.weights), find_kernel(self.kernel)
            epsilon = self.epsilon.astype(float, copy=False)
            sums = numpy_sums(kernel, queries, centers, epsilon, weights, metric, order)
            columns = sums[order] + self._tail_jet(Points(queries), metric, order)[order]
            columns = columns.astype(dtype, copy=False)
        shaped = from_columns(columns, self.weights.shape[1:], self.weights.dtype.kind == "c")
        return shaped.reshape(points.shape[:-1] + shaped.shape[1:])

    @property
    def _seen(self) -> Self | None:
        """This model with NumPy leaves, unless it is traced, batched, placed or mixed."""
        seen = self.__dict__.get("_with_numpy")
        if seen is None:
            leaves = jax.tree.leaves(self)
            is_plain = all(isinstance(leaf, jax.Array) and is_unplaced(leaf) for leaf in leaves)
            if not is_plain or self.centers.ndim != 2 or not len(self.centers):
                return None
            if any(np.finfo(leaf.dtype).dtype != self.centers.dtype for leaf in leaves):
                return None
            seen = self.__dict__["_with_numpy"] = jax.tree.map(np.array, self)
        return seen if jax.config.jax_enable_x64 or seen.centers.itemsize == 4 else None

    @property
    def _is_known_good(self) -> bool:
        """Whether the host holds a status of OK, which spares asking the device."""
        seen = self.__dict__.get("_with_numpy")
        return seen is not None and not seen.code

    def _from_host(self) -> Self:
        """This model, whose leaves are NumPy's and nobody else's, with JAX's in their place."""
        model = object.__new__(type(self))
        for name, leaf in self.__dict__.items():
            model.__dict__[name] = to_device(leaf) if isinstance(leaf, np.ndarray) else leaf
        model.__dict__["_with_numpy"] = self
        return model

    def _padded(self, count: int) -> Self:
        """The same function as a sum over `count` centres, with no record of its fit."""
        padded = self.__dict__.get("_with_padding")
        if padded is None or len(padded.centers) != count:
            seen = self.__dict__["_with_numpy"]
            centers, residue = pad_rows((seen.centers, seen.residue), count)
            weights = pad_rows(seen.weights, count, "constant")
            epsilon = pad_rows(seen.epsilon, count) if seen.epsilon.ndim else seen.epsilon
            changes = {"centers": centers, "residue": residue, "weights": weights}
            padded = replace(seen, epsilon=epsilon, smoothing=None, **changes)
            with jax.core.eval_context():
                padded = self.__dict__["_with_padding"] = padded._from_host()
        return padded

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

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
    return jax.tree.map(jnp.asarray, model)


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
