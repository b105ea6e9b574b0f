"""Made-up terrain for the tests of compression."""

import numpy as np

from rbfjax.terrain import Raster


def rough(shape, seed=0, relief=300.0):
    """Heights with the steep spectrum of real ground, and this standard deviation."""
    noise = np.random.default_rng(seed).normal(size=(2 * shape[0], 2 * shape[1]))
    waves = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, noise.shape), indexing="ij"))
    field = np.fft.ifft2(np.fft.fft2(noise) / (waves + 0.02) ** 2.3).real[: shape[0], : shape[1]]
    return relief * (field - field.mean()) / field.std()


def degree_tile(values, west=6, south=43):
    """Laid out like SRTM: north first, with its outermost centres on whole degrees."""
    rows, columns = values.shape
    x, y = np.linspace(west, west + 1, columns), np.linspace(south + 1, south, rows)
    return Raster(values, x, y, "EPSG:4326")


def centres(raster):
    return np.stack(np.meshgrid(raster.x, raster.y), axis=-1)


def coast():
    """Sea, land and a void, made by integer arithmetic so that it is the same everywhere."""
    i, j = np.indices((49, 49))
    values = np.maximum(9 * j - 150 + (i - 24) ** 2 // 5 + (i * i * 7 + j * j * 3 + i * j) % 23, 0)
    return np.where((abs(i - 10) < 3) & (abs(j - 38) < 4), np.nan, values)
