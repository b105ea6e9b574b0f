"""The `rbfjax` command."""

from rbfjax._cli.process import main

__all__ = ["main"]
