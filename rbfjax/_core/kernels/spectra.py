"""The waves that a kernel which decays is a mixture of: phi(|x|) is the mean of cos(w·x)."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from rbfjax._core.kernels.radial import KERNELS

_CELLS = 4096
# In typical frequencies. Only the exponential has more than 1e-9 of its variance beyond the last.
_LOWEST, _HIGHEST = 2.0**-24, 2.0**12
_NEGLIGIBLE = 1e-14


class Spectrum(NamedTuple):
    """How to draw the lengths of w. Close data leave little but the short waves to be uncertain,
    so those are drawn more often than their share, and weigh less."""

    shares: np.ndarray  # (cells + 1,): the chance of a length below each edge.
    edges: np.ndarray  # (cells + 1,): the logarithms of lengths.
    weights: np.ndarray  # (cells,): a cell's share of the variance over its chance.
    dimension: int  # Of the space that directions are drawn in, which may have more axes.


def _matern(order: float, name: str, lengths: np.ndarray, dimension: int) -> np.ndarray:
    return -(order + dimension / 2) * np.log(2 * order + lengths**2)


def _inverse_power(power: float, name: str, lengths: np.ndarray, dimension: int) -> np.ndarray:
    """(1 + s²)^-power is a mixture of gaussians, by a gamma distribution of their rates."""
    rates = np.geomspace(1e-14, 200, 1200)
    terms = (power - dimension / 2) * np.log(rates) - rates - lengths[:, None] ** 2 / (4 * rates)
    return np.logaddexp.reduce(terms, axis=1)


def _compact(name: str, lengths: np.ndarray, dimension: int) -> np.ndarray:
    """The transform in three dimensions, by quadrature, and its power law where that is lost."""
    nodes, weights = np.polynomial.legendre.leggauss(128)
    s, kernel, near = (nodes + 1) / 2, KERNELS[name], np.minimum(lengths, 80)
    density = np.sinc(near[:, None] * s / np.pi) @ (weights * s**2 * kernel(s**2))
    return np.log(density) - (kernel.smoothness + 4) * np.log(lengths / near)


_LOG_DENSITIES: dict[str, Callable[[str, np.ndarray, int], np.ndarray]] = {
    "gaussian": lambda name, lengths, dimension: -(lengths**2) / 4,
    "inverse_multiquadric": partial(_inverse_power, 0.5),
    "inverse_quadratic": partial(_inverse_power, 1.0),
    "exponential": partial(_matern, 0.5),
    "matern32": partial(_matern, 1.5),
    "matern52": partial(_matern, 2.5),
    "wendland_c2": _compact,
    "wendland_c4": _compact,
}
KERNELS_THAT_DECAY = tuple(_LOG_DENSITIES)


@cache
def spectrum_of(name: str, dimension: int) -> Spectrum:
    dimension = 3 if _LOG_DENSITIES[name] is _compact else dimension
    edges = np.log(dimension**0.5 * np.geomspace(_LOWEST, _HIGHEST, _CELLS + 1))
    middles = (edges[1:] + edges[:-1]) / 2
    masses = _LOG_DENSITIES[name](name, np.exp(middles), dimension) + dimension * middles
    masses = np.exp(masses - masses.max())
    masses /= masses.sum()
    beyond = masses[::-1].cumsum()[::-1]
    is_short = (beyond < 0.5) & (beyond > _NEGLIGIBLE)
    chances = (masses + is_short / is_short.sum()) / 2
    weights = masses / np.where(chances > 0, chances, 1)
    return Spectrum(np.append(0, chances.cumsum()), edges, weights, dimension)
