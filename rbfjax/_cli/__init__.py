"""The `rbfjax` command."""

from rbfjax._cli._process import main

__all__ = ["main"]
