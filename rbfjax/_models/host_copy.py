"""A dense model's numbers on the host, where a small call is over before a program starts."""

import math
from functools import cached_property

import numpy as np

from rbfjax._kernels.numpy_sums import numpy_sums
from rbfjax._kernels.polynomial import polynomial_jet
from rbfjax._kernels.radial import KERNELS, KernelLike
from rbfjax._numerics.columns import from_columns, to_columns
from rbfjax._numerics.jets import pull_back
from rbfjax._numerics.points import Points, metric_of, stretch

MOST_HOST_POINTS = 512
# A step is about a nanosecond, so this is a hundredth of the time that compiling takes.
_MOST_STEPS = 3e6


class HostCopy:
    """Made of a `Dense`'s fields in NumPy. It works in float64, whatever their precision."""

    LEAVES = ("centers", "weights", "epsilon", "tail", "origin", "scale", "residue")

    def __init__(
        self,
        kernel: KernelLike,
        centers: np.ndarray,
        weights: np.ndarray,
        epsilon: np.ndarray,
        tail: np.ndarray,
        origin: np.ndarray | None,
        scale: np.ndarray | None,
        residue: np.ndarray | None,
    ) -> None:
        self.count, self.dimension = centers.shape
        self.dtype = centers.dtype
        self._kernel = KERNELS[kernel] if isinstance(kernel, str) else None
        self._centers = Points(centers, residue).joined()
        self._epsilon = epsilon.astype(float) if epsilon.ndim else float(epsilon)
        self._weights, self._tail = to_columns(weights), to_columns(tail)
        self._origin, self._metric = 0.0 if origin is None else origin, metric_of(scale)
        self._shape, self._is_complex = weights.shape[1:], weights.dtype.kind == "c"
        # Rounded as the centres were, a data point still falls exactly on its centre.
        self._rounds = residue is None and centers.dtype != float
        is_plain = scale is None and not epsilon.ndim and not self._is_complex
        has_lone_way = is_plain and len(tail) <= self.dimension + 1 and self.suits(1, 0)
        self.lone_shapes = ((self.dimension,), (1, self.dimension)) if has_lone_way else ()

    @cached_property
    def _lone_terms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What squared offsets are multiplied by, and the polynomial's constant and slopes."""
        terms = np.zeros((self.dimension + 1, self._tail.shape[1]))
        terms[: len(self._tail)] = self._tail
        return np.full(self.dimension, self._epsilon**2), terms[0], terms[1:]

    def suits(self, queries: int, order: int) -> bool:
        if self._kernel is None or (order and len(self._tail) > self.dimension + 1):
            return False
        entries = order and math.comb(self.dimension + order, order) - 1
        per_pair = 8 + (self.dimension + self._weights.shape[1]) / 8 + 2 * entries
        most = _MOST_STEPS if self.count <= MOST_HOST_POINTS else _MOST_STEPS / 16
        return 0 < queries * self.count * per_pair <= most

    @np.errstate(all="ignore")
    def lone_value(self, point: np.ndarray) -> np.ndarray:
        """At one float64 point. An optimiser asks for little else, and feels every step."""
        assert self._kernel is not None
        query = (point.astype(self.dtype).astype(float) if self._rounds else point).ravel()
        rates, constant, slopes = self._lone_terms
        offsets = self._centers - query
        offsets *= offsets
        value = self._kernel.profiles[0](offsets.dot(rates)).dot(self._weights)
        value += constant + (query - self._origin).dot(slopes)
        return np.asarray(value, self.dtype).reshape(point.shape[:-1] + self._shape)

    @np.errstate(all="ignore")
    def derivative(self, points: np.ndarray, order: int) -> np.ndarray:
        assert self._kernel is not None
        if order == 0 and points.shape in self.lone_shapes:
            return self.lone_value(np.asarray(points, float))
        queries = points.astype(self.dtype) if self._rounds else points
        queries, metric = np.asarray(queries, float).reshape(-1, self.dimension), self._metric
        sums = numpy_sums(
            self._kernel, queries, self._centers, self._epsilon, self._weights, metric, order
        )
        tail = polynomial_jet(self._tail, stretch(queries - self._origin, metric), order)
        sums += pull_back(tail, metric)[order]
        values = np.asarray(sums, self.dtype)
        values = from_columns(values, self._shape, True) if self._is_complex else values
        return values.reshape(points.shape[:-1] + self._shape + (self.dimension,) * order)
