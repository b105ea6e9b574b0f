"""A table of points, whatever kind of file it came from."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from rbfjax._host.warnings import warn


def no_results(subject: str) -> str:
    return (
        f"{subject} has formulas with no stored results; open the workbook in a spreadsheet "
        "program and save it, which computes them"
    )


@dataclass(frozen=True, kw_only=True)
class Table(ABC):
    """A table whose layout is known. Cells are converted only in the columns asked for."""

    source: str
    width: int
    names: list[str] | None
    numeric: list[int]
    bounded: Sequence[int] = ()  # those of the numeric columns that hold mostly bounds
    other_names: tuple[list[str], ...] = ()  # the rows of a header that has several
    row_word: str = "row"  # What this kind of file calls the place of a point.
    # For a sheet's columns, the rows whose formulas have no stored result.
    uncomputed: Mapping[int, list[int]] = field(default_factory=dict)

    @property
    def crs(self) -> str | None:
        """The system of the first two columns, and of the third, if the file states one."""
        return None

    @property
    def listing(self) -> str:
        if self.names is None:
            return f"1 to {self.width} (there is no header)"
        return ", ".join(f"{at + 1} {name[:40]!r}" for at, name in enumerate(self.names[:50]))

    @property
    def may_be_split(self) -> bool:
        """Whether two columns could be one of numbers with decimal commas."""
        return False

    def with_bounds(self, column: int) -> tuple["Table", dict[int, int]]:
        """A table that reads "<5" as 5 in this column, and `side_of` each such cell by place."""
        return self, {}

    def name(self, column: int) -> str:
        return (self.names and self.names[column]) or f"column {column + 1}"

    def numbers(
        self, columns: Sequence[int], *, drop_gaps: bool | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (rows, len(columns)) finite numbers in `columns`, and each row's place in the file.

        A gap is an error unless `drop_gaps`; None means that the user has no such choice.
        """
        numbers, places = self.cells(columns)
        self._check_formulas(columns, places, drop_gaps)

        def first(cells: np.ndarray) -> str:
            row, column = divmod(int(cells.argmax()), len(columns))
            return f"{self.source}, {self.row_word} {places[row]}: {self.name(columns[column])}"

        if (infinite := np.isinf(numbers)).any():
            raise ValueError(f"{first(infinite)} is infinite; mend or remove it")
        if not (gaps := np.isnan(numbers)).any():
            return numbers, places
        if not drop_gaps:
            cure = f"remove the {self.row_word}" if drop_gaps is None else "pass --missing drop"
            raise ValueError(f"{first(gaps)} is a missing number; fill it in, or {cure}")
        has_gap = gaps.any(axis=1)
        warn(
            f"{self.source}: left out {has_gap.sum():,} rows with a missing number, "
            f"the first on {self.row_word} {places[has_gap.argmax()]}"
        )
        return numbers[~has_gap], places[~has_gap]

    def _check_formulas(
        self, columns: Sequence[int], places: np.ndarray, drop_gaps: bool | None
    ) -> None:
        for column, rows in self.uncomputed.items():
            if not len(met := np.intersect1d(rows, places)):
                continue
            fault = no_results(f"{self.source}, row {met[0]}: {self.name(column)}")
            if column in columns and not drop_gaps:
                raise ValueError(fault)
            # A column that seems empty was not among those to choose from.
            if column in columns or column not in self.numeric:
                warn(fault)

    @abstractmethod
    def cells(self, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """As `numbers`, with NaN in the gaps."""
