"""The default for small problems: Levenberg-Marquardt with variable projection.

Steps are taken in centres and widths alone. The linear parameters are solved for at every trial,
and the Jacobian is projected off their span, as in Kaufman's form of the method.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.arrays.library import HIGHEST, matmul
from rbfjax._training.frame import Frame, Parameters, basis_functions
from rbfjax._training.linear import (
    count_unknowns,
    least_damping,
    linear_system,
    root_importance,
    with_solution,
)
from rbfjax._training.loop import choose
from rbfjax._training.samples import Samples, mean_square, measure
from rbfjax._training.shapes import directions_of

# How far one width moves, for the same damping, beside all of them together. Left as free as that,
# single widths shrink onto single samples and the model is several times worse between them.
_OWN_WIDTH = 0.03
# In spacings, or in the logarithm of a width.
_LONGEST_MOVE = 0.4
# The run has settled after this many steps in a row that each gain less than this share.
_IDLE_STEPS, _LEAST_GAIN = 12, 1e-5
# Lighter than for fixed centres, since moving ones bring the weights down themselves.
_DAMPING = (5e-8, 3e-10)
_MOST_ENTRIES_WITHOUT_LAPACK = 2**17


class Trial(NamedTuple):
    """Parameters with their linear part solved for, and the local model of the cost there."""

    parameters: Parameters
    loss: Array  # In the user's units.
    cost: Array  # The sum of squares in the frame's units, with the ridge.
    triangle: Array  # R of [Jacobian, residuals].


class GaussNewton(NamedTuple):
    frame: Frame
    # The lowest loss so far. The ridge can put the trial's a little above it.
    parameters: Parameters
    loss: Array
    trial: Trial
    damping: Array
    idle: Array

    @staticmethod
    def start(frame: Frame, parameters: Parameters, samples: Samples) -> "GaussNewton":
        loss = measure(frame.model(parameters), samples, None)
        size = count_moves(parameters) + 1
        # With no slope the first step stays in place, and so only solves for the linear part.
        untried = Trial(
            parameters, loss, jnp.full_like(loss, jnp.inf), jnp.zeros((size, size), loss.dtype)
        )
        return GaussNewton(frame, parameters, loss, untried, jnp.ones_like(loss), jnp.int32(0))

    @property
    def is_settled(self) -> Array:
        return self.idle >= _IDLE_STEPS

    def step(self, samples: Samples) -> tuple["GaussNewton", Array]:
        old = self.trial
        move, promised = _damped_move(old.triangle, self.damping)
        new = _try(self.frame, _moved(self.frame, old.parameters, move), samples)

        gain = old.cost - new.cost
        is_better = (gain > 0) & jnp.isfinite(new.triangle).all()
        # Nielsen's rule: relax the damping as far as the local model proved right.
        relief = jnp.clip(1 - (2 * gain / promised - 1) ** 3, 1 / 3, 2)
        damping = self.damping * jnp.where(is_better, relief, 2 + self.idle.astype(relief.dtype))
        first = 1e-2 * (new.triangle[:, :-1] ** 2).sum(0).max()
        damping = jnp.where(jnp.isinf(old.cost), first, damping)
        is_lowest = new.loss < self.loss
        state = GaussNewton(
            self.frame,
            choose(is_lowest, new.parameters, self.parameters),
            jnp.where(is_lowest, new.loss, self.loss),
            choose(is_better, new, old),
            jnp.maximum(damping, jnp.finfo(damping.dtype).eps ** 3).astype(self.damping.dtype),
            jnp.where(is_better & (gain > _LEAST_GAIN * new.cost), 0, self.idle + 1),
        )
        return state, self.loss


def count_moves(parameters: Parameters) -> int:
    """The unknowns of a step: the centres' coordinates, each width, and all widths together."""
    count = parameters["centers"].size if "centers" in parameters else 0
    if "epsilon" in parameters:
        part = parameters["epsilon"]
        count += len(directions_of(part)) * (1 + (len(part) if part.ndim else 0))
    return count


def _moved(frame: Frame, parameters: Parameters, move: Array) -> Parameters:
    moved = dict(parameters)
    if "centers" in moved:
        size = moved["centers"].size
        moved["centers"] += (
            frame.spacing / frame.stride * move[:size].reshape(moved["centers"].shape)
        )
        move = move[size:]
    if "epsilon" in moved:
        part = moved["epsilon"]
        directions = directions_of(part)
        amounts = move.reshape(len(directions), -1)
        amounts = amounts[:, :1] + _OWN_WIDTH * amounts[:, 1:] if part.ndim else amounts[:, 0]
        moved["epsilon"] += jnp.tensordot(amounts, directions, (0, 0), precision=HIGHEST)
    return moved


def _jacobian(frame: Frame, parameters: Parameters, samples: Samples) -> Array:
    """How the values (n, columns) change with each entry of a move, on a last axis."""
    weights = to_columns(frame.model(parameters).weights).T / frame.unit

    def slopes(name: str, direction: Array) -> Array:
        # A basis function depends on its own centre and width alone, so moving all of them at
        # once gives every derivative in one pass.
        def basis(part: Array) -> Array:
            return basis_functions(frame.model({**parameters, name: part}), samples.points)

        along = jnp.broadcast_to(direction, parameters[name].shape)
        return jax.jvp(basis, (parameters[name],), (along,))[1][:, None] * weights[None]

    blocks = []
    if "centers" in parameters:
        axes = jnp.eye(frame.anchor.dimension, dtype=weights.dtype) * frame.spacing / frame.stride
        by_axis = jax.vmap(lambda axis: slopes("centers", axis), out_axes=-1)(axes)
        blocks.append(by_axis.reshape(*by_axis.shape[:2], -1))
    if "epsilon" in parameters:
        each = jax.vmap(partial(slopes, "epsilon"), out_axes=2)(
            directions_of(parameters["epsilon"])
        )
        both = [each.sum(-1, keepdims=True)]
        if parameters["epsilon"].ndim:
            both.append(_OWN_WIDTH * each)
        blocks.append(jnp.concatenate(both, axis=-1).reshape(*each.shape[:2], -1))
    return jnp.concatenate(blocks, axis=-1)


def _try(frame: Frame, parameters: Parameters, samples: Samples) -> Trial:
    trust, size = root_importance(samples)[:, None], count_unknowns(parameters)
    matrix, targets = linear_system(frame, parameters, samples.points, to_columns(samples.values))
    ridge = least_damping(frame, samples, _DAMPING)
    stacked = jnp.concatenate([trust * matrix, ridge * jnp.eye(size, dtype=matrix.dtype)])
    span, factor = jnp.linalg.qr(stacked)
    solution = solve_triangular(factor, matmul(span[: samples.size].T, trust * targets))
    parameters = with_solution(parameters, solution)

    misses = matmul(matrix, solution) - targets
    residuals = jnp.concatenate([trust * misses, ridge * solution]).reshape(-1, 1)
    jacobian = (trust[..., None] * _jacobian(frame, parameters, samples)).reshape(samples.size, -1)
    jacobian = jnp.pad(jacobian, ((0, size), (0, 0)))
    jacobian -= matmul(span, matmul(span.T, jacobian))
    rows = jnp.concatenate([jacobian.reshape(len(residuals), -1), residuals], axis=1)
    loss = mean_square(frame.unit * misses, samples)
    return Trial(parameters, loss, (residuals**2).sum(), _triangle(rows))


def _damped_move(triangle: Array, damping: Array) -> tuple[Array, Array]:
    """The move, and the fall in cost that the local model promises for it.

    Normal equations would square a condition number that float32 can barely hold as it is.
    """
    size = len(triangle) - 1
    brake = jnp.sqrt(damping) * jnp.eye(size, size + 1, dtype=triangle.dtype)
    reduced = _triangle(jnp.concatenate([triangle, brake]))
    move = -solve_triangular(reduced[:size, :size], reduced[:size, size])
    move /= jnp.maximum(1, abs(move).max() / _LONGEST_MOVE)
    change = matmul(triangle[:, :size], move)
    return move, -(change * (2 * triangle[:, size] + change)).sum()


def _triangle(matrix: Array) -> Array:
    """The square R of a QR factorisation.

    LAPACK wakes its threads for every column. On a small matrix and a busy machine that takes a
    hundred times as long as the arithmetic, so there modified Gram-Schmidt, whose R is as accurate,
    does the work.
    """
    height, width = matrix.shape
    if matrix.size > _MOST_ENTRIES_WITHOUT_LAPACK:
        return jnp.linalg.qr(jnp.pad(matrix, ((0, max(0, width - height)), (0, 0))), mode="r")

    def eliminate(columns: Array, index: Array) -> tuple[Array, Array]:
        pivot = columns[index]
        products = matmul(columns, pivot)
        inverse = jnp.where(products[index] > 0, lax.rsqrt(products[index]), 0)
        row = jnp.where(jnp.arange(width) >= index, products * inverse, 0)
        return columns - row[:, None] * (pivot * inverse)[None], row

    return lax.scan(eliminate, matrix.T, jnp.arange(width))[1]
