"""The global fit that gives support points their values, and that a model is checked against."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rbfjax._core.arrays.library import EitherArray, matmul
from rbfjax._core.arrays.precision import FLOAT64
from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.host.fit import factorize_clusters, is_settled, shares_at, values_at
from rbfjax._eager.patches.coarse import gently
from rbfjax._eager.running.room import has_room
from rbfjax._inputs.problem import Problem
from rbfjax._solve.dense import Factorization, solve_dense
from rbfjax._solve.setting import Setting

_MOST_TO_COMPLETE = 10_000


@dataclass(frozen=True, eq=False)
class Reference:
    """Places are in the data's coordinates, and values are real columns with a row a point."""

    problem: Problem
    epsilon: EitherArray
    supports: np.ndarray  # (v, d)
    checkpoints: np.ndarray  # (q, d)
    every_row: np.ndarray  # All the points but strays.
    rows: np.ndarray  # The points that the reference is fitted to,
    fewer_rows: np.ndarray | None  # and those of a coarser one, unless the first has them all.

    @cached_property
    def factorization(self) -> Factorization:
        return self._factorized(self.rows)

    def _factorized(self, rows: np.ndarray) -> Factorization:
        return factorize_clusters(*gently(self.problem.take(rows), self.epsilon))

    def at_supports(self, values: EitherArray) -> EitherArray:
        if not is_settled(self.problem, self.epsilon):
            problem, epsilon = gently(replace(self.problem, y=values).take(self.rows), self.epsilon)
            setting = Setting.of(problem, epsilon)
            model = solve_dense(setting, problem.inner(problem.y), way="lu", may_repeat=False)
            return model(self.supports)
        if is_traced(values):
            shares = shares_at(self.factorization, self.supports)
            return matmul(shares.astype(values.dtype), values[self.rows])
        return values_at(self.factorization, values[self.rows], self.supports)

    def at_checkpoints(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The global fit there, and how far off that may be for want of the other points."""
        found = values_at(self.factorization, values[self.rows], self.checkpoints)
        if (rows := self.fewer_rows) is None:
            return found, np.zeros_like(found)
        rough = values_at(self._factorized(rows), values[rows], self.checkpoints)
        # What is left is a third of the step for smooth values, and most of it for noise.
        return found, abs(found - rough) / 2

    def completed(self) -> "Reference | None":
        """The reference of all the points, if this one is not, and that is within reach."""
        count = len(self.every_row)
        is_affordable = count <= _MOST_TO_COMPLETE and has_room(count, FLOAT64, 4)
        if self.fewer_rows is None or not is_affordable:
            return None
        return replace(self, rows=self.every_row, fewer_rows=None)
