"""Tables of points, as spreadsheets, instruments and people write them."""

from rbfjax._files.tables.roles import axis_of, fit_columns, is_degrees, query_columns
from rbfjax._files.tables.table import Table, read_table

__all__ = ["Table", "axis_of", "fit_columns", "is_degrees", "query_columns", "read_table"]
