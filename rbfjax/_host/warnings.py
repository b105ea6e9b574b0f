"""Warnings that point at the user's own code."""

import inspect
import os
import warnings


def warn(message: object, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's line, however deep in the package the doubt arose."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(str(message), category, stacklevel=level)
