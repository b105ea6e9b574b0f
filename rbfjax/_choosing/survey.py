"""Leave-one-out error over much more of a large set than its subsets hold."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rbfjax._choosing.places import Places, shares_of
from rbfjax._core.arrays.columns import to_columns
from rbfjax._core.kernels.radial import KernelLike
from rbfjax._eager.layout.neighbourhoods import AT_POINTS
from rbfjax._fitting.solvers.kriging import Kriging

_MOST_NEIGHBOURHOODS = 400


@dataclass(frozen=True, eq=False)
class Survey:
    """Real errors have heavy tails, and a subset's are mostly at its rim, so a dozen subsets that
    settle a width well may still pick the wrong kernel."""

    places: Places
    scale: np.ndarray | None
    degree: int  # The highest that will be asked for.
    units: np.ndarray

    def square(self, kernel: KernelLike, degree: int, epsilon: float, smoothing: float) -> float:
        """The mean square of the residuals, in `units`."""
        given = self._kriging.problem
        noise = given.smoothing + smoothing / self._places.counts
        problem = replace(given, kernel=kernel, degree=degree, smoothing=noise)
        kriging = replace(self._kriging, problem=problem, epsilon=np.asarray(epsilon))
        rows = kriging.cover.sample(_MOST_NEIGHBOURHOODS)
        squares = (kriging.left_out(to_columns(given.y) / self.units, rows).residuals ** 2).mean(1)
        is_spare = ~np.isnan(squares)
        shares = shares_of(self.places.clusters)[self.places.canonical[1][rows]]
        return (
            float(np.average(squares[is_spare], weights=shares[is_spare]))
            if is_spare.any()
            else np.inf
        )

    @cached_property
    def _places(self) -> Places:
        """In an order of their own, so that the order of the rows changes nothing."""
        order = self.places.canonical[1]
        problem = replace(self.places.problem.take(order), scale=self.scale, degree=self.degree)
        return Places(problem, self.places.counts[order])

    @cached_property
    def _kriging(self) -> Kriging:
        return Kriging.of(self._places.problem, np.ones(()), AT_POINTS)
