"""The numbers in text grids, where GDAL would round them or take a void for 0."""

import re
import warnings
from pathlib import Path

import numpy as np

from rbfjax._files.tables import read_table

_HEADER = re.compile(rb"(?i)(\s*(n(cols|rows)|[xy]ll\w+|cellsize|d[xy]|nodata\w*)\s+\S+)*")
_PLAIN = b"0123456789+-.,eE \t\r\n\x1a\0"
_VOID = re.compile(rb"(?i)[+-]?(nan(\(\w*\))?|na|n/a|null|none|\*+|inf(inity)?|1\.#\w+)")
# The columns that GDAL takes for x, y and z.
_NAMES = r"(?i)x$|lon|east", r"(?i)y$|lat|north", r"(?i)z$|alt|height$"


def ascii_values(path: Path, shape: tuple[int, int], nodata: float | None) -> np.ndarray | None:
    """The cells of an ESRI grid with words among its numbers, most of which GDAL takes for 0."""
    body = _HEADER.sub(b"", path.read_bytes(), count=1)
    if not body.translate(None, _PLAIN):
        return None
    words = body.lower().translate(bytes.maketrans(b",\x1a\0", b".  ")).split()
    values = np.empty(shape)
    if len(words) < values.size:
        raise ValueError(f"{path} is cut off, with {len(words):,} of its cells; get it again")
    for cell, word in enumerate(words[: values.size]):
        try:
            values.flat[cell] = np.nan if _VOID.fullmatch(word) else float(word.replace(b"d", b"e"))
        except ValueError:
            raise ValueError(
                f"{path} holds {word.decode(errors='replace')!r:.30} in row "
                f"{cell // shape[1] + 1}, which is no number; mend it, or write nan"
            ) from None
    return np.where(values == nodata, np.nan, values)


def xyz_values(
    path: Path, shape: tuple[int, int], corner: tuple[float, float], steps: tuple[float, float]
) -> np.ndarray:
    """The heights on the grid that GDAL found, with NaN where the file leaves a cell out."""
    table = read_table(path)
    named = [[k for k, n in enumerate(table.names or ()) if re.match(axis, n)] for axis in _NAMES]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*rows with a missing number")
        rows, _ = table.numbers([k[-1] for k in named] if all(named) else range(3), drop_gaps=True)
    cells = np.floor((rows[:, 1::-1] - corner) / steps).astype(int)
    flat = np.ravel_multi_index(tuple(cells.T), shape, mode="clip")
    if ((cells < 0) | (cells >= shape)).any() or np.bincount(flat).max(initial=0) > 1:
        raise ValueError(f"{path} is not a raster: its points are not on a regular grid")
    values = np.full(shape, np.nan)
    values.flat[flat] = rows[:, 2]
    return values
