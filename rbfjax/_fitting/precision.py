"""Every fit is solved in float64, and a float32 model is made from the result."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from rbfjax._core.arrays.points import lies_far
from rbfjax._core.arrays.precision import FLOAT64
from rbfjax._core.programs.float64 import in_float64
from rbfjax._eager.running.placing import on_device, on_host
from rbfjax._inputs.problem import Problem
from rbfjax._models.model import Model

AnyModel = TypeVar("AnyModel", bound=Model)


def precisely(solve: Callable[..., AnyModel], problem: Problem, *arguments: Any) -> AnyModel:
    """The model that `solve(problem, *arguments)` gives in `problem.inner_dtype`, in the user's."""
    is_far = lies_far(problem.x)

    def narrowed(problem: Problem, *arguments: Any) -> AnyModel:
        return in_dtype(solve(problem, *arguments), problem.dtype, is_far)

    return on_device(in_float64(narrowed, problem, *arguments))


def in_dtype(model: AnyModel, dtype: np.dtype, is_far: bool) -> AnyModel:
    return model if dtype == FLOAT64 else on_host(model)._in_float32(is_far)
