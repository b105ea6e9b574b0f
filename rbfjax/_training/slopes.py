"""The loss and its gradient, in units of the spread so that learning rates suit any data."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.library import matmul
from rbfjax._core.arrays.points import Points, metric_of
from rbfjax._core.arrays.rows import into_blocks
from rbfjax._core.kernels.near import MOST_NEAR_SHARE, may_repay, near_share, near_sums
from rbfjax._core.kernels.pairs import rate_of, squares_and_moments
from rbfjax._core.kernels.radial import find_kernel
from rbfjax._core.programs.blocks import CPU_BLOCK, with_budget
from rbfjax._core.programs.sharding import layout_of, on_each_shard
from rbfjax._models.digits import precise_jet
from rbfjax._models.sums.dense import Dense
from rbfjax._training.frame import Frame, Parameters, bumps_of, tail_values
from rbfjax._training.samples import Loss, Samples, mean_square, measure

# Points, and their values as real columns.
_Rows = tuple[Points, Array]
# A way to the misses (n, columns), and to the gradient of half the weighted sum of their squares.
Way = Callable[[Frame, Parameters, Samples], tuple[Array, Parameters]]

# A kernel below exp(-this) is lost in the noise of a minibatch.
ROUGH_DEPTH = 8.0


def scaled_loss(frame: Frame, parameters: Parameters, samples: Samples, loss: Loss | None) -> Array:
    return measure(frame.model(parameters), samples, loss) / frame.spread**2


def loss_and_slopes(
    frame: Frame,
    parameters: Parameters,
    samples: Samples,
    loss: Loss | None,
    way: Way | None = None,
) -> tuple[Array, Parameters, Array | None]:
    """The loss, its gradient and, for the mean squared error, the misses (n, columns)."""
    if loss is not None:
        return *jax.value_and_grad(scaled_loss, 1)(frame, parameters, samples, loss), None

    def on_shard(shared: tuple[Frame, Parameters], samples: Samples) -> tuple[Array, Parameters]:
        misses, sums = (way or _exactly)(*shared, samples)
        return misses, {name: total[None] for name, total in sums.items()}

    misses, sums = on_each_shard(on_shard, layout_of(samples.points.rounded))(
        (frame, parameters), samples
    )
    share = 2 / math.prod(samples.values.shape)
    slopes = {name: share * totals.sum(0) for name, totals in sums.items()}
    return mean_square(misses, samples), slopes, misses


def roughly(frame: Frame, parameters: Parameters, samples: Samples) -> tuple[Array, Parameters]:
    """From near centres alone, to within the noise of a minibatch in Hilbert order."""

    def predict(model: Dense, points: Points) -> Array:
        bumps, weights = bumps_of(model), to_columns(model.weights)
        own = Points(points.rounded) if model.residue is None else points
        arguments = find_kernel(model.kernel), own, bumps, weights, rough_extents(model)
        return near_sums(*arguments, 0, is_ordered=True)[0] + tail_values(model, points)

    return _by_autodiff(frame, parameters, samples, predict)


def rough_extents(model: Dense) -> Array:
    horizon = find_kernel(model.kernel).horizon_at(ROUGH_DEPTH)
    return lax.stop_gradient(bumps_of(model).extents(horizon))


def _exactly(frame: Frame, parameters: Parameters, samples: Samples) -> tuple[Array, Parameters]:
    model = frame.model(parameters)
    centers = Points(model.centers, model.residue)
    if model.epsilon.ndim == 3 or model.digits is not None:
        return _by_autodiff(frame, parameters, samples)
    if not may_repay(find_kernel(model.kernel), samples.size, centers):
        return _in_closed_form(frame, parameters, samples)
    is_sparse = near_share(samples.points, centers, rough_extents(model)) <= MOST_NEAR_SHARE / 2
    return lax.cond(is_sparse, _by_autodiff, _in_closed_form, frame, parameters, samples)


def _values(model: Dense, points: Points) -> Array:
    return precise_jet(model, points, 0, True)[0]


def _by_autodiff(
    frame: Frame,
    parameters: Parameters,
    samples: Samples,
    predict: Callable[[Dense, Points], Array] = _values,
) -> tuple[Array, Parameters]:
    def misses_of(parameters: Parameters) -> Array:
        values = predict(frame.model(parameters), samples.points)
        return (values - to_columns(samples.values)) / frame.spread

    misses, pull = jax.vjp(misses_of, parameters)
    pulls = misses if samples.importance is None else samples.importance[:, None] * misses
    return misses, pull(pulls)[0]


def _in_closed_form(
    frame: Frame, parameters: Parameters, samples: Samples
) -> tuple[Array, Parameters]:
    """One pass over all pairs of samples and round centres.

    Reverse mode must finish the sums before it starts back, so it computes every kernel again and
    takes twice as long.
    """
    model, importance = frame.model(parameters), samples.importance
    if importance is None:
        importance = jnp.ones(samples.size, frame.unit.dtype)

    zeros = {name: jnp.zeros(part.shape, part.dtype) for name, part in parameters.items()}
    rows = samples.points, to_columns(samples.values)
    cost = max(len(model.centers), model.dimension)

    def over_block(rows: _Rows, importance: Array) -> tuple[Array, Parameters]:
        misses, sums = _over_block(frame, model, rows, importance)
        return misses, {name: sums[name] for name in zeros}

    def absorb(totals: Parameters, block: tuple[_Rows, Array]) -> tuple[Parameters, Array]:
        misses, sums = over_block(*block)
        return jax.tree.map(jnp.add, totals, sums), misses

    def run(budget: int, rows: _Rows, importance: Array) -> tuple[Array, Parameters]:
        size = max(1, budget // cost)
        blocks = into_blocks(rows, size), into_blocks(importance, size, mode="constant")
        totals, misses = lax.scan(absorb, zeros, blocks)
        return lax.collapse(misses, 0, 2)[: samples.size], totals

    if samples.size * cost <= CPU_BLOCK:
        return over_block(rows, importance)
    return with_budget(run, rows, importance)


def _over_block(
    frame: Frame, model: Dense, rows: _Rows, importance: Array
) -> tuple[Array, Parameters]:
    points, values = rows
    points = Points(points.rounded) if model.residue is None else points
    kernel, weights = find_kernel(model.kernel), to_columns(model.weights) / frame.spread
    centers, rate = Points(model.centers, model.residue), rate_of(model.epsilon)
    squares, moments_of = squares_and_moments(points, centers, metric_of(model.scale))
    s2 = rate * squares
    kernels = kernel(s2)
    misses = matmul(kernels, weights) + (tail_values(model, points) - values) / frame.spread
    pulls = importance[:, None] * misses

    def weigh(pairs: Array) -> Array:
        return matmul(pulls.T, pairs).mT

    by_s2 = kernel.profiles[1](s2) * matmul(pulls, weights.T)
    by_width = matmul(jnp.ones_like(importance), 2 * s2 * by_s2)
    unit = frame.unit / frame.spread
    return misses, {
        "centers": -frame.stride * moments_of(2 * rate * by_s2),
        "epsilon": by_width if model.epsilon.ndim else by_width.sum(),
        "weights": unit / frame.peak * weigh(kernels),
        "polynomial": unit * weigh(frame.terms(points)),
    }
