"""The gaussian along one axis, as one polynomial for each cell that it covers.

A gaussian in the plane is the product of two of these. The polynomials follow it to a few parts
in a million and cost far less than exponentials. They also do what a gaussian cut off at the
window's rim cannot: they join with four derivatives, end at zero, and add up to exactly 1.
"""

import functools
import math
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from rbfjax._models.lattice.grid import REACH

# Epsilon squared. Wider gaussians lose more at the rim and narrower ones ripple more; at this
# width both are exp(-4 pi), or 3.5 parts in a million.
_SHARPNESS = math.pi / 4
_MATCHED = 5  # the value and four derivatives


def shares(offsets: Any, order: int) -> Any:
    """The share (..., 8) of each centre, or its derivative, at offsets from the middle of them."""
    total: Any = 0
    for coefficients in _polynomials(order)[::-1].astype(offsets.dtype):
        total = total * offsets[..., None] + coefficients
    return total


@functools.cache
def _polynomials(order: int) -> np.ndarray:
    """Coefficients (powers, 8), the constant first."""
    if order:
        return np.polynomial.polynomial.polyder(_polynomials(0), order)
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
