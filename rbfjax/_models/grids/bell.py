"""The gaussian along one axis, as one polynomial for each cell that it covers.

A gaussian in the plane is the product of two of these. The polynomials follow it to a few parts
in a million and cost far less than exponentials. They also do what a gaussian cut off at the
window's rim cannot: they join with four derivatives, end at zero, and add up to exactly 1.
"""

import functools
import math

import numpy as np
from numpy.polynomial import Polynomial

from rbfjax._models.grids.grid import REACH

# Epsilon squared. Wider gaussians lose more at the rim and narrower ones ripple more; at this
# width both are exp(-4 pi), or 3.5 parts in a million.
_SHARPNESS = math.pi / 4
_MATCHED = 5  # the value and four derivatives


@functools.cache
def bell_table() -> np.ndarray:
    """The share of each centre, as coefficients (powers, 8) of the offset from their middle."""
    knots, factor, table = np.arange(-REACH, REACH + 1.0), Polynomial([1]), []
    for _ in range(_MATCHED):
        table.append(factor(knots) * np.exp(-_SHARPNESS * knots**2) * (abs(knots) < REACH))
        factor = factor.deriv() - Polynomial([0, 2 * _SHARPNESS]) * factor
    derivatives = np.array(table) / table[0].sum()
    derivatives[1:, REACH] -= derivatives[1:].sum(axis=1)
    powers = [Polynomial.basis(power) for power in range(2 * _MATCHED)]
    ends = [[p.deriv(k)(end) for p in powers] for end in (-0.5, 0.5) for k in range(_MATCHED)]
    # The first centre lies furthest behind the query, so it takes the last piece.
    return np.linalg.solve(ends, np.vstack([derivatives[:, :-1], derivatives[:, 1:]]))[:, ::-1]
