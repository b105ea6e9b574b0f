"""Refusing dates and durations, which NumPy would turn into counts of whatever unit they are in."""

import datetime
from typing import Any

import numpy as np

from rbfjax._inputs.labels import is_plain

_TIMES = (np.datetime64, np.timedelta64, datetime.date, datetime.time, datetime.timedelta)
# How pandas, Polars and Arrow begin the names of such types.
_TYPE_NAMES = ("date", "time", "duration", "period")


def dates_refused(name: str) -> ValueError:
    return ValueError(
        f"{name} holds dates or durations, which have no one value as numbers; choose a start and "
        "a unit for fit and queries alike, as in (t - start) / np.timedelta64(1, 'D')"
    )


def holds_dates(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        if value.dtype.kind == "O":
            return any(map(_is_time, set(map(type, value.flat))))
        return value.dtype.kind in "mM"
    if is_plain(value):
        return False
    names = [str(kind).lower() for kind in _types_in(value)]
    if any(name.startswith(_TYPE_NAMES) for name in names):
        return True
    return "object" in names and holds_dates(np.asarray(value))


def _is_time(kind: type) -> bool:
    # The calendars of climate models have classes of their own.
    return issubclass(kind, _TIMES) or kind.__module__.partition(".")[0] == "cftime"


def _types_in(value: Any) -> list[object]:
    if hasattr(value, "column_names"):
        return value.schema.types
    kinds = value.dtypes if hasattr(value, "columns") else [getattr(value, "dtype", None)]
    # A pandas category has the type of what it lists.
    return [getattr(getattr(kind, "categories", None), "dtype", kind) for kind in kinds]
