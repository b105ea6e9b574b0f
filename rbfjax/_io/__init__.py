"""Model files."""

from rbfjax._io._metadata import Metadata
from rbfjax._io._models import load, read_model, save, write_model

__all__ = ["Metadata", "load", "read_model", "save", "write_model"]
