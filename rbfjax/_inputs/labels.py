"""Tables whose rows and columns have labels: those of pandas, Polars, Arrow and xarray.

Columns are matched by name, and go by position, with a warning, where the names say nothing. Rows
always go by position, since an index that merely counts rows cannot be told from one that names
them. Rows whose labels differ bring a warning, and an error if they are plainly out of order.
The dimensions of a grid are matched by name, as columns are.
"""

import hashlib
import sys
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from rbfjax._host.warnings import warn

Columns = tuple[str, ...]
_COLUMN = "rbfjax_column"
_PLAIN = frozenset({np.ndarray, list, tuple, float, int, bool, str, type(None)})


class Labels(tuple[str, ...]):
    """The names of a model's columns, as a static field.

    They count as equal to None, so that a labelled model and a plain one are trees of one
    structure. So a compiled function may hand back either, and ours label their results afterwards.
    """

    __hash__ = tuple.__hash__

    def __eq__(self, other: object) -> bool:
        return other is None or tuple(self) == other

    def __ne__(self, other: object) -> bool:
        return not self == other


def is_plain(value: object) -> bool:
    """Whether this is surely no table, found as quickly as can be."""
    return type(value) in _PLAIN or isinstance(value, jax.Array)


def is_xarray(value: object, kind: str = "DataArray") -> bool:
    # Whoever holds one has imported xarray already.
    return "xarray" in sys.modules and isinstance(value, getattr(sys.modules["xarray"], kind))


def as_table(name: str, value: Any, columns: Columns | None = None) -> Any:
    """An xarray `Dataset` as an array with its variables for columns. Anything else is kept."""
    if not is_xarray(value, "Dataset"):
        return value
    known = {str(key): key for key in value.variables}
    names = (
        columns if columns and set(columns) <= known.keys() else tuple(map(str, value.data_vars))
    )
    if not names:
        raise ValueError(
            f"{name} is a Dataset with no data variables, and its coordinates are "
            f"{_listed(tuple(known))}; "
            + (f"name them {_listed(columns)}" if columns else "stack them as an array (..., d)")
        )
    xarray = sys.modules["xarray"]
    parts = xarray.broadcast(*(value[known[column]] for column in names))
    # The result is a bare array, so it is laid out as the dataset's own variables are.
    layouts = (v.dims for v in value.data_vars.values() if set(v.dims) == set(parts[0].dims))
    dims = next(layouts, parts[0].dims)
    if others := [part for part in parts if part.dtype.kind not in "biuf"]:
        return others[0].to_numpy()  # It is refused later, with the reason.
    table = np.stack([part.transpose(*dims).to_numpy() for part in parts], -1)
    coordinates = {dim: value.indexes[dim] for dim in dims if dim in value.indexes}
    return xarray.DataArray(table, coordinates | {_COLUMN: list(names)}, (*dims, _COLUMN))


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


def along_axes(axes: Sequence[Any], values: Any) -> tuple[Any, Columns | None]:
    """A grid's values with their dimensions in the order of the axes, and the axes' names."""
    if is_xarray(values):
        dims, indexes = list(values.dims), [values.indexes.get(dim) for dim in values.dims]
    elif hasattr(values, "iloc") and values.ndim == 2:
        indexes = [values.index, values.columns]
        dims = [index.name for index in indexes]
    else:
        return values, None
    if len(dims) < len(axes):
        return values, None

    def place_of(axis: Any) -> int | None:
        name = axis.dims[0] if is_xarray(axis) and axis.ndim == 1 else getattr(axis, "name", None)
        if name is not None and dims.count(name) == 1:
            return dims.index(name)
        return next((k for k, index in enumerate(indexes) if index is axis), None)

    places = list(map(place_of, axes))
    named = [place for place in places if place is not None]
    if len(set(named)) < len(named):
        return values, None
    others = iter([k for k in range(len(dims)) if k not in named])
    order = [next(others) if place is None else place for place in places]
    order += others
    if order != sorted(order):
        values = values.transpose(*(dims[k] for k in order)) if is_xarray(values) else values.T
    for k, axis in enumerate(axes):
        if places[k] is None:
            _doubt_position(k, axis, [indexes[place] for place in order])
        elif rows := _rows_for(rows_of(axis) if is_xarray(axis) else axis, indexes[order[k]]):
            values = (
                values[(slice(None),) * k + (rows,)] if is_xarray(values) else values.take(rows, k)
            )
    names = tuple(
        str(getattr(a, "name", None) or dims[k]) for a, k in zip(axes, order, strict=False)
    )
    is_named = is_xarray(values) and len(named) == len(axes) and dimensions_of(values)
    return values, names if is_named else None


def _rows_for(wanted: Any, index: Any) -> list[int] | None:
    """Where the wanted labels are in an index, if it holds just those in another order."""
    if index is None or not hasattr(wanted, "is_unique") or len(wanted) != len(index):
        return None
    if wanted.equals(index) or not (index.is_unique and wanted.is_unique):
        return None
    rows = index.get_indexer(wanted)
    return rows.tolist() if (rows >= 0).all() else None


def _doubt_position(k: int, axis: Any, indexes: Sequence[Any]) -> None:
    """Warn of an axis with no name whose nodes are plainly those of another dimension."""
    if isinstance(axis, jax.core.Tracer) or indexes[k] is None:
        return
    matches = [index is not None and np.array_equal(index, axis) for index in indexes]
    if any(matches) and not matches[k]:
        warn(
            f"axes[{k}] holds the labels of dimension {matches.index(True)} of the values, and is "
            f"taken for dimension {k}; transpose the values, or pass values.to_numpy()"
        )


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
    if is_plain(table):
        return table
    table = as_table(name, table, columns)
    if columns is None:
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
    fault = f"{name} is labelled {_listed(given)}, but the fitted columns are {_listed(columns)}"
    cure = "use those names, once each, or pass .to_numpy() to go by position"
    known = [column for column in given if column in columns]
    if len(given) != len(columns) or len(set(known)) < len(known):
        raise ValueError(f"{fault}; {cure}")
    others = (k for k, column in enumerate(given) if column not in known)
    places = [
        given.index(c) if c in known and c not in columns[:k] else next(others)
        for k, c in enumerate(columns)
    ]
    warn(
        f"{fault}, so they are read in the order {_listed(tuple(given[k] for k in places))}; {cure}"
    )
    return _select(table, places)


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


class RowLabels(NamedTuple):
    """A short stand-in for a table's index, for comparing with another."""

    size: int
    in_turn: str
    in_any_order: str
    only_count: bool

    @classmethod
    def of(cls, index: Any) -> Self:
        rows = index.tolist()
        in_turn, in_any_order = (
            hashlib.sha256(repr(each).encode()).hexdigest()
            for each in (rows, sorted(map(repr, rows)))
        )
        return cls(len(rows), in_turn, in_any_order, rows == list(range(len(rows))))

    def check(self, name: str, index: Any, first: str = "x") -> None:
        """Hold an index of the same length to these labels, which are those of `first`."""
        given = RowLabels.of(index)
        if given.size != self.size or given.in_turn == self.in_turn:
            return
        fault = f"the rows of {name} are not labelled like those of {first}"
        cure = f"match them by label with {name}.loc[{first}.index], or pass {name}.to_numpy()"
        if given.in_any_order == self.in_any_order and not given.only_count:
            raise ValueError(f"{fault}, but in another order; {cure} to go by position")
        warn(f"{fault}, and are taken by position; {cure}")


def require_same_rows(tables: Mapping[str, object]) -> None:
    """Hold each table that has an index to that of the first."""
    indexed = [(name, rows) for name, t in tables.items() if (rows := rows_of(t)) is not None]
    for name, rows in indexed[1:]:
        first, wanted = indexed[0]
        if rows.equals(wanted):
            continue
        # Values that pandas merely numbered have no labels, unless most rows share the numbers.
        is_numbered = rows.tolist() == list(range(len(rows)))
        if not is_numbered or len(set(wanted) & set(rows)) > len(rows) / 2:
            RowLabels.of(wanted).check(name, rows, first)
