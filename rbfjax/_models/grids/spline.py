"""The model that `fit_grid` makes."""

import functools
import math
import operator
from dataclasses import dataclass, field, replace
from typing import Self

import jax
import numpy as np
from jax import Array

from rbfjax._core.arrays.jets import Jet
from rbfjax._core.arrays.library import library_for
from rbfjax._core.arrays.points import Points
from rbfjax._core.arrays.precision import FLOAT32, FLOAT64, cast
from rbfjax._core.programs.blocks import map_blocks
from rbfjax._core.programs.split import Split
from rbfjax._models.digits import Digits, with_digits
from rbfjax._models.grids.axis import Axis, Rounding
from rbfjax._models.grids.basis import POWERS
from rbfjax._models.grids.rounding import needs_float64
from rbfjax._models.grids.windows import Windows, is_streamed, only_where
from rbfjax._models.model import Model
from rbfjax._models.status import Status, read_status

# Reading a query's weights in two parts takes as long as joining this many beforehand.
_WEIGHTS_A_READ_COSTS = 32


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Spline(Model):
    """The product along a grid's axes of a kernel's one-dimensional interpolants."""

    weights: Array  # of B-splines: an axis for each of the grid's, then real columns
    axes: tuple[Axis, ...]
    code: Array
    value_shape: tuple[int, ...] = field(metadata={"static": True})
    is_complex: bool = field(metadata={"static": True})
    crs: str | None = field(default=None, metadata={"static": True})
    columns: tuple[str, ...] | None = field(default=None, metadata={"static": True})
    digits: Digits | None = None  # whose `cancels` has an entry for each order of derivative

    @property
    def dimension(self) -> int:
        return len(self.axes)

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.value_shape

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.weights.dtype, np.complex64 if self.is_complex else np.float32)

    @property
    def kernel(self) -> str:
        return {power: name for name, power in POWERS.items()}[self.axes[0].power]

    @property
    def status(self) -> Status | Array:
        return read_status(self.code)

    @property
    def bounds(self) -> tuple[float, ...]:
        """The lowest coordinates of the grid, then the highest."""
        return tuple(np.transpose([axis.ends for axis in self.axes]).ravel().tolist())

    @property
    def cell(self) -> tuple[float, ...]:
        """The width and the height of the cells of an even plane grid, and otherwise nothing."""
        if self.dimension != 2 or not all(axis.is_even for axis in self.axes):
            return ()
        return tuple(float(np.ptp(axis.nodes)) / axis.cells for axis in self.axes)

    def __repr__(self) -> str:
        cells = " x ".join(str(axis.cells) for axis in self.axes)
        return f"Spline(kernel={self.kernel!r}, intervals={cells}, output_shape={self.value_shape})"

    def _cancels_at(self, order: int) -> bool | Array:
        cancels = self._cancels
        return cancels if isinstance(cancels, bool) else cancels[..., order]

    def _in_float32(self, is_far: bool | None = None) -> Self:
        cancels = needs_float64(self.weights, self.axes)
        with np.errstate(over="ignore"):
            (weights,), digits = Digits.apart([self.weights], cancels, has_slots=False)
            axes = tuple(axis.in_float32() for axis in self.axes)
        require_range(weights, *(axis.knots.rounded for axis in axes))
        library = library_for(weights, self.code)
        code = library.where(library.isinf(weights).any(), Status.INACCURATE.value, self.code)
        code = cast(code, FLOAT32)
        return replace(self, weights=weights, axes=axes, code=code, digits=digits)

    def _in_float64(self) -> Self:
        (weights,) = with_digits([self.weights], self.digits)
        axes = tuple(axis.in_float64() for axis in self.axes)
        code = cast(self.code, FLOAT64)
        return replace(self, weights=weights.joined(), axes=axes, code=code, digits=None)

    def _jet(self, queries: Points, order: int, reversible: bool) -> Jet:
        return self._sums(self.weights, queries, Rounding.of(queries), order, reversible)

    def _jet_in_float64(self, queries: Points, order: int, reversible: bool) -> Jet:
        (weights,) = with_digits([self.weights], self.digits)
        weights = weights if weights.is_paired else Split(self.weights, None)
        count = queries.rounded.shape[0]
        if isinstance(count, int) and _WEIGHTS_A_READ_COSTS * count >= self.weights.size:
            weights = weights.joined()
        wide = replace(self, axes=tuple(axis.in_float64() for axis in self.axes))
        return wide._sums(weights, cast(queries, FLOAT64), Rounding.of(queries), order, reversible)

    def _sums(
        self,
        weights: Array | Split,
        queries: Points,
        rounding: Rounding,
        order: int,
        reversible: bool,
    ) -> Jet:
        shape = tuple(axis.cells + axis.power for axis in self.axes)
        columns = math.prod(self.value_shape) * (1 + self.is_complex)
        (power,) = {axis.power for axis in self.axes}
        if self.weights.shape != (*shape, columns) or power not in POWERS.values():
            raise ValueError(f"the model's weights, {self.weights.shape}, do not suit its axes")
        strides = [math.prod(shape[k + 1 :]) for k in range(self.dimension)]
        size = (power + 1) ** self.dimension
        streamed = is_streamed(size, reversible)
        in_blocks = not (streamed and all(axis.is_uniform for axis in self.axes))

        def jet(queries: Points) -> Jet:
            places = [
                axis.locate(queries.at(np.s_[:, k]), rounding) for k, axis in enumerate(self.axes)
            ]
            cells, insides, shares = zip(*places, strict=True)
            starts = functools.reduce(operator.add, map(operator.mul, cells, strides))
            flat = jax.tree.map(lambda part: part.reshape(math.prod(shape), columns), weights)
            sums = Windows(flat, starts, strides, shares, power + 1, in_blocks).jet(order, streamed)
            return only_where(functools.reduce(operator.and_, insides), sums)

        return map_blocks(jet, queries, 2 * size * columns) if in_blocks else jet(queries)


def require_range(*arrays: Array | np.ndarray) -> None:
    if not all(np.isfinite(array).all() for array in arrays if library_for(array) is np):
        raise ValueError(
            f"the grid's numbers are too large for {arrays[0].dtype}; rescale them, or mend any "
            "that mark missing data"
        )
