"""`scipy.interpolate.RBFInterpolator`. Its messages are kept, since ported code may match them."""

from dataclasses import replace
from types import GenericAlias
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._core.arrays.columns import from_columns
from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.arrays.points import Points
from rbfjax._core.arrays.precision import cast, in_precision
from rbfjax._core.kernels.polynomial import count_terms, exponents
from rbfjax._core.kernels.radial import KERNELS
from rbfjax._core.programs.float64 import has_float64, in_float64, inner_dtype
from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.running.placing import on_host
from rbfjax._fitting.precision import precisely
from rbfjax._host.warnings import warn
from rbfjax._solve.setting import Setting
from rbfjax.scipy._neighbors import interpolate_nearby
from rbfjax.scipy._solving import (
    as_double,
    fit_whole,
    like_input,
    problem_of,
    require_dense_room,
    setting_of,
    way_for_smoothing,
    widest_dtype,
)

_SHAPELESS = ("linear", "thin_plate_spline", "cubic", "quintic")
_KERNELS = (*_SHAPELESS, "multiquadric", "inverse_multiquadric", "inverse_quadratic", "gaussian")
_LEAVES = ("y", "smoothing", "epsilon", "_values", "_setting", "_model")
_STATIC = ("neighbors", "kernel", "_degree", "_way")


@jax.tree_util.register_pytree_node_class
class RBFInterpolator:
    """Interpolate values `d` (n, *out) at points `y` (n, dimension), with SciPy's arguments.

    Call it with points (q, dimension) for values (q, *out): a NumPy array for NumPy points, and
    a JAX array for JAX ones. It is a pytree, and can be built or called under `jax.jit`,
    `jax.grad` and `jax.vmap`, where a solve that fails gives NaN.

    >>> plane = RBFInterpolator([[0, 0], [1, 0], [0, 1]], [0.0, 2.0, 3.0])
    >>> print(plane([[0.5, 0.5]]).round(3))
    [2.5]
    """

    def __class_getitem__(cls, item: object) -> GenericAlias:
        return GenericAlias(cls, item)

    def __init__(
        self,
        y: ArrayLike,
        d: ArrayLike,
        neighbors: float | None = None,
        smoothing: ArrayLike = 0.0,
        kernel: str = "thin_plate_spline",
        epsilon: ArrayLike | None = None,
        degree: int | None = None,
    ) -> None:
        self.y = as_double("y", y)
        if self.y.ndim != 2:
            raise ValueError("`y` must be a 2-dimensional array.")
        count, dimension = self.y.shape
        self._values = as_double("d", d, allow_complex=True)
        if self._values.shape[:1] != (count,):
            raise ValueError(f"Expected the first axis of `d` to have length {count}.")
        self.smoothing = as_double("smoothing", smoothing)
        if self.smoothing.shape not in ((), (count,)):
            raise ValueError(f"Expected `smoothing` to be a scalar or have shape ({count},).")
        self.smoothing = self.smoothing + np.zeros(count, self.smoothing.dtype)
        self.kernel = kernel.lower()
        if self.kernel not in _KERNELS:
            raise ValueError(f"`kernel` must be one of {set(_KERNELS)}.")
        self.epsilon = _epsilon(epsilon, self.kernel)
        self._degree = _degree(degree, self.kernel)
        self.neighbors = None if neighbors is None else int(min(neighbors, count))

        used = count if self.neighbors is None else self.neighbors
        terms = count_terms(dimension, self._degree)
        if used < max(terms, 1):
            raise ValueError(
                f"At least {max(terms, 1)} data points are required when `degree` is "
                f"{self._degree} and the number of dimensions is {dimension}."
            )
        require_dense_room(used, "pass a small neighbors=, or use rbfjax.fit, which fits locally")
        self._way = way_for_smoothing(self.smoothing)
        problem = problem_of(self.y, self._values, self.smoothing, self.kernel, self._degree)
        # It keeps the digits of map coordinates, which jit would take from `y`.
        self._setting = setting_of(problem, self.epsilon, problem.dtype)
        self._model = self._tree = None
        if used == count:
            self._model = precisely(fit_whole, problem, self.epsilon)
        elif not is_traced(self.y):
            from scipy.spatial import KDTree

            self._tree = KDTree(self.y)

    def __call__(self, x: ArrayLike) -> np.ndarray | Array:
        points, dimension = as_double("x", x), self.y.shape[1]
        if points.ndim != 2:
            raise ValueError("`x` must be a 2-dimensional array.")
        if points.shape[1] != dimension:
            raise ValueError(f"Expected the second axis of `x` to have length {dimension}.")
        if self._model is not None:
            return like_input(self._model(points), x)
        if not len(points):
            return like_input(in_precision(self._values[:0], widest_dtype()), x)

        dtype = widest_dtype()

        def nearby(setting: Setting, values: EitherArray, points: EitherArray) -> EitherArray:
            assert self.neighbors is not None
            setting, values = cast((setting, values), inner_dtype(dtype))
            if not is_traced(self.y) and has_float64():
                setting = replace(setting, points=Points(np.asarray(self.y, float)))
            found = interpolate_nearby(
                setting, values, self._tree, self.neighbors, self._way, points
            )
            return found.astype(dtype)

        columns = in_float64(nearby, *on_host((self._setting, self._values)), points)
        return like_input(from_columns(columns, self.d_shape, jnp.iscomplexobj(self._values)), x)

    @property
    def d(self) -> np.ndarray | Array:
        """The values as real columns, each imaginary part beside its real one."""
        return self._values.reshape(len(self.y), -1).copy().view(self._values.real.dtype)

    @property
    def d_shape(self) -> tuple[int, ...]:
        return self._values.shape[1:]

    @property
    def d_dtype(self) -> type[np.inexact]:
        return self._values.dtype.type

    @property
    def powers(self) -> np.ndarray:
        """The exponents (terms, dimension) of the polynomial's terms."""
        return exponents(self.y.shape[1], self._degree)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        leaves, static = (tuple(getattr(self, n) for n in names) for names in (_LEAVES, _STATIC))
        return leaves, static

    @classmethod
    def tree_unflatten(cls, static: tuple, leaves: tuple) -> Self:
        rebuilt = object.__new__(cls)
        vars(rebuilt).update(zip(_LEAVES + _STATIC, (*leaves, *static), strict=True), _tree=None)
        return rebuilt


def _epsilon(epsilon: EitherArray, kernel: str) -> Array | float:
    if epsilon is None and kernel not in _SHAPELESS:
        raise ValueError(
            f"`epsilon` must be specified if `kernel` is not one of {set(_SHAPELESS)}."
        )
    if is_traced(epsilon):
        return as_double("epsilon", epsilon).reshape(())
    return 1.0 if epsilon is None else float(epsilon)


def _degree(given: int | None, kernel: str) -> int:
    if given is None:
        return KERNELS[kernel].default_degree
    degree, least = int(given), KERNELS[kernel].default_degree
    if degree < -1:
        raise ValueError("`degree` must be at least -1.")
    if -1 < degree < least:
        warn(
            f"`degree` should not be below {least} except -1 when `kernel` is '{kernel}'. "
            "The interpolant may not be uniquely solvable, and smoothing may not smooth it."
        )
    return degree
