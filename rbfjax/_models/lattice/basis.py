"""B-splines: the differences of the kernel |r|^k that are zero beyond k + 1 cells.

Along one axis they span the same functions as the kernel does, at a cost that does not grow.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rbfjax._numerics.points import library_for

POWERS = {"linear": 1, "cubic": 3, "quintic": 5}


def spline_shares(gaps: Sequence[Any], orders: np.ndarray) -> list[Any]:
    """Derivatives (n, p) of the k + 1 splines at each point, by de Boor's recurrence.

    `gaps` are the offsets (n,) from the points to the k knots behind them and the k ahead.
    """
    power, where = len(gaps) // 2, library_for(*gaps).where
    gaps, orders = [gap[:, None] for gap in gaps], orders[None]
    shares = [(orders <= power).astype(gaps[0].dtype)]
    for degree in range(1, power + 1):
        differentiating = degree > power - orders
        raised: list[Any] = [0]
        for k, share in enumerate(shares):
            behind, ahead = gaps[power + k - degree], gaps[power + k]
            part = share / (ahead - behind)
            raised[-1] += part * where(differentiating, -degree, ahead)
            raised.append(part * where(differentiating, degree, -behind))
        shares = raised
    return shares


@functools.cache
def spline_table(power: int) -> np.ndarray:
    """On even cells, the shares as polynomials (powers, width) of the offset from the middle."""
    gaps = np.arange(0.5 - power, power)[:, None]
    derivatives = np.concatenate(spline_shares(list(gaps), np.arange(power + 1))).T
    return derivatives / [[math.factorial(order)] for order in range(power + 1)]
