"""Compressed tiles of terrain. docs/compression.md specifies the format."""

from rbfjax._files.codec.header import MAGIC, Header
from rbfjax._files.codec.reading import read_header, read_tile

__all__ = ["MAGIC", "Header", "read_header", "read_tile"]
