"""A solver that was made from a table, and holds later tables to its labels."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jax
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._models.labelled import with_columns
from rbfjax._models.model import Model
from rbfjax._numerics.labels import Columns, columns_of, digest_rows, in_order, rows_differ

if TYPE_CHECKING:
    from rbfjax._fitting.local_solver import LocalSolver
    from rbfjax._fitting.solver import Solver


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class LabelledSolver:
    _solver: "Solver | LocalSolver"
    columns: Columns | None = field(metadata={"static": True})
    _rows: str | None = field(metadata={"static": True})

    def fit(self, y: ArrayLike) -> Model:
        """As `Solver.fit`."""
        model = self._solver.fit(y)
        self._check_rows(y)
        return with_columns(model, self.columns)

    def std(self, points: ArrayLike, y: ArrayLike, *, noise: bool = False) -> Array:
        """As `Solver.std`."""
        deviations = self._solver.std(in_order("points", points, self.columns), y, noise=noise)
        self._check_rows(y)
        return deviations

    def _check_rows(self, y: ArrayLike) -> None:
        """After the solver's own checks, which say more of a wrong length."""
        if self._rows is not None and digest_rows(y) not in (None, self._rows):
            raise rows_differ("y", "x")

    def __repr__(self) -> str:
        return repr(self._solver)


def labelled_like(
    x: object, solver: "Solver | LocalSolver"
) -> "Solver | LocalSolver | LabelledSolver":
    labels = columns_of(x), digest_rows(x)
    return LabelledSolver(solver, *labels) if any(labels) else solver
