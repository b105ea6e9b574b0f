"""How a solver's values follow its points, which may have been labelled, masked or merged."""

from dataclasses import dataclass, field, replace
from typing import Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from rbfjax._core.arrays.library import EitherArray, library_for
from rbfjax._core.arrays.rows import where_rows
from rbfjax._core.programs.tracing import is_traced
from rbfjax._eager.layout.merging import Merging, merge_groups, merging_of
from rbfjax._eager.layout.repeats import find_repeats, warn_of_conflicts
from rbfjax._eager.running.placing import on_host
from rbfjax._inputs.arrays import as_array, require_finite
from rbfjax._inputs.labels import Columns, RowLabels, rows_of
from rbfjax._inputs.problem import Problem


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Rows:
    used: EitherArray | None  # The user's rows that are left, unless all are.
    kept: EitherArray | None  # Which of those count, if that was traced. Then none are merged.
    merging: Merging | None
    smoothing: EitherArray | None  # Of the rows that merge, whose values conflict where it is 0.
    count: int = field(metadata={"static": True})
    columns: Columns | None = field(metadata={"static": True})
    labels: RowLabels | None = field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        given: Problem,
        count: int,
        columns: Columns | None = None,
        labels: RowLabels | None = None,
    ) -> tuple[Self, Problem]:
        """The rows, and the problem on distinct points."""
        used = None if len(given.rows) == count else given.rows.astype(np.int32)
        rows = cls(used, given.kept, None, None, count, columns, labels)
        if is_traced(given.x) or given.kept is not None:
            return rows, given
        groups = find_repeats(given)
        if groups.max() + 1 == len(groups):
            return rows, given
        merging = merging_of(given, groups)[0]
        return replace(rows, merging=merging, smoothing=given.smoothing), merge_groups(
            given, groups
        )

    def in_dtype(self, dtype: np.dtype) -> Self:
        return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, self)

    def values(self, y: ArrayLike) -> EitherArray:
        """The user's values, checked, and with a row for each distinct point."""
        values, rows = as_array("y", y, allow_complex=True), on_host(self)
        if values.shape[:1] != (self.count,) or values.size == 0:
            raise ValueError(
                f"y must have values for each of the {self.count} points, not shape {values.shape}"
            )
        if self.labels is not None and (index := rows_of(y)) is not None:
            self.labels.check("y", index)
        used = np.arange(self.count) if rows.used is None else rows.used
        if not is_traced(values, used, rows.kept):
            is_used = np.zeros(self.count, bool)
            is_used[used] = True if rows.kept is None else rows.kept
            cure = "mend the data, or factorize the other points"
            require_finite("y", where_rows(is_used, values, 0), cure)
        values = values if rows.used is None else library_for(values, used).asarray(values)[used]
        if rows.merging is None:
            return values
        warn_of_conflicts(values, rows.smoothing, used, rows.merging.groups)
        return rows.merging.mean(values)
