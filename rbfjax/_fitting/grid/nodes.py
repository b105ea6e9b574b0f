"""From the nodes that a user gives along an axis to knots."""

from typing import NamedTuple

import numpy as np

from rbfjax._core.arrays.library import EitherArray, library_for
from rbfjax._core.programs.float64 import inner_dtype
from rbfjax._core.programs.tracing import is_traced


class Nodes(NamedTuple):
    """One axis of a grid, as given."""

    places: EitherArray  # (n,)
    period: EitherArray

    def ascending(self, array: EitherArray, axis: int = 0) -> EitherArray:
        """`array`, turned along `axis` if the nodes descend."""
        numpy, descends = library_for(self.places, array), self.places[0] > self.places[-1]
        if is_traced(descends):
            return numpy.where(descends, numpy.flip(array, axis), array)
        return numpy.flip(array, axis) if descends else array

    def knots(self, power: int, dtype: np.dtype) -> tuple[EitherArray, bool]:
        """The nodes in ascending order with `power` more at each end, and whether they are even.

        On a ring the first node comes again as the last. `dtype` is the model's precision.
        """
        precision = inner_dtype(dtype) if is_traced(self) else np.dtype(float)
        places = library_for(*self).asarray(self.ascending(self.places), precision)
        if self.period is None:
            steps = np.arange(1, power + 1, dtype=precision)
            before = places[0] - (places[1] - places[0]) * steps[::-1]
            after = places[-1] + (places[-1] - places[-2]) * steps
            knots = library_for(places).concatenate([before, places, after])
        else:
            turns, index = np.divmod(np.arange(-power, len(places) + power + 1), len(places))
            knots = places[index] + turns.astype(precision) * self.period.astype(precision)
        if is_traced(knots):
            return knots, False
        nodes = knots[power:-power]
        step = (nodes[-1] - nodes[0]) / (len(nodes) - 1)
        even = nodes[0] + step * np.arange(-power, len(nodes) + power)
        even[-1 - power] = nodes[-1]
        rounding = np.finfo(np.result_type(dtype, self.places.dtype)).eps * np.abs(nodes).max()
        if np.abs(nodes - even[power:-power]).max() <= min(4 * rounding, 1e-4 * step):
            return even, True
        return knots, False
