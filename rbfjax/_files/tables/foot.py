"""Rows at the foot of a table that sum it up or remark on it, and are no points."""

import csv
import itertools
import re
from collections import Counter

import numpy as np

from rbfjax._files.tables.cells import is_gap, is_number, is_text
from rbfjax._files.tables.table import Table
from rbfjax._host.warnings import warn

_SUMMARY = re.compile(
    r"(?:(?:grand|overall|column) |sub-?)?"
    r"(?:total[es]?|sums?|means?|averages?|avg|median|min(?:imum)?|max(?:imum)?|count|range"
    r"|sd|std|st(?:d|andard)?\.? ?dev(?:iation)?|variance"
    r"|summe|gesamt|mittelwert|somme|moyenne|suma|promedio|totaal|gemiddelde|итого|合计|合計|平均)"
    # Not any word, since a station may be called Range Post or Mean High Water.
    r"(?: (?:of |over )?(?:all|(?:all |the )?(?:points|rows|records|samples|stations|values?)))?"
    r"[ .:]*(?:\(.*\))?[ :]*"
)
# What database shells print below a result.
_ROW_COUNT = re.compile(r"\(\d+ rows?(?: affected)?\)")
_LINES_LOOKED_AT = 40
# A label that comes this often is a category, such as the statistic that each row holds.
_REPEATS_OF_A_CATEGORY = 3
# Among fewer points, the last is too often the sum or the middle of the others by design.
_LEAST_POINTS_SUMMED = 9
_MOST_BARE_ROWS = 2


def without_labelled_foot(text: str, separator: str, source: str) -> str:
    """The text, less last rows that begin with a word such as "Total", or hold only a sentence."""
    lines = text.rstrip().rsplit("\n", _LINES_LOOKED_AT)
    rows = [_filled_cells(line, separator) for line in lines[len(lines) > _LINES_LOOKED_AT :]]
    labels = [" ".join(itertools.takewhile(is_text, row)) for row in rows]
    repeats = Counter(labels)

    def is_foot(row: list[str], label: str) -> bool:
        if _ROW_COUNT.fullmatch(" ".join(row)):
            return True
        if _SUMMARY.fullmatch(label.lower()):
            return repeats[label] < _REPEATS_OF_A_CATEGORY
        return not row or (len(row) == 1 and row[0][0].isalpha() and " " in row[0])

    end = len(rows)
    while end and is_foot(rows[end - 1], labels[end - 1]):
        end -= 1
    found = [label for label in labels[end:] if label]
    if not found or not any(is_number(cell) for row in rows[:end] for cell in row):
        return text
    named = ", ".join(repr(label[:40]) for label in found)
    warn(f"{source}: left out {named} at the foot of the table; if that is a point, rename it")
    return "\n".join(lines[: len(lines) - len(rows) + end]) + "\n"


def _filled_cells(line: str, separator: str) -> list[str]:
    line = line[:10_000]
    cells = line.split() if separator == " " else next(csv.reader([line], delimiter=separator), [])
    return [cell for cell in (cell.strip(' "') for cell in cells) if not is_gap(cell)]


def count_points(table: Table, numbers: np.ndarray, places: np.ndarray) -> int:
    """How many rows stand above any last ones that hold just the sums or means of the columns."""
    for count in range(max(len(numbers) - _MOST_BARE_ROWS, _LEAST_POINTS_SUMMED), len(numbers)):
        if all(_sums_up(row, numbers[:count]) for row in numbers[count:]):
            named = " and ".join(f"{table.row_word} {place}" for place in places[count:])
            warn(f"{table.source}: left out {named}, with the totals or means of the rows above")
            return count
    return len(numbers)


def _sums_up(row: np.ndarray, above: np.ndarray) -> bool:
    for number, column in zip(row.tolist(), above.T, strict=True):
        with np.errstate(all="ignore"):
            total, spread = column.sum(), column.std()
        # The row was rounded as it was written, but a coarse match may be chance.
        decimals = next((at for at in range(17) if round(number, at) == number), 17)
        rounding = min(0.51 * 10.0**-decimals, spread / 50) + 1e-12 * abs(number)
        is_mean = abs(number - total / len(column)) <= rounding + 1e-4 * spread
        if not (is_mean or abs(number - total) <= rounding + 1e-4 * spread * len(column) ** 0.5):
            return False
    return True
