"""A model of a region whose longitudes were renumbered, so that they run without a jump."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from rbfjax._core.arrays.jets import Jet
from rbfjax._core.arrays.library import EitherArray, library_for, with_rank
from rbfjax._core.arrays.points import Points
from rbfjax._core.programs.turns import within_a_turn
from rbfjax._models.digits import precise_jet
from rbfjax._models.model import Model
from rbfjax._models.wrapper import Wrapper


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Renumbered(Wrapper):
    """`inner`, asked at the longitude within half a turn of the middle of `bounds`."""

    inner: Model
    axis: int = field(metadata={"static": True})  # which coordinate is the longitude
    turn: float = field(metadata={"static": True})
    bounds: tuple[float, ...] = field(default=(), metadata={"static": True})

    @property
    def _middle(self) -> float:
        return float(np.reshape(self.bounds, (2, self.dimension))[:, self.axis].mean())

    @property
    def _global_sum(self) -> Any:
        return None  # Its own numbering is not that of the queries.

    @property
    def _cancels(self) -> bool:
        return False  # The inner model sees to that.

    def as_fitted(self, points: EitherArray) -> EitherArray:
        """Points (..., d), with their longitudes numbered as the inner model's are."""
        library = library_for(points)
        turns = library.round((points[..., self.axis, None] - self._middle) / self.turn)
        is_longitude = with_rank(np.arange(self.dimension) == self.axis, points.ndim)
        return points - library.where(is_longitude, self.turn * turns, 0)

    def _jet(self, queries: Points, order: int, reversible: bool) -> Jet:
        if not (0 <= self.axis < self.dimension and 0 < self.turn < np.inf):
            raise ValueError("the model's longitude is not among its coordinates, or has no turn")
        dtype = queries.rounded.dtype
        middle, turn = (Points.split(np.array(n, float), dtype) for n in (self._middle, self.turn))
        turned = within_a_turn(queries.at(np.s_[:, self.axis]), middle, np.zeros((), dtype), turn)
        if queries.residue is None and turned.residue is not None:
            queries = Points(queries.rounded, jnp.zeros_like(queries.rounded))
        queries = jax.tree.map(lambda old, new: old.at[:, self.axis].set(new), queries, turned)
        return precise_jet(self.inner, queries, order, reversible)

    def _in_float32(self, is_far: bool | None = None) -> Self:
        return replace(self, inner=self.inner._in_float32(is_far))

    def _in_float64(self) -> Self:
        return replace(self, inner=self.inner._in_float64())
