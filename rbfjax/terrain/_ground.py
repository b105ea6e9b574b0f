"""How long a step in a raster's coordinates is on the ground."""

import functools
import math
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rbfjax._host.extras import require

_EQUATOR_RADIUS = 6_378_137.0  # WGS 84
_ECCENTRICITY_SQUARED = 6.694379990141e-3
_CODE_OR_WKT = re.compile(r"\w+:[\w+]+$|[A-Z_]+(CS|CRS)\[")


def metres_per_unit(y: ArrayLike, crs: str | None) -> Any:
    """The length (..., 2) in metres of one unit of x and of y, at latitudes or northings `y`.

    Angles are measured on the WGS 84 ellipsoid. With `crs=None` the coordinates are metres.

    >>> print(metres_per_unit(45.0, "EPSG:4326").round())
    [ 78847. 111132.]
    """
    # NumPy for host numbers: it compiles nothing and keeps float64.
    xp: Any = jnp if isinstance(y, jax.Array) else np
    y = xp.asarray(y)
    angular, unit = _unit(crs)
    if not angular:
        return xp.full((*np.shape(y), 2), unit)
    latitude = xp.where(abs(y * unit) <= math.pi / 2 + 1e-6, y * unit, xp.nan)
    squash = 1 - _ECCENTRICITY_SQUARED * xp.sin(latitude) ** 2
    radii = xp.cos(latitude) / squash**0.5, (1 - _ECCENTRICITY_SQUARED) / squash**1.5
    return _EQUATOR_RADIUS * unit * xp.stack(radii, axis=-1)


def is_geographic(crs: str | None) -> bool:
    return _unit(crs)[0]


@functools.lru_cache
def _unit(crs: str | None) -> tuple[bool, float]:
    """Whether the coordinates are angles, and their unit in radians or metres."""
    if crs is None:
        return False, 1.0
    if crs == "EPSG:4326":
        return True, math.pi / 180
    rasterio = require("rasterio", "terrain")
    try:
        with rasterio.Env():
            system = rasterio.CRS.from_string(checked_crs(crs))
            return system.is_geographic, system.units_factor[1]
    except rasterio.errors.CRSError as error:
        raise ValueError(f"the coordinate system {crs[:60]!r} is unknown: {error}") from error


def checked_crs(crs: str) -> str:
    """Refuse all but a code or WKT: GDAL takes other text for a file or an address to fetch."""
    if not (isinstance(crs, str) and _CODE_OR_WKT.match(crs)):
        raise ValueError(f"crs is {crs!r:.60}; give a code such as 'EPSG:4326', or WKT")
    return crs
