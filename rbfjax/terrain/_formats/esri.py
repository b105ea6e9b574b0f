"""The numbers in ESRI's text grids, where GDAL would take a void for 0."""

import re
from pathlib import Path

import numpy as np

_HEADER = re.compile(rb"(?i)(\s*(n(cols|rows)|[xy]ll\w+|cellsize|d[xy]|nodata\w*)\s+\S+)*")
_PLAIN = b"0123456789+-.,eE \t\r\n\x1a\0"
_VOID = re.compile(rb"(?i)[+-]?(nan(\(\w*\))?|na|n/a|null|none|\*+|inf(inity)?|1\.#\w+)")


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
