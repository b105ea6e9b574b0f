"""A model's trainable parts as parameters of order one, whatever the user's units."""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rbfjax._core.arrays.columns import from_columns, to_columns
from rbfjax._core.arrays.library import matmul
from rbfjax._core.arrays.points import Points, metric_of, stretch
from rbfjax._core.kernels.ellipsoids import ellipsoid_matrix, inverse_widths, with_metric
from rbfjax._core.kernels.near import Bumps
from rbfjax._core.kernels.pairs import kernel_matrix
from rbfjax._core.kernels.polynomial import monomials, substitute
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.compile import tuned_jit
from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.layout.spacing import typical_spacing
from rbfjax._models.sums.dense import Dense
from rbfjax._training.samples import Samples, mean_square
from rbfjax._training.shapes import changed

# An entry for each trainable part. Centres are moves from the start, in strides; epsilon is the
# logarithm of its ratio to the start; weights and polynomial are real columns, in `Frame.unit`.
Parameters = dict[str, Array]

_SURVEYED_PAIRS = 2**20
# Data within this many half-widths of zero lose little to rounding.
_HARMLESS_OFFSET = 10


class Frame(NamedTuple):
    """What stays fixed in a run: the starting model, and the sizes of things."""

    anchor: Dense
    middle: Array  # (d,): the data's mean position.
    half_width: Array  # (d,): the data's extent about it.
    spacing: Array  # Between the centres, after `scale`.
    stride: Array  # The move that a unit of a centre's parameters makes, likewise.
    level: Array  # (columns,): the constant that a trainable polynomial is counted from.
    spread: Array  # The RMS of what is left for training to explain.
    unit: Array  # The change in value that a unit of weights or polynomial makes.
    peak: Array  # The largest size of a basis function.
    overlap: Array  # The root sum of squares of all of them at a point, in peaks.

    def model(self, parameters: Parameters) -> Dense:
        """The model in the user's units. Frozen parts are the very arrays that came in."""
        model = anchor = self.anchor

        def shaped(columns: Array) -> Array:
            return from_columns(columns, anchor.output_shape, anchor.dtype.kind == "c")

        if "centers" in parameters:
            moves = stretch(self.stride * parameters["centers"], anchor.scale)
            centers, residue = _moved(anchor, moves)
            model = replace(model, centers=centers, residue=residue)
        if "epsilon" in parameters:
            model = replace(model, epsilon=changed(anchor.epsilon, parameters["epsilon"]))
        if "weights" in parameters:
            model = replace(model, weights=shaped(self.unit / self.peak * parameters["weights"]))
        if "polynomial" in parameters:
            own = (self.unit * parameters["polynomial"]).at[0].add(self.level)
            linear = _scale_matrix(anchor) / self.half_width[:, None]
            constant = (_origin(anchor) - self.middle) / self.half_width
            model = replace(model, tail=shaped(substitute(own, linear, constant)))
        return model

    def start(self, trainable: tuple[str, ...]) -> Parameters:
        """The parameters of the starting model."""
        anchor = self.anchor
        parameters = {
            "centers": jnp.zeros_like(anchor.centers),
            "epsilon": jnp.zeros_like(anchor.epsilon),
            "weights": to_columns(anchor.weights) * (self.peak / self.unit),
        }
        if "polynomial" in trainable:
            own = _tail_about(anchor, self.middle, self.half_width)
            parameters["polynomial"] = own.at[0].add(-self.level) / self.unit
        return {name: parameters[name] for name in trainable}

    def terms(self, points: Points) -> Array:
        """The monomials (n, terms) that the polynomial's parameters multiply."""
        return monomials(points.minus(self.middle) / self.half_width[None], self.anchor.degree)


@tuned_jit()
def model_of(frame: Frame, parameters: Parameters) -> Dense:
    return frame.model(parameters)


def basis_functions(model: Dense, points: Points) -> Array:
    """Every centre's kernel at every point, (n, centres)."""
    points = Points(points.rounded) if model.residue is None else points
    centers, metric = Points(model.centers, model.residue), metric_of(model.scale)
    kernel = find_kernel(model.kernel)
    if model.epsilon.ndim == 3:
        return ellipsoid_matrix(kernel, points, centers, with_metric(model.epsilon, metric))
    return kernel_matrix(kernel, points, centers, model.epsilon, metric)


def bumps_of(model: Dense) -> Bumps:
    return Bumps.of(Points(model.centers, model.residue), model.epsilon, metric_of(model.scale))


def tail_values(model: Dense, points: Points) -> Array:
    """The polynomial at the points, (n, columns)."""
    centred = stretch(points.minus(_origin(model)), metric_of(model.scale))
    return matmul(monomials(centred, model.degree), to_columns(model.tail))


def is_far(points: Array, origin: Array | float = 0.0) -> bool:
    """Whether concrete points lie so far from `origin` that offsets from it lose digits."""
    if is_traced(points, origin):
        return False
    low, high = np.min(np.asarray(points), axis=0), np.max(np.asarray(points), axis=0)
    distance = abs(low / 2 + high / 2 - np.asarray(origin))
    return bool((distance > _HARMLESS_OFFSET * (high - low) / 2).any())


def survey(model: Dense, samples: Samples, trainable: tuple[str, ...]) -> tuple[Frame, Parameters]:
    """The frame for training this model on these samples, and the starting parameters."""
    points, dtype = samples.points.rounded, model.centers.dtype
    if "centers" in trainable and model.residue is None and dtype == np.float32 and is_far(points):
        # Small moves would be rounded away.
        model = replace(model, residue=jnp.zeros_like(model.centers))
    recentre = "polynomial" in trainable and model.degree > 0
    recentre = recentre and is_far(points, 0.0 if model.origin is None else model.origin)

    if is_traced(model):
        spacing = typical_spacing(stretch(model.centers - model.centers[0], metric_of(model.scale)))
    else:
        centers = np.asarray(model.centers, float)
        if model.residue is not None:
            centers = centers + np.asarray(model.residue)
        if model.scale is not None:
            scale = np.asarray(model.scale, float)
            centers = centers / scale if scale.ndim == 1 else centers @ np.linalg.inv(scale).T
        spacing = typical_spacing(centers)
    return _survey(model, samples, spacing.astype(dtype), trainable=trainable, recentre=recentre)


@tuned_jit("trainable", "recentre")
def _survey(
    model: Dense, samples: Samples, spacing: Array, trainable: tuple[str, ...], recentre: bool
) -> tuple[Frame, Parameters]:
    first = samples.points.rounded[0]
    offsets = samples.points.minus(first)
    middle, half_width = first + offsets.mean(0), math.sqrt(3) * offsets.std(0)
    across = jnp.linalg.norm(stretch(jnp.diag(half_width), metric_of(model.scale)))
    is_spaced = (model.centers != model.centers[0]).any()
    spacing = jnp.where(is_spaced, spacing, _or_one(across))
    half_width, stride = _or_one(half_width), spacing
    if (reach := find_kernel(model.kernel).reach) is not None:
        # A wide basis function must move further to make the same change.
        width = 1 / (reach * inverse_widths(model.epsilon).mean())
        stride = jnp.maximum(spacing, 2 * jnp.minimum(width, across))

    # The status and the low digits of the fit that it came from say nothing of the trained model.
    model = replace(model, code=jnp.zeros_like(model.code), digits=None)
    if recentre:
        shift = stretch(middle - _origin(model), metric_of(model.scale))
        tail = substitute(model.tail, jnp.eye(model.dimension, dtype=shift.dtype), shift)
        model = replace(model, origin=middle, tail=tail)

    size = min(samples.size, max(16, _SURVEYED_PAIRS // len(model.centers)))
    some = samples.take(np.random.default_rng(0).choice(samples.size, size, replace=False))
    basis = basis_functions(model, some.points)
    at_centre = find_kernel(model.kernel)(jnp.zeros((), basis.dtype))
    peak = _or_one(jnp.maximum(abs(basis).max(), abs(at_centre)))
    overlap = jnp.sqrt(((basis / peak) ** 2).sum(1).mean())

    values, weights = to_columns(samples.values), to_columns(model.weights)
    level = jnp.zeros_like(weights[0])
    wanted = peak * jnp.sqrt((weights**2).mean())
    if samples.values.shape[1:] == model.output_shape and values.shape[1] == len(level):
        beyond_tail = values - tail_values(model, samples.points)
        misses = to_columns(some.values) - tail_values(model, some.points) - matmul(basis, weights)
        # Parameters far from the answer need long steps, but large weights that cancel do not.
        wanted = jnp.maximum(wanted, jnp.sqrt(mean_square(beyond_tail, samples)))
        wanted = jnp.minimum(wanted, jnp.sqrt(mean_square(misses, some)))
        if "polynomial" in trainable:
            level = samples.mean(values)
        values = values - level[None] if "polynomial" in trainable else beyond_tail
    spread = jnp.sqrt(mean_square(values, samples))
    unit = _or_one(jnp.maximum(spread, wanted))
    spread = jnp.where(spread > 0, spread, unit)

    frame = Frame(model, middle, half_width, spacing, stride, level, spread, unit, peak, overlap)
    return frame, frame.start(trainable)


def _or_one(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)


def _origin(model: Dense) -> Array:
    return jnp.zeros_like(model.centers[0]) if model.origin is None else model.origin


def _scale_matrix(model: Dense) -> Array:
    return stretch(jnp.eye(model.dimension, dtype=model.centers.dtype), model.scale).T


def _tail_about(model: Dense, middle: Array, half_width: Array) -> Array:
    """The polynomial's coefficients (terms, columns) in (q - middle) / half_width."""
    metric = metric_of(model.scale)
    linear = stretch(jnp.diag(half_width), metric).T
    return substitute(to_columns(model.tail), linear, stretch(middle - _origin(model), metric))


def _moved(model: Dense, moves: Array) -> tuple[Array, Array | None]:
    if model.residue is None:
        return model.centers + moves, None
    moves = moves + model.residue
    # The compiler must not cancel this sum against the difference that finds its rounding error.
    centers = lax.optimization_barrier(model.centers + moves)
    return centers, moves - (centers - model.centers)


def trained_from(start: Dense, trained: Dense) -> Dense:
    """A tree like the start, whose low digits say nothing of the trained model."""
    return replace(
        trained, columns=start.columns, digits=jax.tree.map(jnp.zeros_like, start.digits)
    )
