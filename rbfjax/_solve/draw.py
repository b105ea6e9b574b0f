"""A whole function from the posterior: one from the prior, moved to the data by a fit."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rbfjax._core.arrays.columns import from_columns, to_columns
from rbfjax._core.arrays.points import metric_of, stretch
from rbfjax._core.kernels.elementary import root
from rbfjax._core.kernels.spectra import spectrum_of
from rbfjax._models.sums.draw import Draw, Waves
from rbfjax._solve.dense import Factorization

_WAVES = 1024


class Chance(NamedTuple):
    """The random numbers of a draw. They are float32, so a key gives one function in any mode."""

    places: Array  # (waves,): each within its own equal share of the spectrum.
    directions: Array  # (waves, at least d)
    amplitudes: Array  # (2 waves, columns)
    noise: Array  # (n, columns)

    @classmethod
    def of(cls, key: Array, count: int, dimension: int, columns: int) -> Self:
        first, *keys = jax.random.split(key, 4)
        shapes = (_WAVES, max(dimension, 3)), (2 * _WAVES, columns), (count, columns)
        normals = (jax.random.normal(*each, jnp.float32) for each in zip(keys, shapes, strict=True))
        return cls(jax.random.uniform(first, (_WAVES,), jnp.float32), *normals)


def draw(factorization: Factorization, values: Array, amplitudes: Array, chance: Chance) -> Draw:
    """For values (n, *out), whose real columns have a prior deviation of `amplitudes`."""
    setting, dtype = factorization.setting, amplitudes.dtype
    dimension, metric = len(setting.origin), metric_of(setting.scale)
    spectrum = spectrum_of(setting.kernel, dimension)
    shares, edges, weights = (jnp.asarray(np.array(table, dtype)) for table in spectrum[:3])
    places = (jnp.arange(_WAVES, dtype=dtype) + chance.places) / _WAVES
    directions = chance.directions[:, : spectrum.dimension]
    directions /= jnp.linalg.norm(directions, axis=1, keepdims=True)
    lengths = setting.epsilon * jnp.exp(jnp.interp(places, shares, edges))
    frequencies = lengths[:, None] * directions[:, :dimension]
    frequencies = stretch(frequencies, None if metric is None else metric.T)
    sizes = jnp.sqrt(weights[jnp.searchsorted(shares[1:-1], places, "right")] / _WAVES)

    def shaped(columns: Array) -> Array:
        return from_columns(columns, values.shape[1:], values.dtype.kind == "c")

    columns = jnp.tile(sizes, 2)[:, None] * chance.amplitudes * amplitudes[None]
    waves = Waves(setting.origin, frequencies, shaped(columns))
    noise = root(setting.smoothing).reshape(-1, 1) * chance.noise * amplitudes[None]
    left = to_columns(values) - waves.jet(setting.points, 0)[0] - noise
    return Draw(factorization.fit(shaped(left)), *waves)
