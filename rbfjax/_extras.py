"""Optional dependencies, imported when first used."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say how to install the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this needs {module.partition('.')[0]}; "
            f'in a checkout of rbfjax, run: pip install ".[{extra}]"',
            name=error.name,
        ) from error
