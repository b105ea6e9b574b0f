"""What every model is, and how one is called."""

from copy import deepcopy
from functools import partial
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._models.autodiff import differentiable_jet
from rbfjax._models.far_field import guard_far_field
from rbfjax._models.narrowing import is_too_wide, narrowed
from rbfjax._models.pickling import restore, restore_state, take_apart
from rbfjax._numerics.arrays import as_array
from rbfjax._numerics.batches import at_any_count
from rbfjax._numerics.columns import from_columns
from rbfjax._numerics.compile import tuned_jit
from rbfjax._numerics.jets import Jet
from rbfjax._numerics.labels import Columns, in_order
from rbfjax._numerics.points import EitherArray, Points
from rbfjax._numerics.sharding import Layout, layout_of

if TYPE_CHECKING:
    from rbfjax._models.dense import Dense


class Model:
    """A smooth function of position: an immutable pytree, called like a function.

    `model(points)` takes points (..., d) in the data's own coordinates to values (..., *out).
    """

    columns: Columns | None = None
    """The names of a point's coordinates, if the table that was fitted had any."""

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
    def _global_sum(self) -> "Dense | None":
        """The sum of kernels that gives the values far from the data, if there is one."""
        return None

    def _jet(self, queries: Points, order: int, reversible: bool) -> Jet:
        """Real columns of values and derivatives, to `order` (2 at most), at queries (n, d).

        This is all that a kind of model has to compute. JAX differentiates the result only if
        `reversible` is set, so a faster way that reverse mode cannot follow may serve otherwise.
        """
        raise NotImplementedError

    def _derivative(self, points: EitherArray, order: int) -> Array:
        """One derivative at checked points (..., d). A model that lives on disk replaces this."""
        precision = jax.dtypes.canonicalize_dtype(np.finfo(self.dtype).dtype)
        run = partial(_compiled_derivative, order=order, layout=layout_of(points))
        return at_any_count(run, self, Points.split(points, precision))

    def _placed(self) -> Self:
        """This model, rebuilt with NumPy leaves, on the device in the precision that JAX is in."""
        return jax.tree.map(jnp.asarray, self)

    def __reduce__(self) -> tuple[object, tuple[object, ...]]:
        return restore, (take_apart(self),)

    def __setstate__(self, state: dict[str, object]) -> None:
        restore_state(self, state)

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
    return _derivative(model, points, 0)


def gradient(model: Model, points: ArrayLike) -> Array:
    """Gradients (..., *out, d) at points (..., d), in value units per coordinate unit.

    >>> import rbfjax
    >>> plane = rbfjax.fit([[0, 0], [1, 0], [0, 1]], [0.0, 2.0, 3.0])
    >>> print("{:.3f} {:.3f}".format(*rbfjax.gradient(plane, [0.2, 0.2])))
    2.000 3.000
    """
    return _derivative(model, points, 1)


def hessian(model: Model, points: ArrayLike) -> Array:
    """Second derivatives (..., *out, d, d) at points (..., d).

    >>> import rbfjax
    >>> bump = rbfjax.from_weights([0.0], [1.0], kernel="gaussian")
    >>> print(rbfjax.hessian(bump, [0.0]))
    [[-2.]]
    """
    return _derivative(model, points, 2)


def _derivative(model: Model, points: EitherArray, order: int) -> Array:
    if not isinstance(model, Model):
        raise ValueError(f"model must come from rbfjax, not be a {type(model).__name__}")
    queries = as_queries(points, model.dimension, model.columns)
    if is_too_wide(model):
        model = narrowed(model)
    return guard_far_field(model, queries, model._derivative(queries, order))


def as_queries(points: EitherArray, dimension: int, columns: Columns | None = None) -> EitherArray:
    """Points as (..., d), where in one dimension the last axis may have been left out."""
    array = as_array("points", in_order("points", points, columns), keep_device=True)
    if dimension == 1 and array.shape[-1:] != (1,):
        array = array[..., None]
    if array.shape[-1:] != (dimension,):
        raise ValueError(
            f"points must have shape (..., {dimension}) for this model, not {array.shape}"
        )
    return array


@tuned_jit("order", "layout")
def _compiled_derivative(model: Model, queries: Points, order: int, layout: Layout | None) -> Array:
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
