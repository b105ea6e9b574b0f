"""What one cell of a table holds: a number in some country's spelling, a gap, or text."""

import math
import re
from collections.abc import Callable, Iterable

_GAPS = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "-"}
_REMARK = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|//|%|>|```|\x1a")
_BOUND = re.compile(r"(?:[<>]=?|[≤≥])\s*(?=\S)")
_SPACERS = " \u00a0\u202f\u2009'\u2019"
_TO_POINT = {
    ".": str.maketrans("\u2212", "-", "," + _SPACERS),
    ",": str.maketrans("\u2212,", "-.", "." + _SPACERS),
}


def _spelling(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}{_SPACERS}]\d{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[-+\u2212]?{digits}(?:[eE][-+]?\d+)?")


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}


def decimal_marks(cell: str) -> set[str]:
    """The decimal marks under which `cell` is a number: both for "12" and for "1,234"."""
    return {mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(cell)}


def is_number(cell: str) -> bool:
    """A bound counts as one."""
    return bool(decimal_marks(without_bound(cell))) and not cell.endswith(",")


def without_bound(cell: str) -> str:
    return cell[sign.end() :] if (sign := _BOUND.match(cell)) else cell


def side_of(cell: str) -> int:
    """-1 for a number that the value lies below, 1 for one that it lies above, and else 0."""
    return 0 if not (_BOUND.match(cell) and is_number(cell)) else 1 if cell[0] in ">≥" else -1


def is_gap(cell: str) -> bool:
    return cell.lower() in _GAPS


def is_remark(cell: str) -> bool:
    return bool(_REMARK.match(cell))


def is_aside(row: list[str]) -> bool:
    """Whether a row is a remark, as a lone "> 12" is: GMT begins each segment so."""
    return is_remark(row[0]) and not (side_of(row[0]) and any(map(is_number, row[1:])))


def is_text(cell: str) -> bool:
    return not (is_number(cell) or is_gap(cell))


def number_reader(cells: Iterable[str], usual_mark: str | None) -> Callable[[str], float]:
    """A function from a cell to its number, in the spelling that `cells` show.

    It gives NaN for a gap, and its ValueError completes the sentence "the cell ...".
    """
    votes = {".": 0, ",": 0}
    grouped = False
    for cell in cells:
        if len(marks := decimal_marks(cell)) == 1:
            votes[marks.pop()] += 1
            grouped |= cell.count(",") + cell.count(".") > 1
    mark = max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else usual_mark

    def read(cell: str) -> float:
        if is_gap(cell):
            return math.nan
        if not _SPELLINGS[mark or "."].fullmatch(cell):
            fault = "has another decimal mark than the rest" if is_number(cell) else None
            fault = "is a bound, which only a value to be fitted may be" if side_of(cell) else fault
            raise ValueError(f"{fault or 'is not a number'}; mend or remove it")
        # Among decimal commas, 1.234 is a thousand only if other cells group their digits too.
        if (mark is None and "," in cell) or (mark == "," and "." in cell and not grouped):
            raise ValueError(
                "may hold a decimal mark or a thousands separator; "
                "save the table with decimal points and no separators"
            )
        number = float(cell.translate(_TO_POINT[mark or "."]))
        if math.isinf(number):
            raise ValueError("is too large; mend or remove it")
        return number

    return read
