"""LAS and LAZ point clouds."""

from __future__ import annotations

import struct
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from rbfjax._files.tables.contents import Contents, Refusal, blaming_the_file, check_size
from rbfjax._files.tables.geokeys import cloud_crs
from rbfjax._files.tables.table import Table
from rbfjax._host.extras import require
from rbfjax._host.progress import reached
from rbfjax._host.warnings import warn

if TYPE_CHECKING:
    from laspy import VLR, LasHeader, LasReader, ScaleAwarePointRecord

ALL_CLASSES = range(256)
# A cloud is read in pieces, so it may hold more returns than a table may rows.
MOST_RETURNS = 2**28

_GROUND, _FIRST_TRUE_CLASS = 2, 2  # 0 and 1 both mean unclassified.
_HAS_NO_DATA = 1  # the bit that says that an extra field has a mark for a missing number
_BYTES_AT_ONCE = 2**24
_LEAST_RECORD_BYTES = 20


def read_lidar(contents: Contents, classes: Collection[int] | None) -> Table:
    """The returns of these classes; by default the ground, or all if none is classified."""
    with _opened(contents) as reader:
        header = reader.header
        others = list(header.point_format.dimension_names)[3:]
    if header.point_count > MOST_RETURNS:
        raise ValueError(
            f"{contents.source} is too large: it has {header.point_count:,} returns, and the limit "
            f"is {MOST_RETURNS:,}; thin it, or cut it into parts"
        )
    return _Cloud(
        contents,
        classes,
        [*header.vlrs, *(header.evlrs or [])],
        source=contents.source,
        width=3 + len(others),
        names=["x", "y", "z", *others],
        numeric=[0, 1, 2],
        row_word="point",
    )


@contextmanager
def _opened(contents: Contents) -> Iterator[LasReader]:
    laspy = require("laspy", "lidar")
    require("lazrs", "lidar")
    with blaming_the_file(contents.source), contents.open() as file:
        _check_counts(file)
        file.seek(0)
        # The parallel reader also trusts the sizes of the chunks.
        yield laspy.LasReader(file, closefd=False, laz_backend=laspy.LazBackend.Lazrs)


def _check_counts(file: BinaryIO) -> None:
    """The readers trust a damaged count: they loop for minutes, or abort for want of memory."""
    size = file.seek(0, 2)

    def number(kind: str, place: int) -> int:
        file.seek(place)
        return int(struct.unpack(f"<{kind}", file.read(struct.calcsize(kind)))[0])

    start_of_points, records = number("I", 96), number("I", 100)
    if number("B", 25) >= 4:  # From LAS 1.4, more records may follow the points.
        records += number("I", 243)
    if start_of_points < size and number("B", 104) & 0x80:  # LAZ lists its chunks at the end.
        table = number("q", start_of_points)
        table = number("q", size - 8) if table == -1 else table
        records += number("I", table + 4) if start_of_points < table <= size - 8 else 0
    if start_of_points > size or _LEAST_RECORD_BYTES * records > size:
        raise EOFError("it states more than it holds")


@dataclass(frozen=True)
class _Cloud(Table):
    contents: Contents
    classes: Collection[int] | None
    records: list[VLR]

    @property
    def crs(self) -> str | None:
        return cloud_crs(self.records, self.source)

    def cells(self, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        wanted = [_GROUND] if self.classes is None else self.classes
        numbers, places, counts = self._returns(columns, wanted)
        if len(places):
            return numbers, places
        if not counts.any():
            raise ValueError(f"{self.source} has no points")
        if self.classes is None and not counts[_FIRST_TRUE_CLASS:].any():
            warn(f"{self.source} is not classified, so all its returns are taken, ground or not")
            return self._returns(columns, ALL_CLASSES)[:2]
        found = ", ".join(f"{code} ({counts[code]:,})" for code in np.flatnonzero(counts))
        asked = "ground returns" if self.classes is None else "returns of those classes"
        raise ValueError(f"{self.source} has no {asked}; give --classes all, or some of: {found}")

    def _returns(
        self, columns: Sequence[int], classes: Collection[int]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The numbers and places of the returns in these classes, and the count of every class."""
        blocks, places = [np.empty((0, len(columns)))], [np.empty(0, int)]
        counts, done = np.zeros(len(ALL_CLASSES), int), 0
        with _opened(self.contents) as reader:
            header = reader.header
            for points in reader.chunk_iterator(_BYTES_AT_ONCE // header.point_format.size):
                # To withhold a point is the format's way to delete it.
                is_live = ~np.asarray(points.withheld, bool)
                codes = np.asarray(points.classification)
                kept = np.flatnonzero(is_live & np.isin(codes, list(classes)))
                blocks.append(np.column_stack([self._floats(points, at)[kept] for at in columns]))
                places.append(done + kept + 1)
                check_size(self.source, rows=sum(map(len, places)))
                counts += np.bincount(codes[is_live], minlength=len(counts))
                done += len(points)
                reached(done / header.point_count)
                _check_bounds(points, header, self.source)
            if done != header.point_count:
                raise EOFError(f"it has {done:,} of its {header.point_count:,} points")
        return np.concatenate(blocks), np.concatenate(places), counts

    def _floats(self, points: ScaleAwarePointRecord, column: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            numbers = np.array(points[name := self.name(column)], float).reshape(len(points))
        for record in self.records:
            for field in getattr(record, "extra_bytes_structs", ()):
                if field.data_type and field.options & _HAS_NO_DATA and field.format_name() == name:
                    numbers[points.array[name] == field.no_data[0]] = np.nan
        return numbers


def _check_bounds(points: ScaleAwarePointRecord, header: LasHeader, source: str) -> None:
    """The format has no checksum, but damage throws points far from the box that it states."""
    with np.errstate(all="ignore"):
        slack = np.max(header.maxs - header.mins)
        for axis, low, high in zip("xyz", header.mins, header.maxs, strict=True):
            along = np.asarray(points[axis])
            # Some programs leave the box empty.
            if slack > 0 and not (low - slack <= along.min() and along.max() <= high + slack):
                raise Refusal(
                    f"{source} is damaged: it has points far outside the bounds in its header; "
                    "get it again, or mend the header with lasinfo -repair"
                )
