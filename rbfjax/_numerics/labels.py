"""Tables whose rows and columns have labels: those of pandas, Polars, Arrow and xarray.

Columns are matched by name. Rows must agree or are refused, since an index that merely counts
rows cannot be told from one that names them, and aligning by it could scramble good data.
"""

import hashlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

Columns = tuple[str, ...]
_PLAIN = frozenset({np.ndarray, list, tuple, float, int, bool, str, type(None)})


def is_plain(value: object) -> bool:
    """Whether this is surely no table, found as quickly as can be."""
    return type(value) in _PLAIN or isinstance(value, jax.Array)


def are_plain(values: tuple[object, ...]) -> bool:
    return _PLAIN.issuperset(map(type, values)) or all(map(is_plain, values))


def columns_of(table: Any) -> Columns | None:
    """The names of the columns of a table (..., d), if it has any."""
    if is_plain(table):
        return None
    if hasattr(table, "dims"):
        names = _index(table, -1) if len(table.dims) > 1 else None
    else:
        names = getattr(table, "column_names", None) or getattr(table, "columns", None)
    return None if names is None else tuple(map(str, names))


def dimensions_of(array: Any) -> Columns | None:
    """The names of a `DataArray`'s dimensions, unless xarray made them up."""
    names = tuple(map(str, array.dims))
    return None if names == tuple(f"dim_{k}" for k in range(len(names))) else names


def rows_of(table: Any) -> Any:
    """The index of a table's rows, if it has one."""
    if is_plain(table):
        return None
    return _index(table, 0) if hasattr(table, "dims") else _pandas_index(table)


def _index(array: Any, axis: int) -> Any:
    return array.indexes.get(array.dims[axis]) if array.ndim else None


def _pandas_index(table: Any) -> Any:
    index = getattr(table, "index", None)
    return index if hasattr(index, "equals") else None


def in_order(name: str, table: Any, columns: Columns | None) -> Any:
    """Points with the wanted columns alone, in order. A labelled vector is one point."""
    if columns is None or is_plain(table):
        return table
    given = columns_of(table)
    if given is None and len(columns) > 1 and (index := rows_of(table)) is not None:
        given = tuple(map(str, index)) if np.ndim(table) == 1 else None
    if given is None or given == columns:
        return table
    if len(set(columns)) == len(columns) and all(given.count(c) == 1 for c in columns):
        return _select(table, [given.index(column) for column in columns])
    if _only_count(given) or _only_count(columns):
        return table
    raise ValueError(
        f"{name} is labelled {_listed(given)}, but the fitted columns are {_listed(columns)}; "
        "use those names, once each, or pass .to_numpy() to go by position"
    )


def _select(table: Any, places: list[int]) -> Any:
    if hasattr(table, "iloc"):
        return table.iloc[:, places] if table.ndim == 2 else table.iloc[places]
    if hasattr(table, "column_names"):
        return table.select(places)
    return table[..., places] if hasattr(table, "dims") else table[:, places]


def _only_count(columns: Columns) -> bool:
    """Whether these are what pandas or Polars give columns that were never named."""
    return all(name.removeprefix("column_") == str(k) for k, name in enumerate(columns))


def _listed(columns: Columns) -> str:
    return ", ".join(map(repr, columns[:8])) + (", ..." if len(columns) > 8 else "")


def require_same_rows(tables: Mapping[str, object]) -> None:
    """Refuse tables of one length whose indexes differ."""
    indexed = [(name, rows) for name, t in tables.items() if (rows := rows_of(t)) is not None]
    for name, rows in indexed[1:]:
        first, wanted = indexed[0]
        if len(rows) != len(wanted) or rows.equals(wanted):
            continue
        # Values that pandas merely numbered have no labels, unless most rows share the numbers.
        is_numbered = rows.tolist() == list(range(len(rows)))
        if not is_numbered or len(set(wanted) & set(rows)) > len(rows) / 2:
            raise rows_differ(name, first)


def rows_differ(name: str, first: str) -> ValueError:
    return ValueError(
        f"the rows of {name} are not labelled like those of {first}, or are in another order; "
        f"match them by label with {name}.loc[{first}.index], or by position with {name}.to_numpy()"
    )


def digest_rows(table: object) -> str | None:
    """A short stand-in for a table's index, for comparing with one that comes later."""
    rows = rows_of(table)
    return None if rows is None else hashlib.sha256(repr(rows.tolist()).encode()).hexdigest()
