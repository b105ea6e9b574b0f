"""Training data, minibatches of it, and a model's loss on it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.arrays.points import Points, metric_of, stretch
from rbfjax._core.arrays.precision import in_precision
from rbfjax._core.kernels.hilbert import hilbert_order
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._core.programs.sharding import layout_of
from rbfjax._core.programs.tracing import is_traced
from rbfjax._inputs.arrays import as_array, as_points, name_rows, require_finite
from rbfjax._inputs.labels import in_order, require_same_rows
from rbfjax._inputs.problem import pose
from rbfjax._models.autodiff import differentiable_jet
from rbfjax._models.sums.dense import Dense

# A user's loss: (model, x, y) to one number, or to an array with a row a sample.
Loss = Callable[[Dense, Array, Array], ArrayLike]


class Samples(NamedTuple):
    points: Points  # (n, d)
    values: Array  # (n, *out); of any shape (n, ...) for a user's loss.
    importance: Array | None  # (n,): the sample weights, with a mean of 1.

    @property
    def size(self) -> int:
        return len(self.values)

    def take(self, rows: Array | np.ndarray) -> "Samples":
        return jax.tree.map(lambda leaf: leaf[rows], self)

    def mean(self, terms: Array) -> Array:
        """The weighted mean over the rows of terms (n, ...)."""
        if self.importance is not None:
            terms = terms * jnp.expand_dims(self.importance, range(1, terms.ndim))
        return terms.mean(0)


def gather(
    model: Dense,
    x: ArrayLike,
    y: ArrayLike,
    sample_weight: ArrayLike | None,
    loss: Loss | None,
    missing: str = "raise",
) -> Samples:
    """Check the data against the model, and put it in the model's precision."""
    if not (loss is None or callable(loss)):
        raise ValueError(f"loss must be a function loss(model, x, y), not {loss!r}")
    require_same_rows({"x": x, "y": y, "sample_weight": sample_weight})
    x = in_order("x", x, model.columns)
    points = as_points("x", x, model.dimension)
    problem = pose(x, y, degree=-1, missing=missing)
    values = problem.y
    if loss is None:
        if values.shape[1:] != model.output_shape:
            raise ValueError(
                f"y must have shape {(len(points), *model.output_shape)} for this model, "
                f"not {(len(points), *values.shape[1:])}"
            )
        if jnp.iscomplexobj(values) and model.dtype.kind != "c":
            raise ValueError("y is complex but the model is real; start from complex weights")
        values = values.astype(np.result_type(values.dtype, model.dtype))
    importance = None
    if sample_weight is not None:
        importance = _check_importance(sample_weight, len(points), problem.rows)
    dtype = model.centers.dtype
    return Samples(
        Points.split(problem.x, dtype),
        in_precision(values, dtype),
        None if importance is None else importance.astype(dtype),
    )


def _check_importance(sample_weight: ArrayLike, count: int, rows: np.ndarray) -> EitherArray:
    given = as_array("sample_weight", sample_weight)
    if given.shape != (count,):
        raise ValueError(f"sample_weight must have shape ({count},) like x, not {given.shape}")
    kept = given if len(rows) == count else given[rows]
    if not is_traced(given):
        used = np.zeros_like(given)
        used[rows] = kept
        require_finite("sample_weight", used)
        if (used < 0).any():
            where = name_rows(np.flatnonzero(used < 0))
            raise ValueError(f"sample_weight is negative in {where}; give 0 to ignore a row")
        if not used.any():
            raise ValueError("sample_weight is 0 everywhere; give some row a positive weight")
    kept = kept / kept.max()
    return kept / kept.mean()


def in_spatial_order(samples: Samples, model: Dense, *, has_no_jumps: bool) -> Samples:
    """Concrete samples, ordered so that rows near each other are points near each other."""
    from scipy.spatial import KDTree

    if has_no_jumps:
        return samples.take(np.asarray(_along_a_curve(samples.points, model.scale)))
    return samples.take(KDTree(samples.points.rounded, leafsize=16, compact_nodes=False).indices)


@tuned_jit(work="solves")
def _along_a_curve(points: Points, scale: Array | None) -> Array:
    return hilbert_order(stretch(points.minus(points.rounded[0]), metric_of(scale)))


def draw(samples: Samples, size: int, key: Array) -> Samples:
    """One row from each of `size` equal runs of rows, every row being equally likely.

    With rows in spatial order such a batch covers the ground evenly, so its gradient is steadier
    than a plain random batch's. Unlike a shuffle, it costs nothing that grows with the data.
    """
    # Dividing on the host keeps size x count, which overflows 32 bits, off the device.
    first, part = np.divmod(np.arange(size) * samples.size, size)
    jitter = jax.random.randint(key, (size,), 0, samples.size, jnp.int32)
    return samples.take(first.astype(np.int32) + (part.astype(np.int32) + jitter) // size)


def mean_square(columns: Array, samples: Samples) -> Array:
    """The mean of |value|² over samples and outputs, for real columns shaped like the values."""
    return samples.mean((columns**2).sum(1)) / math.prod(samples.values.shape[1:])


def measure(model: Dense, samples: Samples, loss: Loss | None) -> Array:
    """The user's loss, or else the mean squared error."""
    if loss is None:
        layout = layout_of(samples.points.rounded)
        values = differentiable_jet(0, model, samples.points, layout)[0]
        return mean_square(values - to_columns(samples.values), samples)
    terms = jnp.asarray(loss(model, samples.points.rounded, samples.values))
    if not jnp.issubdtype(terms.dtype, jnp.floating):
        raise ValueError(f"loss must return real floats, not {terms.dtype}")
    if terms.ndim == 0 and samples.importance is not None:
        raise ValueError("with sample_weight, loss must return a row a sample, not one number")
    if terms.ndim and len(terms) != samples.size:
        raise ValueError(
            f"loss must return one number, or an array ({samples.size}, ...) with a row a sample, "
            f"not one of shape {terms.shape}"
        )
    return (samples.mean(terms).mean() if terms.ndim else terms).astype(model.centers.dtype)
