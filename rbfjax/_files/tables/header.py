"""The names of a table's columns, among titles, units and headers of several rows."""

import itertools
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from rbfjax._files.tables.cells import is_aside, is_number, is_remark, is_text
from rbfjax._files.tables.names import is_unit, meaning

Row = tuple[int, list[str]]  # the line number, and the cells

# How much a name says: "Longitude" more than the "E" or "X" that stands with it.
_RANKS = {None: 0, "label": 1, "longitude": 3, "latitude": 3}


class Header(NamedTuple):
    names: list[str] | None
    first_line: int  # of the data
    rows: tuple[list[str], ...] = ()  # as they stand, since --columns may quote any of them
    unmatched: int | None = None  # a line that names x and y, but not column by column


def find_header(sample: list[Row], width: int, numeric: list[int], is_spaced: bool) -> Header:
    """`is_spaced` says that runs of spaces part the cells, so that an empty one cannot be seen."""

    def share(row: list[str], kind: Callable[[str], bool]) -> float:
        return sum(kind(row[column]) for column in numeric if column < len(row)) / len(numeric)

    def numbers_in(row: list[str]) -> float:
        return 0 if is_aside(row) and 0 in numeric else share(row, is_number)

    def is_header(row: list[str]) -> bool:
        return _usual_names(row) > 1 and not any(map(is_number, row))

    def tier(index: int) -> list[str] | None:
        """A row beside the names, if it can be part of the header."""
        row = sample[index][1] if 0 <= index < start else []
        if not row or any(map(is_number, row)) or is_remark(row[0]) or any(row[width:]):
            return None
        return None if is_spaced and len(row) != width else (row + [""] * width)[:width]

    def stacked(index: int, names: list[str]) -> tuple[list[str], tuple[list[str], ...]]:
        if len(names) != width:
            return names, ()
        below = [row for step in (1, 2) if (row := tier(index + step))]
        above = tier(index - 1) if sample[index - 1][0] == sample[index][0] - 1 else None
        return _joined(above, names, below), (names, *below)

    # A title such as "Survey, 2020, 3" can be mostly numbers, but not above the usual names.
    top = list(itertools.takewhile(lambda row: numbers_in(row) < 1, (row for _, row in sample)))
    named = next((at for at, row in enumerate(top) if is_header(row)), 0)
    start = next((at for at in range(named, len(sample)) if numbers_in(sample[at][1]) > 0.5), 0)
    headers = []
    for index, (_, row) in enumerate(sample[:start]):
        # Below another row, a short one has lost its empty last cells, and not its first.
        is_short = len(row) < width and not row[0] and tier(index - 1)
        own = tier(index) if is_short else _names(row, width, numeric)
        if own and share((found := stacked(index, own))[0], is_text) > 0.5:
            headers.append((share(own, is_text) > 0.5, _usual_names(own), index, found))
    # A first row with a bad cell must be reported, and not passed over as a title.
    names = None
    rows: tuple[list[str], ...] = ()
    if headers:
        *_, index, (names, rows) = max(headers)
        early = [line for line, row in sample[index + 1 : start] if numbers_in(row)]
    else:
        early = [
            line
            for line, row in sample[:start]
            if len(row) == width and numbers_in(row) and share(row, is_text) <= 0.5
        ]
    unmatched = [line for line, row in sample[:start][-3:] if _names_plane(row)]
    return Header(
        names,
        min([*early, sample[start][0]]),
        rows,
        unmatched[-1] if unmatched and not _names_plane(names or []) else None,
    )


def _joined(above: list[str] | None, names: list[str], below: list[list[str]]) -> list[str]:
    """A name for each column. A merged cell has its text in its first column and row alone."""
    above = above or [""] * len(names)
    # A title may say "Elevation" too, but it is alone in its row.
    is_tier = sum(map(bool, above)) > 1 and _usual_names(above) > 0
    joined = []
    for name, upper, *lower in zip(names, above, *below, strict=True):
        cells = [name, *lower, upper if is_tier or not name or is_unit(name) else ""]
        words = [cell for cell in cells if cell and not is_unit(cell)]
        ranks = [_RANKS.get(meaning(word), 2) for word in words]
        joined.append(words[ranks.index(max(ranks))] if words else name)
    counts = Counter(joined)
    group = ""
    for column, (name, upper, *lower) in enumerate(zip(joined, above, *below, strict=True)):
        group = upper or group
        if name and counts[name] > 1:
            parts = dict.fromkeys([group, names[column], *lower])
            joined[column] = " ".join(filter(None, parts))
    return joined


def _names(row: list[str], width: int, numeric: list[int]) -> list[str] | None:
    """`row` as the names of `width` columns, if it can be that."""
    if sum(map(is_unit, row)) > len(row) / 2:
        return None
    names = [row[0].lstrip("#/% "), *row[1:]]
    if len(names) > width:  # as in "# x (m) y (m) z (m)", split at spaces
        names = [name for name in names if name and not is_unit(name)]
    usual = _usual_names(names)
    if len(names) > width and usual:
        return names
    if len(names) == width - 1 and usual:
        # Either each row ends in a separator, or R left its column of row labels unnamed.
        return ["", *names] if width - 1 in numeric else [*names, ""]
    return names if len(names) == width else None


def _usual_names(row: list[str]) -> int:
    return sum(meaning(name) not in (None, "label") for name in row)


def _names_plane(row: list[str]) -> bool:
    found = set(map(meaning, row))
    return {"x", "y"} <= found or {"longitude", "latitude"} <= found
