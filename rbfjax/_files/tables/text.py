"""Finding the table in a text file: its encoding, separator, header and rows."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rbfjax._files.tables.cells import (
    is_aside,
    is_gap,
    is_number,
    is_remark,
    is_text,
    number_reader,
    side_of,
    without_bound,
)
from rbfjax._files.tables.contents import check_size
from rbfjax._files.tables.foot import without_labelled_foot
from rbfjax._files.tables.header import Row, find_header
from rbfjax._files.tables.table import Table
from rbfjax._host.warnings import warn

SAMPLE_ROWS = 300
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class _Text(Table):
    text: str
    separator: str
    first_line: int
    may_be_bound: int | None = None

    def with_bounds(self, column: int) -> tuple[Table, dict[int, int]]:
        rows = self._data_rows() if re.search("[<>≤≥]", self.text) else ()
        sides = {line: side for line, row in rows if (side := side_of(row[column].strip()))}
        return replace(self, may_be_bound=column if sides else None), sides

    @property
    def may_be_split(self) -> bool:
        return self.separator == "," and "." not in self.text

    def cells(self, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        if (whole := self._all_at_once()) is not None:
            return whole[:, columns], self.first_line + np.arange(len(whole))
        lines, cells = [], []
        for line, row in self._data_rows():
            lines.append(line)
            if (at := self.may_be_bound) is not None and side_of(row[at].strip()):
                row[at] = without_bound(row[at].strip())
            cells += [row[column] for column in columns]
        numbers = _plain_numbers(cells)
        if numbers is None:
            cells = [cell.strip() for cell in cells]
            read = number_reader(cells, "," if self.separator == ";" and _commas(cells) else None)
            numbers = np.empty(len(cells))
            for index, cell in enumerate(cells):
                try:
                    numbers[index] = read(cell)
                except ValueError as error:
                    row_at, column_at = divmod(index, len(columns))
                    raise ValueError(
                        f"{self.source}, {self.row_word} {lines[row_at]}: {cell[:40]!r} "
                        f"in {self.name(columns[column_at])} {error}"
                    ) from None
        return numbers.reshape(-1, len(columns)), np.array(lines)

    def _all_at_once(self) -> np.ndarray | None:
        """The quick way, for lines that hold finite numbers and nothing else."""
        body = self.text.split("\n", self.first_line - 1)[-1].rstrip()
        if not (body and body.isascii()):
            return None
        delimiter = None if self.separator == " " else self.separator
        try:
            whole = np.loadtxt(io.BytesIO(body.encode()), float, None, delimiter, ndmin=2)
        except ValueError:
            return None
        is_plain = whole.shape == (body.count("\n") + 1, self.width) and np.isfinite(whole).all()
        return whole if is_plain else None

    def _data_rows(self) -> Iterator[Row]:
        for line, row in _rows(self.text, self.separator, self.source):
            if line < self.first_line:
                continue
            # In a column of text, "#12" is a label and not a remark.
            if is_aside(row) and (0 in self.numeric or len(row) != self.width):
                continue
            if len(row) != self.width:
                row = self._to_width(line, row)
            yield line, row

    def _to_width(self, line: int, row: list[str]) -> list[str]:
        """Mend a row of the wrong length, where that cannot have moved a number."""
        last = self.width - 1
        if len(row) > self.width:
            extra = [cell.strip() for cell in row[self.width :] if cell.strip()]
            free_text = last not in self.numeric and is_text(row[last].strip())
            harmless = not extra or free_text or is_remark(extra[0])
        else:
            harmless = len(row) > self.numeric[-1]
        if not harmless:
            raise ValueError(
                f"{self.source}, line {line}: {len(row)} cells where the table has "
                f"{self.width} columns; mend or remove the line"
            )
        return row + [""] * (self.width - len(row))


def _commas(cells: list[str]) -> bool:
    return any("," in cell for cell in cells)


def _plain_numbers(cells: list[str]) -> np.ndarray | None:
    """The quick way, for cells that Python reads as they stand."""
    try:
        numbers = np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        return None
    return None if np.isinf(numbers).any() or "_" in "".join(cells) else numbers


def read_text(text: str, source: str, separator: str | None = None) -> Table:
    """Work out the layout of the table in `text`."""
    check_size(source, rows=text.count("\n") - 1)
    separator = separator or _separator(text, source)
    text = without_labelled_foot(text, separator, source)
    sample = _sample(text, separator, source)
    body = [row for _, row in sample if any(map(is_number, row))]
    body = [row for row in body if not is_aside(row)] or body
    if not body:
        raise ValueError(f"{source} has no rows of numbers; give a table with one point a row")
    # Later rows settle a tie, since titles come first.
    width = Counter(map(len, reversed(body))).most_common(1)[0][0]
    body = [row for row in body if len(row) == width]
    numeric = [
        column
        for column, cells in enumerate(zip(*body, strict=True))
        if sum(map(is_number, cells)) >= max(1, sum(map(is_text, cells)))
    ]
    if not numeric:
        raise ValueError(f"{source} has no column of numbers; give a table with one point a row")
    names, first_line, rows, unmatched = find_header(sample, width, numeric, separator == " ")
    if unmatched:
        warn(
            f"{source}: the names on line {unmatched} cannot be matched to the {width} columns; "
            "give each column a name in one row, or choose --columns by number"
        )
    width = len(names) if names else width
    if names is None and _is_false_point(sample, first_line, text):
        warn(f"{source}: line {first_line} is taken as a header")
        first_line += 1
    return _Text(
        text,
        separator,
        first_line,
        source=source,
        width=width,
        names=names,
        other_names=rows,
        numeric=numeric,
        bounded=[at for at in numeric if 2 * sum(bool(side_of(r[at])) for r in body) > len(body)],
        row_word="line",
    )


def decode(data: bytes, source: str) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    start = data[:400]
    if encoding == "utf-8-sig" and start.count(0) > len(start) // 3:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Digits and separators are the same in every code page; only labels can come out wrong.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", text[:2000])) > len(text[:2000]) / 20:
        raise ValueError(
            f"{source} is damaged, misnamed or not a text table; get it again, "
            "or name an SRTM tile after its corner, as in N42E001.hgt"
        )
    return text.replace("\0", "").replace("\r\n", "\n").replace("\r", "\n")


def _rows(text: str, separator: str, source: str) -> Iterator[Row]:
    """The rows that hold anything. The separator " " stands for any run of spaces and tabs."""
    if separator == " " and re.search("[<>≤≥]", text):
        text = re.sub(r"(?<=[ \t][<>≤≥])(=?)[ \t]+(?=[-+.]?\d)", r"\1", text)
    lines: Iterator[str] = io.StringIO(text)
    if separator == " ":
        lines = (line.replace("\t", " ").strip(" \n") for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if reader.line_num > line and any(_swallows_rows(cell, separator) for cell in row):
                raise csv.Error("a quotation mark is never closed")
            if "".join(row).strip():
                yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{source}, line {line}: {error}; mend or remove the line") from None


def _swallows_rows(cell: str, separator: str) -> bool:
    return sum(map(is_number, re.split(f"[\n{separator}]", cell))) > 1


def _sample(text: str, separator: str, source: str) -> list[Row]:
    rows = itertools.islice(_rows(text[: 2**20], separator, source), SAMPLE_ROWS)
    return [(line, [cell.strip() for cell in row]) for line, row in rows]


def _separator(text: str, source: str) -> str:
    """The separator that yields the most numbers. Spaces also stand in text, so they come last."""
    lines = [line for line in text[: 2**20].split("\n") if re.search(r"\d", line)]
    # Quotation marks pair up only under the right separator, so the trial goes without them.
    start = "\n".join(lines[:SAMPLE_ROWS][-50:]).replace('"', "")

    def count(separator: str) -> tuple[int, int]:
        rows = [row for _, row in _sample(start, separator, source) if len(row) > 1]
        cells = [cell for row in rows for cell in row if not is_gap(cell)]
        # Split at commas, "1,5 200,5" must not pass for three numbers.
        numbers = sum(
            is_number(cell) and (separator != "," or " " not in without_bound(cell))
            for cell in cells
        )
        return numbers, numbers - len(cells)

    best = max("\t;|,", key=count)
    (numbers, tidiness), (spaced_numbers, spaced_tidiness) = count(best), count(" ")
    if spaced_numbers > 3 * numbers or (spaced_numbers >= numbers and spaced_tidiness > tidiness):
        return " "
    return best


def _is_false_point(sample: list[Row], first_line: int, text: str) -> bool:
    """Whether the first row counts the rows or numbers the columns, in a table of fractions."""
    first, *rest = (row for line, row in sample if line >= first_line)
    whole = [all(cell.isdecimal() for cell in row) for row in (first, *rest)]
    if len(rest) < 10 or not whole[0] or any(whole[1:]):
        return False
    if len(first) > 1 and first == [str(column) for column in range(len(first))]:
        return True
    count = text.rstrip().count("\n") + 1 - first_line
    return any(
        cell == str(count) and not any(len(row[column].split(".")[0]) >= len(cell) for row in rest)
        for column, cell in enumerate(first[: min(map(len, rest))])
    )
