"""Deciding which columns of a table are coordinates and which is the value."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from rbfjax._files.tables.counting import is_counter
from rbfjax._files.tables.names import meaning
from rbfjax._files.tables.table import Table, no_results

_AXES = {"x": 0, "longitude": 0, "y": 1, "latitude": 1, "z": 2, "height": 2}


def axis_of(name: str) -> int | None:
    """0 for the usual names of x, 1 for those of y and 2 for those of height."""
    return _AXES.get(meaning(name) or "")


def is_degrees(names: Sequence[str]) -> bool:
    return [meaning(name) for name in names[:2]] == ["longitude", "latitude"]


def fit_columns(table: Table, chosen: str | None) -> list[int]:
    """The columns of the coordinates, followed by that of the value."""
    if chosen is not None:
        columns = _chosen(table, chosen)
        if len(columns) < 2:
            raise ValueError("--columns takes the coordinates and then the value, as in x,y,z")
        return columns
    east, north = _on_axis(table, 0), _on_axis(table, 1)
    measured = _measured(table)
    if len(east) == len(north) == 1:
        rest = [column for column in measured if column not in east + north]
        if last := _value_columns(table, rest):
            return east + north + last
    elif len(measured) in (2, 3) and east in ([], measured[:1]) and north in ([], measured[1:2]):
        named = _meaning(table, measured, "z", "height", "value")
        value = named if len(named) == 1 else measured[-1:]
        return [column for column in measured if column not in value] + value
    if table.bounded:
        return fit_columns(_without_bounded(table), None)
    raise _unclear(table, "the coordinates and the value", "X,Y,VALUE")


def _value_columns(table: Table, rest: list[int]) -> list[int] | None:
    """Among the columns beside x and y, the value, after a third coordinate if there is one."""
    # Rows are numbered in the first column. Further on, such numbers may as well be measured.
    if len(rest) > 1 and rest[0] == 0 and is_counter(table, 0):
        rest = rest[1:]
    if len(rest) == 1:
        return rest
    z = _meaning(table, rest, "z")
    if len(rest) == 2 and len(z) == 1:
        (value,) = set(rest) - set(z)
        if not _meaning(table, [value], "value"):
            warnings.warn(
                f"{table.source} is taken as {table.name(value)} in three dimensions; "
                f"for a surface of {table.name(z[0])}, pass --columns",
                stacklevel=3,
            )
        return [*z, value]
    named = _meaning(table, rest, "z", "height", "value")
    return named if len(named) == 1 else None


def query_columns(
    table: Table, chosen: str | None, dimension: int, fitted_names: Sequence[str]
) -> list[int]:
    """The columns of a model's coordinates, in the model's order."""
    if chosen is not None:
        columns = _chosen(table, chosen)
        if len(columns) != dimension:
            raise ValueError(f"the model takes {dimension} coordinates, and --columns is {chosen}")
        return columns
    found = []
    for axis in range(dimension):
        name = fitted_names[axis] if fitted_names else ""
        usual = axis_of(name)
        found.append(_called(table, name) or _on_axis(table, axis if usual is None else usual))
    columns = [column for matches in found for column in matches]
    if all(len(matches) == 1 for matches in found) and len(set(columns)) == dimension:
        return columns
    measured = _measured(table)
    # Without a header, one more column is the value, as in the table that was fitted.
    # But a lone "1,5" may as well be one number.
    split = dimension == 1 and table.may_be_split
    spare = table.names is None and not split
    fits = len(measured) == dimension or (spare and len(measured) == dimension + 1)
    if fits and all(matches in ([], [at]) for matches, at in zip(found, measured, strict=False)):
        return measured[:dimension]
    if table.bounded:
        return query_columns(_without_bounded(table), None, dimension, fitted_names)
    raise _unclear(table, f"the model's {dimension} coordinates", ",".join("XYZ"[:dimension]))


def _without_bounded(table: Table) -> Table:
    numeric = [column for column in table.numeric if column not in table.bounded]
    return replace(table, numeric=numeric, bounded=())


def _chosen(table: Table, chosen: str) -> list[int]:
    columns = []
    for name in map(str.strip, chosen.split(",")):
        matches = _called(table, name)
        if not matches and name.isdecimal() and 1 <= int(name) <= table.width:
            matches = [int(name) - 1]
        if len(matches) != 1:
            raise ValueError(
                f"{table.source} has {len(matches) or 'no'} columns called {name!r}; "
                f"give --columns names or numbers from: {table.listing}"
            )
        columns += matches
    if len(set(columns)) < len(columns):
        raise ValueError(f"--columns {chosen} names a column twice")
    return columns


def _called(table: Table, name: str) -> list[int]:
    for row in (table.names or [], *table.other_names) if name else ():
        exact = [column for column, other in enumerate(row) if other == name]
        loose = [column for column, other in enumerate(row) if other.casefold() == name.casefold()]
        if loose:
            return exact or loose
    return []


def _on_axis(table: Table, axis: int) -> list[int]:
    matches = [column for column, name in enumerate(table.names or []) if axis_of(name) == axis]
    # "n" and "e" also name counts and errors, so they give way to a clearer name.
    return [column for column in matches if table.name(column).lower() not in "ne"] or matches


def _meaning(table: Table, columns: Sequence[int], *meanings: str) -> list[int]:
    return [at for at in columns if table.names and meaning(table.names[at]) in meanings]


def _measured(table: Table) -> list[int]:
    """The columns that hold numbers or are named as if they did, less those that label rows."""
    named = _meaning(table, range(table.width), *_AXES, "value")
    return sorted({*table.numeric, *named} - set(_meaning(table, table.numeric, "label")))


def _unclear(table: Table, wanted: str, example: str) -> ValueError:
    if set(table.uncomputed) - set(table.numeric):
        return ValueError(no_results(table.source))
    names = [name for name in table.names or () if name]
    twice = next((name for name, count in Counter(names).items() if count > 1), None)
    reason = f", since the name {twice[:40]!r} is there more than once" if twice else ""
    return ValueError(
        f"cannot tell which columns of {table.source} are {wanted}{reason}; "
        f"pass --columns {example} with names or numbers from: {table.listing}"
    )
