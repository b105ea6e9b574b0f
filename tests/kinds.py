"""A small model of each kind, all defined on the unit square."""

import tempfile
from functools import cache
from pathlib import Path

import jax
import numpy as np
from surfaces import V, X, wave

import rbfjax

AXIS = np.linspace(0, 1, 9)
SLOPES = np.stack([3 * np.cos(3 * X[:, 0]), -2 * np.sin(2 * X[:, 1])], axis=1)


def _local():
    points = np.random.default_rng(0).random((2500, 2))
    return rbfjax.fit(points, wave(points), method="local")


def _terrain():
    heights = wave(np.stack(np.meshgrid(AXIS, AXIS), axis=-1))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "tile")
        rbfjax.terrain.compress(rbfjax.terrain.Raster(heights, AXIS, AXIS), path, max_error=0.01)
        return rbfjax.load(path)


def _grid():
    axes = np.linspace(0, 1, 9), np.linspace(0, 1, 7) ** 2
    return rbfjax.fit_grid(axes, wave(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)))


KINDS = {
    "dense": lambda: rbfjax.fit(X, V),
    "local": _local,
    "hermite": lambda: rbfjax.fit_hermite(X[:8], V[:8], SLOPES[:8]),
    "spherical": lambda: rbfjax.fit_sphere((X - 0.5) * (360, 180), V),
    "terrain": _terrain,
    "grid": _grid,
    "equations": lambda: rbfjax.fit_equations(
        [(lambda f, p: f(p), X[:8], V[:8]), (lambda f, p: jax.grad(f)(p)[0], X[:4], SLOPES[:4, 0])],
        epsilon=3.0,
    ),
}


@cache
def model_of(kind):
    return KINDS[kind]()
