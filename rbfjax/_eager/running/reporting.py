"""Acting on a status: a warning or an error where it can be seen, and NaN where it cannot."""

from typing import Any

import jax
import numpy as np

from rbfjax._core.arrays.library import EitherArray
from rbfjax._core.programs.tracing import is_traced
from rbfjax._host.warnings import warn
from rbfjax._models.status import Status, nan_if_failed


def reported(model: Any) -> Any:
    """Act on a new model's status: warn or raise if it can be seen, and else let failure be NaN."""

    def is_weights(path: jax.tree_util.KeyPath) -> bool:
        return getattr(path[-1], "name", None) == "weights"

    if is_traced(model):
        return jax.tree.map_with_path(
            lambda path, leaf: nan_if_failed(leaf, model.code) if is_weights(path) else leaf, model
        )
    if (status := model.status) == Status.OK:
        return model
    weights = (leaf for path, leaf in jax.tree.leaves_with_path(model) if is_weights(path))
    if status >= Status.INACCURATE and not all(np.isfinite(w).all() for w in weights):
        raise np.linalg.LinAlgError(
            "the system is singular or overflows; add smoothing, use the kernel's default degree, "
            "bring the distances nearer to 1 with scale=, or try method='lstsq'"
        )
    warn(status)
    return model


def heeding(code: EitherArray, result: EitherArray) -> EitherArray:
    """Act on a status: warn if it can be seen, and else let failure be NaN."""
    if is_traced(code):
        return nan_if_failed(result, code)
    if code != Status.OK:
        warn(Status(int(code)))
    return result
