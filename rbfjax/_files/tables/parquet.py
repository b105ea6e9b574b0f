"""Parquet files, of which only the columns asked for are unpacked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rbfjax._files.tables.contents import Contents, Refusal, blaming_the_file, check_size
from rbfjax._files.tables.table import Table
from rbfjax._host.extras import require

if TYPE_CHECKING:
    from pyarrow import DataType, RecordBatch


def read_parquet(contents: Contents) -> Table:
    parquet = require("pyarrow.parquet", "parquet")
    with blaming_the_file(contents.source), contents.open() as file:
        stored = parquet.ParquetFile(file)
        schema, rows = stored.schema_arrow, stored.metadata.num_rows
        names = list(schema.names)
    check_size(contents.source, rows=rows)
    numeric = [
        column
        for column, name in enumerate(names)
        if _is_number(schema.types[column]) and not name.startswith("__index_level_")
    ]
    if not (rows and names):
        raise ValueError(f"{contents.source} has no rows; give a table with one point a row")
    return _Parquet(
        contents, source=contents.source, width=len(names), names=names, numeric=numeric
    )


def _is_number(kind: DataType) -> bool:
    types = require("pyarrow", "parquet").types
    kind = kind.value_type if types.is_dictionary(kind) else kind
    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))


@dataclass(frozen=True)
class _Parquet(Table):
    contents: Contents

    def cells(self, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        parquet = require("pyarrow.parquet", "parquet")
        names = [(self.names or [])[column] for column in columns]
        blocks, rows, size = [], 0, 0
        with blaming_the_file(self.source), self.contents.open() as file:
            stored = parquet.ParquetFile(file, page_checksum_verification=True)
            # Threads that hold a Python file can abort the interpreter as it exits.
            for batch in stored.iter_batches(columns=list(dict.fromkeys(names)), use_threads=False):
                rows, size = rows + batch.num_rows, size + batch.nbytes
                check_size(f"{self.source}, unpacked,", size=size, rows=rows)
                blocks.append(np.column_stack([self._floats(batch, at) for at in columns]))
            if rows != stored.metadata.num_rows:
                raise EOFError(f"it has {rows:,} of its {stored.metadata.num_rows:,} rows")
        return np.concatenate(blocks), np.arange(1, rows + 1)

    def _floats(self, batch: RecordBatch, column: int) -> np.ndarray:
        arrow, names = require("pyarrow", "parquet"), self.names or []
        name = names[column]
        # Columns are asked for by name, and a name may be there twice.
        cells = batch[batch.schema.get_all_field_indices(name)[names[:column].count(name)]]
        # By way of text, a decimal becomes the nearest float, as it does in a CSV.
        cells = cells.cast("string") if arrow.types.is_decimal(cells.type) else cells
        try:
            return np.asarray(cells.cast("float64", safe=False).to_numpy(zero_copy_only=False))
        except (arrow.ArrowInvalid, arrow.ArrowNotImplementedError):
            raise Refusal(
                f"{self.source}: {name} holds {cells.type}, not numbers; "
                "convert it, or choose other --columns"
            ) from None
