"""What models share that are built around another one."""

from typing import Any

import numpy as np

from rbfjax._models.model import Model


def _of_inner(name: str) -> Any:
    return property(lambda self: getattr(self.inner, name))


class Wrapper(Model):
    """A model whose values, options and status are of the same kind as those of its `inner`."""

    inner: Any

    @property
    def dimension(self) -> int:
        return self.inner.dimension

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.inner.output_shape

    @property
    def dtype(self) -> np.dtype:
        return self.inner.dtype

    @property
    def _cancels(self) -> bool:
        """Its parts cancel against each other, however tame each one is."""
        return self.inner.digits is not None

    kernel = _of_inner("kernel")
    epsilon = _of_inner("epsilon")
    degree = _of_inner("degree")
    smoothing = _of_inner("smoothing")
    scale = _of_inner("scale")
    columns = _of_inner("columns")
    _global_sum = _of_inner("_global_sum")
    code = _of_inner("code")
    status = _of_inner("status")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.inner!r})"
