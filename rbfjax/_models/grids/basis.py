"""B-splines: the differences of the kernel |r|^k that are zero beyond k + 1 cells.

Along one axis they span the same functions as the kernel does, at a cost that does not grow.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from rbfjax._core.arrays.library import EitherArray, library_for

POWERS = {"linear": 1, "cubic": 3, "quintic": 5}


def spline_shares(gaps: Sequence[EitherArray], order: int) -> list[EitherArray]:
    """A derivative (n,) of each of the k + 1 splines at some points, by de Boor's recurrence.

    `gaps` are the offsets (n,) from the points to the k knots behind them and the k ahead.
    """
    power = len(gaps) // 2
    shares: list[EitherArray] = [float(order <= power)]
    for degree in range(1, power + 1):
        is_derivative = degree > power - order
        raised: list[EitherArray] = [0]
        for k, share in enumerate(shares):
            behind, ahead = gaps[power + k - degree], gaps[power + k]
            part = share / (ahead - behind)
            raised[-1] += part * (-degree if is_derivative else ahead)
            raised.append(part * (degree if is_derivative else -behind))
        shares = raised
    return shares


def shares_at_nodes(knots: EitherArray, power: int, nodes: np.ndarray, order: int) -> EitherArray:
    """A derivative (nodes, power) of the B-splines that are not zero at each node."""
    gaps = [knots[nodes + k] - knots[nodes + power] for k in range(1, 2 * power + 1)]
    return library_for(knots).stack(spline_shares(gaps, order)[:-1], axis=1)


@functools.cache
def spline_table(power: int) -> np.ndarray:
    """On even cells, the shares as polynomials (powers, width) of the offset from the middle."""
    gaps = np.arange(0.5 - power, power).tolist()
    return np.array(
        [np.divide(spline_shares(gaps, k), math.factorial(k)) for k in range(power + 1)]
    )
