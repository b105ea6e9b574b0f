"""Excel workbooks. A sheet is written out as text, so that one reader finds every header."""

from __future__ import annotations

import copy
import csv
import dataclasses
import io
import itertools
import warnings
from typing import TYPE_CHECKING

from rbfjax._files.tables.contents import Contents, blaming_the_file, check_size
from rbfjax._files.tables.roles import axis_of
from rbfjax._files.tables.table import Table
from rbfjax._files.tables.text import SAMPLE_ROWS, read_text
from rbfjax._host.extras import require
from rbfjax._host.progress import reached
from rbfjax._host.warnings import warn

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet as Sheet


def read_workbook(contents: Contents, name: str | None) -> Table:
    """The table on the sheet with this name or number, or else on the one that holds points."""
    openpyxl, source, members = require("openpyxl", "excel"), contents.source, contents.members()
    if any(member.filename == "xl/workbook.bin" for member in members):
        raise ValueError(f"{source} is a binary workbook; save it as .xlsx or CSV")
    check_size(f"{source}, unpacked,", size=sum(member.file_size for member in members))
    with contents.open() as file:
        with blaming_the_file(source), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles, which play no part here.
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheets = book.worksheets
        sheet = _sheet_of_points(sheets, source) if name is None else _named(sheets, name, source)
        source = f"{source} (sheet {sheet.title!r})"
        text = _as_text(sheet, source)
    return dataclasses.replace(read_text(text, source, "\t"), row_word="row")


def _named(sheets: list[Sheet], name: str, source: str) -> Sheet:
    for sheet in sheets:
        if sheet.title.casefold() == name.casefold():
            return sheet
    if name.isdecimal() and 1 <= int(name) <= len(sheets):
        return sheets[int(name) - 1]
    raise ValueError(f"{source} has no sheet {name!r}; give --sheet one of: {_listing(sheets)}")


def _sheet_of_points(sheets: list[Sheet], source: str) -> Sheet:
    sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    if len(sheets) == 1:
        return sheets[0]
    ranks = {sheet: _rank(sheet, source) for sheet in sheets}
    if not any(ranks.values()):
        raise ValueError(f"{source} has no sheet of numbers; give a table with one point a row")
    best = [sheet for sheet in sheets if ranks[sheet] == max(ranks.values())]
    if len(best) > 1:
        raise ValueError(f"{source} has several tables; give --sheet one of: {_listing(best)}")
    if others := [sheet for sheet in sheets if ranks[sheet] > 1 and sheet not in best]:
        warn(f"{source}: took the sheet {_listing(best)}; --sheet can choose {_listing(others)}")
    return best[0]


def _rank(sheet: Sheet, source: str) -> int:
    """3 if the top of a sheet names x and y, 2 for other columns of numbers, 1 for one, else 0."""
    text = _as_text(sheet, source, SAMPLE_ROWS)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            table = read_text(text, source, "\t")
    except ValueError:
        return 0
    if {0, 1} <= {axis_of(table.name(column)) for column in table.numeric}:
        return 3
    return min(len(table.numeric), 2)


def _listing(sheets: list[Sheet]) -> str:
    return ", ".join(repr(sheet.title) for sheet in sheets[:50])


def _as_text(sheet: Sheet, source: str, most_rows: int | None = None) -> str:
    """A line for each row, with tabs between cells, as wide as the first rows that are filled."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    with blaming_the_file(source), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # Some programs state too small a size, and the rest would be lost.
        stated_rows, sheet = sheet.max_row or 2**20, copy.copy(sheet)
        sheet.reset_dimensions()
        rows = itertools.islice(sheet.iter_rows(values_only=True), most_rows)
        top = list(itertools.islice(rows, SAMPLE_ROWS))
        filled = (at for row in top for at, cell in enumerate(row) if cell is not None)
        width = max(filled, default=0) + 1
        for count, row in enumerate(itertools.chain(top, rows), 1):
            cells = ["" if cell is None else " ".join(str(cell).split()) for cell in row[:width]]
            writer.writerow(cells + [""] * (width - len(cells)) if any(cells) else [])
            check_size(source, size=text.tell(), rows=count)
            if most_rows is None:
                reached(count / stated_rows)
    return text.getvalue()
