"""How long a step in a raster's coordinates, or in its heights, is on the ground."""

import math

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from rbfjax._core.arrays.library import library_for
from rbfjax._files.units import DEGREE, units_of
from rbfjax.terrain._origin import unmoved


def metres_per_unit(y: ArrayLike, crs: str | None) -> np.ndarray | Array:
    """The length (..., 2) in metres of one unit of x and of y, at latitudes or northings `y`.

    Angles are measured on the ellipsoid of `crs`. With `crs=None` the coordinates are metres.

    >>> print(metres_per_unit(45.0, "EPSG:4326").round())
    [ 78847. 111132.]
    """
    numpy, (unit, _, semi_axes) = library_for(y), units_of(crs)
    if semi_axes is None:
        return numpy.full((*np.shape(y), 2), unit)
    _, (_, origin) = unmoved(crs)
    angle, (radius, polar) = (numpy.asarray(y) + origin) * unit, semi_axes
    latitude = numpy.where(abs(angle) <= math.pi / 2 + 1e-6, angle, numpy.nan)
    squash = 1 - (1 - (polar / radius) ** 2) * numpy.sin(latitude) ** 2
    radii = numpy.cos(latitude) / squash**0.5, (polar / radius) ** 2 / squash**1.5
    return radius * unit * numpy.stack(radii, axis=-1)


def metres_per_height(crs: str | None) -> float:
    """Metres upwards in a unit of the values, which is 1 unless `crs` has a vertical axis."""
    return units_of(crs).height or 1.0


def is_geographic(crs: str | None) -> bool:
    return units_of(crs).semi_axes is not None


def is_in_degrees(crs: str | None) -> bool:
    return is_geographic(crs) and math.isclose(units_of(crs).across, DEGREE, rel_tol=1e-6)


def full_turn(crs: str | None) -> float | None:
    """What may be added to x without changing the place: 360 for degrees, None for lengths."""
    if not is_geographic(crs):
        return None
    return 360.0 if is_in_degrees(crs) else math.tau / units_of(crs).across
