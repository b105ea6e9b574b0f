"""Optional dependencies, imported when first used."""

import importlib
from types import ModuleType

_PACKAGES = {"laspy": "laspy lazrs", "skimage": "scikit-image", "sklearn": "scikit-learn"}


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say how to install the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        name = module.partition(".")[0]
        raise ModuleNotFoundError(
            f"this needs {name}; run: pip install {_PACKAGES.get(name, name)}, "
            f'or in a checkout of rbfjax: pip install ".[{extra}]"',
            name=error.name,
        ) from error
