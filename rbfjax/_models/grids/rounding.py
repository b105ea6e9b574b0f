"""What float32 would cost a spline, judged along a few of its grid's lines."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from rbfjax._core.arrays.library import EitherArray, constant, library_for
from rbfjax._models.digits import MOST_ROUNDING
from rbfjax._models.grids.axis import Axis
from rbfjax._models.grids.basis import shares_at_nodes

# Lines that are passed over can only make the derivatives seem small, which errs towards float64.
_LINES_TO_TRY = 32
_MOST_ROUNDING_OF_DERIVATIVES = 2e-4
_EPS = float(np.finfo(np.float32).eps)


def largest(array: EitherArray) -> EitherArray:
    """The greatest size in each column of an array (..., columns)."""
    axes = tuple(range(array.ndim - 1))
    return library_for(array).maximum(array.max(axes), -array.min(axes))


@np.errstate(all="ignore")
def needs_float64(weights: EitherArray, axes: Sequence[Axis]) -> EitherArray:
    """Whether float32 would spoil the values, the gradients and the Hessians: (3,)."""
    weights, axes = jax.tree.map(constant, (weights, axes))
    library = library_for(*jax.tree.leaves((weights, axes)))
    noise, excess, flags = _EPS * largest(weights), 1.0, [False] * 3
    for k, axis in enumerate(axes):
        lines, knots, power = _some_lines(weights, k), axis.knots.rounded, axis.power
        if not axis.is_even:
            excess = excess * _excess(lines, knots, power)
        error = noise
        for order in range(1, min(power, 2) + 1):
            # A derivative is a spline too, whose weights are these differences.
            spans = (knots[power + 1 : -order] - knots[order : -power - 1]) / (power + 1 - order)
            lines, error = (lines[1:] - lines[:-1]) / spans[:, None, None], error / spans.min()
            size = largest(lines)
            flags[order] |= (order * error > _MOST_ROUNDING_OF_DERIVATIVES * size).any()
            if axis.margin is None and order <= max(1, power // 2):  # It carries the values on.
                flags[0] |= (error > MOST_ROUNDING * size).any()
    flags[0] |= library.any(_EPS * excess > MOST_ROUNDING)
    # A linear spline has only mixed second derivatives, which are differences of the first.
    flags[2] |= axes[0].power == 1 and len(axes) > 1
    return library.stack([flags[0], flags[0] | flags[1], flags[0] | flags[1] | flags[2]])


def _some_lines(weights: EitherArray, axis: int) -> EitherArray:
    """The weights (nodes, lines, columns) of lines along an axis, from all over the grid."""
    each = math.ceil(_LINES_TO_TRY ** (1 / max(1, weights.ndim - 2)))
    steps = [1 if k == axis else -(-n // each) for k, n in enumerate(weights.shape[:-1])]
    some = weights[tuple(slice(step // 2, None, step) for step in steps)]
    lines = library_for(some).moveaxis(some, axis, 0)
    return lines.reshape(len(lines), -1, weights.shape[-1])


def _excess(lines: EitherArray, knots: EitherArray, power: int) -> EitherArray:
    """How many times the values at the nodes the weights are, as between very uneven nodes."""
    count = len(lines) - power + 1
    shares = shares_at_nodes(knots, power, np.arange(count), 0)
    values = sum(shares[:, k, None, None] * lines[k : k + count] for k in range(power))
    return library_for(values).fmax(largest(lines) / largest(values), 1)
