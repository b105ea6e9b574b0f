"""The levels to be traced, which divide all values into numbered bands.

Level k lies between the bands k and k + 1, and a value right on it belongs to the lower.
"""

from fractions import Fraction
from typing import NamedTuple, TypeAlias

import numpy as np

from rbfjax._core.arrays.library import EitherArray


class Listed(NamedTuple):
    ascending: np.ndarray

    def band(self, values: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.ascending, values)

    def level(self, number: int) -> float:
        return float(self.ascending[number])


class Multiples(NamedTuple):
    """Every multiple of an interval, for values whose range is not known beforehand."""

    interval: float

    def band(self, values: np.ndarray) -> np.ndarray:
        nearest = np.rint(values / self.interval)
        return nearest + (values > self._times(nearest))

    def level(self, number: int) -> float:
        return float(self._times(np.float64(number)))

    def _times(self, numbers: EitherArray) -> EitherArray:
        """Three times 0.1 is to be 0.3, and not 0.30000000000000004."""
        decimal = Fraction(f"{self.interval:.15g}")
        return numbers * float(decimal.numerator) / float(decimal.denominator)


Levels: TypeAlias = Listed | Multiples
