"""Compressed tiles of terrain. docs/compression.md specifies the format."""

from rbfjax._codec._header import MAGIC, Header
from rbfjax._codec._reading import read_header, read_tile

__all__ = ["MAGIC", "Header", "read_header", "read_tile"]
