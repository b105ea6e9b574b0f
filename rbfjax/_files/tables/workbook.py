"""Excel workbooks. A sheet is written out as text, so that one reader finds every header."""

from __future__ import annotations

import copy
import csv
import dataclasses
import io
import itertools
import re
import warnings
import zipfile
from collections import defaultdict
from typing import TYPE_CHECKING, BinaryIO

from rbfjax._files.tables.contents import Contents, blaming_the_file, check_size
from rbfjax._files.tables.roles import axis_of
from rbfjax._files.tables.table import Table, no_results
from rbfjax._files.tables.text import SAMPLE_ROWS, read_text
from rbfjax._host.extras import require
from rbfjax._host.progress import reached
from rbfjax._host.warnings import warn

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet as Sheet

# The end of a formula, with no result after it or with 0.
_EMPTY_FORMULA = re.compile(rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f [^>]*/>)(?!\s*<(?:\w+:)?v>(?!0?<))")


def read_workbook(contents: Contents, name: str | None) -> Table:
    """The table on the sheet with this name or number, or else on the one that holds points."""
    source, members = contents.source, contents.members()
    if any(member.filename == "xl/workbook.bin" for member in members):
        raise ValueError(f"{source} is a binary workbook; save it as .xlsx or CSV")
    check_size(f"{source}, unpacked,", size=sum(member.file_size for member in members))
    with contents.open() as file:
        sheets = _sheets(file, source, results=True)
        sheet = _sheet_of_points(sheets, contents) if name is None else _named(sheets, name, source)
        source = f"{source} (sheet {sheet.title!r})"
        text = _as_text(sheet, source)
        uncomputed = _uncomputed(sheet, contents)
    try:
        table = read_text(text, source, "\t")
    except ValueError:
        if uncomputed:
            raise ValueError(no_results(source)) from None
        raise
    return dataclasses.replace(table, row_word="row", uncomputed=uncomputed)


def _sheets(file: BinaryIO, source: str, *, results: bool) -> list[Sheet]:
    """The sheets, with each formula's stored result or else with the formula."""
    openpyxl = require("openpyxl", "excel")
    with blaming_the_file(source), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern styles, which play no part here.
        book = openpyxl.load_workbook(file, read_only=True, data_only=results, keep_links=False)
    return list(book.worksheets)


def _uncomputed(sheet: Sheet, contents: Contents) -> dict[int, list[int]]:
    """The rows of each column's formulas that no spreadsheet program has computed yet."""
    missing, zeros, has_result = defaultdict(list), 0, False
    with blaming_the_file(contents.source), contents.open() as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        archive = zipfile.ZipFile(file)
        # Reading a sheet twice more is slow, and a look at the bytes is not.
        parts = (name for name in archive.namelist() if name.endswith(".xml"))
        if not any(_EMPTY_FORMULA.search(archive.read(name)) for name in parts):
            return {}
        written = _named(_sheets(file, contents.source, results=False), sheet.title, "")
        rows = zip(_whole(written).iter_rows(), _whole(sheet).iter_rows(), strict=True)
        for number, (formulas, results) in enumerate(rows, 1):
            for column, (formula, result) in enumerate(zip(formulas, results, strict=True)):
                if formula.data_type != "f":
                    continue
                # A formula whose result is empty text has the type of text.
                if result.value is None and result.data_type == "n":
                    missing[column].append(number)
                zeros += result.value == 0
                has_result |= bool(result.value)
    if zeros > 1 and not has_result:
        # Some programs store 0 in place of every result.
        warn(no_results(f"{contents.source}, whose every formula gives 0, probably"))
    return dict(missing)


def _whole(sheet: Sheet) -> Sheet:
    """Some programs state too small a size, and the rest would be lost."""
    sheet = copy.copy(sheet)
    sheet.reset_dimensions()
    return sheet


def _named(sheets: list[Sheet], name: str, source: str) -> Sheet:
    for sheet in sheets:
        if sheet.title.casefold() == name.casefold():
            return sheet
    if name.isdecimal() and 1 <= int(name) <= len(sheets):
        return sheets[int(name) - 1]
    raise ValueError(f"{source} has no sheet {name!r}; give --sheet one of: {_listing(sheets)}")


def _sheet_of_points(sheets: list[Sheet], contents: Contents) -> Sheet:
    source = contents.source
    sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    if len(sheets) == 1:
        return sheets[0]
    ranks = {sheet: _rank(sheet, source) for sheet in sheets}
    if not any(ranks.values()):
        if any(_uncomputed(sheet, contents) for sheet in sheets):
            raise ValueError(no_results(source))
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
        stated_rows = sheet.max_row or 2**20
        rows = itertools.islice(_whole(sheet).iter_rows(values_only=True), most_rows)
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
