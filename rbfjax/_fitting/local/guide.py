"""The global fit that gives props their values, and that the finished model is checked against."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rbfjax._fitting.exact import fit_exact
from rbfjax._fitting.local.host_fit import HostFit, is_settled
from rbfjax._fitting.local.top import gently
from rbfjax._fitting.problem import Problem
from rbfjax._fitting.room import has_room
from rbfjax._numerics.points import is_traced, matmul

_MOST_TO_COMPLETE = 10_000


@dataclass(frozen=True, eq=False)
class Guide:
    """Places are in the data's coordinates, and values are real columns with a row a point."""

    problem: Problem
    epsilon: Any
    props: np.ndarray  # (v, d)
    probes: np.ndarray  # (q, d)
    every_row: np.ndarray  # All the points but strays.
    rows: np.ndarray  # The points that the guide is fitted to,
    fewer_rows: np.ndarray | None  # and those of a coarser one, unless the first has them all.

    @cached_property
    def fit(self) -> HostFit:
        return HostFit(*gently(self.problem.take(self.rows), self.epsilon))

    @cached_property
    def _coarser_fit(self) -> HostFit:
        assert self.fewer_rows is not None
        return HostFit(*gently(self.problem.take(self.fewer_rows), self.epsilon))

    @cached_property
    def _shares(self) -> np.ndarray:
        return self.fit.shares(self.props).astype(self.problem.dtype)

    def at_props(self, values: Any) -> Any:
        if not is_settled(self.problem, self.epsilon):
            problem = replace(self.problem, y=values).take(self.rows)
            return fit_exact(*gently(problem, self.epsilon), "lu")(self.props)
        if is_traced(values):
            return matmul(self._shares, values[self.rows])
        return self.fit.values(self.fit.solve(values[self.rows]), self.props)

    def at_probes(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The global fit there, and how far off that may be for want of the other points."""
        found = self.fit.values(self.fit.solve(values[self.rows]), self.probes)
        if self.fewer_rows is None:
            return found, np.zeros_like(found)
        coarser = self._coarser_fit
        rough = coarser.values(coarser.solve(values[self.fewer_rows]), self.probes)
        # What is left is a third of the step for smooth values, and most of it for noise.
        return found, abs(found - rough) / 2

    def completed(self) -> "Guide | None":
        """The guide of all the points, if this one is not, and that is within reach."""
        count = len(self.every_row)
        is_affordable = count <= _MOST_TO_COMPLETE and has_room(count, np.dtype(float), 2)
        if self.fewer_rows is None or not is_affordable:
            return None
        return replace(self, rows=self.every_row, fewer_rows=None)
