"""Longitude and latitude on the whole sphere, fitted as points on a ball in three dimensions.

Straight distances through the ball keep every kernel definite, which great-circle ones do not.
"""

from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from rbfjax._core.arrays.jets import Jet, jet_by_autodiff
from rbfjax._core.arrays.library import HIGHEST, library_for
from rbfjax._core.arrays.points import Points
from rbfjax._core.programs.undefined import undefined_where
from rbfjax._models.model import Model
from rbfjax._models.wrapper import Wrapper


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Spherical(Wrapper):
    """A function of (longitude, latitude) in degrees: `inner` at that point of the unit sphere."""

    inner: Model

    @property
    def dimension(self) -> int:
        return 2

    @property
    def bounds(self) -> np.ndarray:
        return np.array([-180.0, -90.0, 180.0, 90.0])

    @property
    def _global_sum(self) -> None:
        return None  # Nowhere on the sphere is far.

    def _jet(self, queries: Points, order: int, reversible: bool) -> Jet:
        degrees = queries.minus(0)
        is_beyond = abs(degrees[:, 1]) > 90
        place = jet_by_autodiff(on_sphere, jnp.where(is_beyond[:, None], 0, degrees), order)
        inner = self.inner._jet(Points(place[0]), order, reversible)

        def contract(rule: str, *terms: Any) -> Any:
            return jnp.einsum(rule, *terms, precision=HIGHEST)

        jet = [inner[0]]
        if order >= 1:
            jet.append(contract("nci,nia->nca", inner[1], place[1]))
        if order >= 2:
            bend = contract("ncij,nia,njb->ncab", inner[2], place[1], place[1])
            jet.append(bend + contract("nci,niab->ncab", inner[1], place[2]))
        return tuple(undefined_where(is_beyond, term) for term in jet)

    def _in_float32(self, is_far: bool | None = None) -> Self:
        return type(self)(self.inner._in_float32(is_far))

    def _in_float64(self) -> Self:
        return type(self)(self.inner._in_float64())


def on_sphere(degrees: Any) -> Any:
    """Unit vectors (n, 3), exactly equal for every way to write a pole or the date line."""
    numpy = library_for(degrees)
    longitude, latitude = degrees[:, 0], degrees[:, 1]
    longitude = numpy.radians(longitude - 360 * numpy.floor(longitude / 360 + 0.5))
    from_pole = 90 - numpy.where(latitude < 0, -latitude, latitude)
    across = numpy.sin(numpy.radians(from_pole)) * numpy.where(from_pole < 0, numpy.nan, 1)
    up = numpy.sin(numpy.radians(latitude))
    return numpy.stack([across * numpy.cos(longitude), across * numpy.sin(longitude), up], axis=1)
