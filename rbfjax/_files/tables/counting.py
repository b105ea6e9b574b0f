"""Columns that merely count the rows, as the numbers of wells and samples do."""

import re
from collections.abc import Sequence

import numpy as np

from rbfjax._files.tables.names import meaning
from rbfjax._files.tables.table import Table
from rbfjax._host.warnings import warn

_LEAST_ROWS = 3
_TIME = re.compile(r"(?i)(t|time|year|month|week|day|hour|minute|second)s?\b")


def _counts_rows(numbers: np.ndarray) -> bool:
    """Whether these are whole numbers in any order, each there once, with few left out."""
    if len(numbers) < _LEAST_ROWS or not np.ptp(numbers) < 2 * len(numbers) - 2:
        return False
    return bool((numbers % 1 == 0).all()) and len(np.unique(numbers)) == len(numbers)


def is_counter(table: Table, column: int) -> bool:
    """Whether a column so plainly numbers the rows that it can be passed over."""
    if _is_named(table, column):
        return False
    try:
        numbers = table.cells([column])[0][:, 0]
    except ValueError:
        return False
    return _counts_rows(numbers) and bool((np.diff(numbers) > 0).all())


def warn_of_counters(table: Table, columns: Sequence[int], numbers: np.ndarray) -> None:
    """For columns that were guessed, and their `numbers`."""
    for column, cells in zip(columns, numbers.T, strict=True):
        if not _is_named(table, column) and _counts_rows(cells):
            warn(
                f"{table.source}: {table.name(column)} seems only to count the rows, and is used "
                f"all the same; --columns chooses from: {table.listing}"
            )


def _is_named(table: Table, column: int) -> bool:
    name = table.name(column)
    # "n" names a count as often as a northing.
    return name.lower() != "n" and bool(meaning(name) not in (None, "label") or _TIME.match(name))
