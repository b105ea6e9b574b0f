"""What a float32 model keeps of the float64 one that it was made from, and when that is used.

Weights that cancel lose most of their meaning when they are rounded. So such a model holds the low
parts of its arrays too, and its sums are taken in float64.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array, lax

from rbfjax._core.arrays.jets import Jet
from rbfjax._core.arrays.library import EitherArray, library_for
from rbfjax._core.arrays.points import Points
from rbfjax._core.arrays.precision import FLOAT32, cast
from rbfjax._core.programs.float64 import has_float64, in_float64
from rbfjax._core.programs.split import Split

# The most that float32 sums may add to the error, as a share of the values' range.
MOST_ROUNDING = 2e-5


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Digits:
    low: tuple[EitherArray | None, ...]  # For some of the model's arrays, in an order of its own.
    # Above 0 if float32 sums would lose too much, as a float because jax.grad refuses others.
    # None says the same before the program runs, so that only one way is compiled.
    cancels: EitherArray | None = None

    @classmethod
    def apart(
        cls,
        arrays: Sequence[EitherArray | None],
        cancels: EitherArray | None,
        *,
        has_slots: bool = True,
    ) -> tuple[list[EitherArray], "Digits"]:
        """The arrays in float32, and what that leaves of them."""
        parts = [Split(a, a) if a is None else Split.of(a, has_slots=has_slots) for a in arrays]
        flag = None if cancels is None else library_for(cancels).asarray(cancels, FLOAT32)
        return [part.high for part in parts], cls(tuple(part.low for part in parts), flag)


def with_digits(arrays: Sequence[EitherArray | None], digits: Digits | None) -> list[Any]:
    """Each of a model's arrays as a `Split`, in the order that `Digits.apart` was given them."""
    lows = [None] * len(arrays) if digits is None else digits.low
    return [None if a is None else Split(a, low) for a, low in zip(arrays, lows, strict=True)]


def precise_jet(model: Any, queries: Points, order: int, reversible: bool) -> Jet:
    """The model's `_jet`, in float64 where float32 would not do.

    A derivative by the leaves always takes float64: it may be on its way into a solve, which
    magnifies its rounding even where the weights themselves are tame.
    """

    def plain(model: Any, queries: Points) -> Jet:
        return model._jet(queries, order, reversible)

    def widened(model: Any, queries: Points) -> Jet:
        if not has_float64():  # The program is being exported for a TPU.
            return plain(model, queries)
        return cast(model._jet_in_float64(queries, order, reversible), FLOAT32)

    def wide(model: Any, queries: Points) -> Jet:
        return in_float64(widened, model, queries)

    cancels: bool | Array = model._cancels_at(order)
    if cancels is False or queries.rounded.dtype != FLOAT32 or not has_float64():
        return plain(model, queries)
    if cancels is True or reversible:
        return wide(model, queries)
    return lax.cond(cancels, wide, plain, model, queries)
