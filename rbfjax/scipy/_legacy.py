"""`scipy.interpolate.Rbf`. Its messages are kept, since ported code may match them."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._choosing.widths import box_width
from rbfjax._core.arrays.columns import from_columns, to_columns
from rbfjax._core.arrays.library import EitherArray, library_for, matmul
from rbfjax._core.arrays.precision import in_precision
from rbfjax._core.kernels.radial import KERNELS
from rbfjax._core.programs.blocks import CPU_BLOCK, map_blocks
from rbfjax._core.programs.float64 import in_float64
from rbfjax._core.programs.tracing import is_traced
from rbfjax._core.systems.bordered import factorized
from rbfjax._eager.running.placing import on_host
from rbfjax._fitting.weights import from_weights
from rbfjax._inputs.problem import Problem
from rbfjax._models.status import Status
from rbfjax._models.sums.dense import Dense
from rbfjax._solve.setting import tolerance
from rbfjax.scipy._norms import EUCLIDEAN, distances, distances_within
from rbfjax.scipy._solving import (
    SINGULAR,
    as_double,
    checked,
    fit_whole,
    like_input,
    problem_of,
    require_dense_room,
    widest_dtype,
)

# Each function is one of our kernels times a sign.
_FUNCTIONS = {
    "cubic": ("cubic", 1),
    "gaussian": ("gaussian", 1),
    "inverse_multiquadric": ("inverse_multiquadric", 1),
    "linear": ("linear", -1),
    "multiquadric": ("multiquadric", -1),
    "quintic": ("quintic", -1),
    "thin_plate": ("thin_plate_spline", 1),
}
_SPELLINGS = {
    "inverse": "inverse_multiquadric",
    "inverse multiquadric": "inverse_multiquadric",
    "thin-plate": "thin_plate",
}


class Rbf:
    """`Rbf(x, y, ..., d, function=, epsilon=, smooth=, norm=, mode=)`, as in SciPy's legacy class.

    Here `epsilon` is a width, there is no polynomial, and `smooth` is taken from the diagonal.
    Call it with one array an axis, all of one shape. Under `jax.jit`, `jax.grad` and `jax.vmap`,
    a callable `function` or `norm` must be written with `jax.numpy`.

    >>> print(f"{Rbf([0, 1, 2], [0.0, 2.0, 6.0], function='linear')(1.5):.2f}")
    4.00
    """

    def __init__(self, *args: ArrayLike, **kwargs: Any) -> None:
        if len(args) < 2:
            raise ValueError("Rbf takes an array for each coordinate, and then the values.")
        self.mode = kwargs.pop("mode", "1-D")
        if self.mode not in ("1-D", "N-D"):
            raise ValueError("Mode has to be 1-D or N-D.")
        values = as_double("the values", args[-1], allow_complex=True)
        self.di = values.ravel() if self.mode == "1-D" else values
        axes = [as_double("a coordinate", axis).ravel() for axis in args[:-1]]
        if any(axis.shape != self.di.shape[:1] for axis in axes):
            raise ValueError("All arrays must be equal length.")
        self.xi = _stack(axes)
        self.N = len(self.di)
        self.norm = kwargs.pop("norm", "euclidean")
        self.smooth = kwargs.pop("smooth", 0.0)
        self.function = _spelled(kwargs.pop("function", "multiquadric"))
        self.epsilon = kwargs.pop("epsilon", None)
        if any(
            not is_traced(array) and not np.isfinite(array).all() for array in (self.xi, values)
        ):
            raise ValueError("array must not contain infs or NaNs")
        if self.epsilon is None:
            if not is_traced(self.xi) and not (self.N and np.ptp(self.xi, axis=1).any()):
                raise ValueError("The points have no extent to take `epsilon` from; give it.")
            self.epsilon = box_width(self.xi.T)
        # What is left is for the user's own function to read.
        for name, value in kwargs.items():
            setattr(self, name, value)

        require_dense_room(self.N, "use rbfjax.fit, which fits locally")
        self.nodes = like_input(self._solve(), *args)

    @property
    def A(self) -> np.ndarray | Array:
        """The matrix of the system, (N, N)."""
        return like_input(self._function(distances_within(self.norm, self.xi.T))) - (
            np.eye(self.N) * self.smooth
        )

    def __call__(self, *args: ArrayLike) -> np.ndarray | Array:
        axes = [as_double("a coordinate", axis) for axis in args]
        if len(axes) != len(self.xi):
            raise ValueError(f"Expected {len(self.xi)} arrays of coordinates, not {len(axes)}.")
        if any(axis.shape != axes[0].shape for axis in axes):
            raise ValueError("Array lengths must be equal")
        points = _stack([axis.ravel() for axis in axes]).T
        values = self._model()(points) if self._is_built_in() else self._sum(points)
        columns = self.di.shape[1:] if self.di.shape[1:] != (1,) else ()
        return like_input(values, *args).reshape(axes[0].shape + columns)

    def _is_built_in(self) -> bool:
        """Whether this is one of our own kernels, which are tuned and have exact derivatives."""
        is_euclidean = isinstance(self.norm, str) and self.norm.lower() in EUCLIDEAN
        return is_euclidean and isinstance(self.function, str) and not np.ndim(self.epsilon)

    def _kernel(self) -> tuple[str, int, EitherArray]:
        """Our kernel's name, its sign and its inverse width."""
        name, sign = _FUNCTIONS[str(self.function)]
        has_shape = KERNELS[name].reach is not None
        return name, sign, 1 / as_double("epsilon", self.epsilon) if has_shape else np.ones(())

    def _function(self, r: EitherArray) -> EitherArray:
        if isinstance(self.function, str):
            name, sign, epsilon = self._kernel()
            return sign * KERNELS[name](jnp.asarray(epsilon * r) ** 2)
        result = self.function(*(self, r)[-_count_arguments(self.function) :])
        if np.shape(result) != r.shape:
            raise ValueError("Callable must take array and return array of the same shape")
        return result

    def _solve(self) -> EitherArray:
        if not self._is_built_in():
            matrix = as_double("the matrix", self.A).astype(widest_dtype())
            return checked(*_solve_matrix(matrix, in_precision(self.di, widest_dtype())))
        name, sign, epsilon = self._kernel()
        smoothing = -sign * as_double("smooth", self.smooth)
        problem = problem_of(self.xi.T, self.di, smoothing, name, degree=-1)

        def nodes(problem: Problem, epsilon: EitherArray) -> EitherArray:
            weights = sign * on_host(fit_whole(problem, epsilon).weights)
            return in_precision(weights, problem.dtype) if is_traced(weights) else weights

        return in_float64(nodes, problem, epsilon)

    def _model(self) -> Dense:
        name, sign, epsilon = self._kernel()
        return from_weights(self.xi.T, sign * self.nodes, name, abs(epsilon))

    def _sum(self, points: EitherArray) -> Array:
        nodes = in_precision(self.nodes, widest_dtype())

        def of_block(block: EitherArray) -> Array:
            basis = self._function(distances(self.norm, block, self.xi.T))
            return matmul(jnp.asarray(basis).astype(nodes.dtype), nodes)

        if is_traced(points):
            return map_blocks(of_block, points, self.xi.size)
        # A plain loop hands the user's functions NumPy arrays, as they may need.
        blocks = np.array_split(points, 1 + len(points) * self.N // (64 * CPU_BLOCK))
        return jnp.concatenate([of_block(block) for block in blocks])


def _stack(axes: list[EitherArray]) -> EitherArray:
    return library_for(*axes).stack(axes)


def _spelled(function: str | Callable[..., Array]) -> str | Callable[..., Array]:
    if callable(function):
        return function
    name = _SPELLINGS.get(str(function).lower(), str(function).lower())
    if name not in _FUNCTIONS:
        raise ValueError(f"function must be a callable or one of {', '.join(_FUNCTIONS)}")
    return name


def _count_arguments(function: Callable[..., Array]) -> int:
    """1 for f(r), and 2 for f(self, r)."""
    if isinstance(function, np.ufunc):
        count = function.nin
    else:
        parameters = inspect.signature(function).parameters.values()
        count = sum(p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters)
    if count not in (1, 2):
        raise ValueError("Function argument must take 1 or 2 arguments.")
    return count


@jax.jit
def _solve_matrix(matrix: Array, values: Array) -> tuple[Array, Array]:
    system, columns = factorized(matrix, matrix[:, :0], "lu"), to_columns(values)
    weights, coefficients = system.solve(columns)
    is_accurate = abs(system.misfit(columns, weights, coefficients)) <= tolerance(columns, -1)[None]
    code = jnp.where(is_accurate.all(), Status.OK.value, Status.INACCURATE.value)
    code = jnp.where(jnp.isfinite(weights).all(), code, SINGULAR.value).astype(matrix.dtype)
    return from_columns(weights, values.shape[1:], jnp.iscomplexobj(values)), code
