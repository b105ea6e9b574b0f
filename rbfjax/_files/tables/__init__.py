"""Tables of points, as spreadsheets, instruments and people write them."""

from rbfjax._files.tables.counting import warn_of_counters
from rbfjax._files.tables.foot import count_points
from rbfjax._files.tables.reading import is_zipped_table, read_table
from rbfjax._files.tables.roles import axis_of, fit_columns, is_degrees, query_columns
from rbfjax._files.tables.table import Table

__all__ = [
    "Table",
    "axis_of",
    "count_points",
    "fit_columns",
    "is_degrees",
    "is_zipped_table",
    "query_columns",
    "read_table",
    "warn_of_counters",
]
