"""What every model is, and how one is called."""

from copy import deepcopy
from functools import singledispatch
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._core.arrays.columns import from_columns
from rbfjax._core.arrays.jets import Jet
from rbfjax._core.arrays.points import Points
from rbfjax._core.arrays.precision import FLOAT32, FLOAT64, cast
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._core.programs.sharding import Layout
from rbfjax._inputs.labels import Columns
from rbfjax._models.autodiff import differentiable_jet
from rbfjax._models.digits import Digits
from rbfjax._models.pickling import restore, take_apart


class Model:
    """A smooth function of position: an immutable pytree, called like a function.

    `model(points)` takes points (..., d) in the data's own coordinates to values (..., *out).
    """

    columns: Columns | None = None
    """The names of a point's coordinates, if the table that was fitted had any."""

    digits: Digits | None = None

    @property
    def dimension(self) -> int:
        """The number of coordinates of a point."""
        raise NotImplementedError

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of the value at one point."""
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the values."""
        raise NotImplementedError

    @property
    def _global_sum(self) -> Any:
        """The sum of kernels that gives the values far from the data, if there is one."""
        return None

    def _jet(self, queries: Points, order: int, reversible: bool) -> Jet:
        """Real columns of values and derivatives, to `order` (2 at most), at queries (n, d).

        This is all that a kind of model has to compute. JAX differentiates the result only if
        `reversible` is set, so a faster way that reverse mode cannot follow may serve otherwise.
        """
        raise NotImplementedError

    @property
    def _cancels(self) -> bool | Array:
        """Whether a float32 model must be summed in float64."""
        if self.digits is None:
            return False
        return True if self.digits.cancels is None else self.digits.cancels > 0

    def _cancels_at(self, order: int) -> bool | Array:
        """The same for a jet of this order, since a derivative may cancel where values do not."""
        return self._cancels

    def _in_float32(self, is_far: bool | None = None) -> Self:
        """This model in float32, with any digits that it needs. NumPy leaves stay NumPy's.

        `is_far` says whether its points need a residue; by default they are looked at.
        """
        return cast(self, FLOAT32)

    def _in_float64(self) -> Self:
        """The inverse of `_in_float32`, for use within `in_float64`."""
        return cast(self, FLOAT64)

    def _jet_in_float64(self, queries: Points, order: int, reversible: bool) -> Jet:
        return self._in_float64()._jet(self._widened(queries, order), order, reversible)

    def _widened(self, queries: Points, order: int) -> Points:
        """Float32 queries in float64, where one that is a centre, rounded, is that centre again.

        A hair away from it, a derivative that the kernel lacks there would be far from its limit.
        """
        return cast(queries, FLOAT64)

    def __reduce__(self) -> tuple[object, tuple[object, ...]]:
        return restore, (take_apart(self),)

    def __copy__(self) -> Self:
        return jax.tree.map(lambda leaf: leaf, self)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return jax.tree.map(lambda leaf: deepcopy(leaf, memo), self)

    def __call__(self, points: ArrayLike) -> Array:
        return evaluate(self, points)


def evaluate(model: Model, points: ArrayLike) -> Array:
    """Values (..., *out) of the model at points (..., d), given in the data's units.

    In one dimension the last axis may be left out. A point with a NaN in it gives NaN.

    >>> import rbfjax
    >>> model = rbfjax.fit([0.0, 1.0, 2.0], [0.0, 2.0, 4.0])
    >>> print(f"{rbfjax.evaluate(model, [0.5]):.2f}")
    1.00
    """
    return derivative(model, points, 0)


def gradient(model: Model, points: ArrayLike) -> Array:
    """Gradients (..., *out, d) at points (..., d), in value units per coordinate unit.

    >>> import rbfjax
    >>> plane = rbfjax.fit([[0, 0], [1, 0], [0, 1]], [0.0, 2.0, 3.0])
    >>> print("{:.3f} {:.3f}".format(*rbfjax.gradient(plane, [0.2, 0.2])))
    2.000 3.000
    """
    return derivative(model, points, 1)


def hessian(model: Model, points: ArrayLike) -> Array:
    """Second derivatives (..., *out, d, d) at points (..., d).

    >>> import rbfjax
    >>> bump = rbfjax.from_weights([0.0], [1.0], kernel="gaussian")
    >>> print(rbfjax.hessian(bump, [0.0]))
    [[-2.]]
    """
    return derivative(model, points, 2)


@singledispatch
def derivative(model: Model, points: ArrayLike, order: int) -> Array:
    """One derivative at the user's points. The layers above say how each kind of model is run."""
    raise ValueError(f"model must come from rbfjax, not be a {type(model).__name__}")


@tuned_jit("order", "layout")
def compiled_derivative(model: Model, queries: Points, order: int, layout: Layout | None) -> Array:
    """The way to call any model, under any transformation."""
    batch = queries.rounded.shape[:-1]
    if 0 in batch:
        return jnp.zeros(batch + model.output_shape + (model.dimension,) * order, model.dtype)
    columns = differentiable_jet(order, model, queries, layout)[order]
    return from_columns(columns, model.output_shape, model.dtype.kind == "c", axis=len(batch))


def model_bounds(model: Model) -> tuple[float, ...] | None:
    """The lowest and then the highest coordinates that a model was made for, if it knows them."""
    if hasattr(model, "bounds"):
        return tuple(map(float, model.bounds))
    centers = np.asarray(getattr(model, "centers", ()), float)
    if centers.ndim != 2 or len(centers) < 2:
        return None
    return (*centers.min(axis=0).tolist(), *centers.max(axis=0).tolist())
