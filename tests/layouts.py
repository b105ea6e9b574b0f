"""Seeded layouts of points at several scales, with places between them."""

import numpy as np


def _directions(rng, count, dimension):
    directions = rng.normal(size=(count, dimension))
    return directions / np.linalg.norm(directions, axis=1)[:, None]


def _cluster(rng, count, dimension):
    cloud = rng.normal(size=(count, dimension)) / 4 if rng.random() < 0.5 else None
    cloud = rng.random((count, dimension)) - 0.5 if cloud is None else cloud
    return rng.random(dimension) + 10 ** rng.uniform(-4, 0) * cloud


def _converging(rng, count, dimension):
    radii = np.geomspace(0.3, 10 ** rng.uniform(-4, -2), count)[:, None]
    return rng.random(dimension) + radii * _directions(rng, count, dimension)


def _holed(rng, count, dimension):
    points = rng.random((8 * count, dimension))
    is_kept = np.linalg.norm(points - rng.random(dimension), axis=1) > rng.uniform(0.1, 0.35)
    return points[is_kept][:count]


def _curve(rng, count, dimension):
    waves = np.sin(
        np.linspace(0, 1, count)[:, None] * rng.uniform(1, 7, dimension) + rng.random(dimension) * 6
    )
    return rng.random(dimension) + 10 ** rng.uniform(-2, -0.3) * waves


def _shell(rng, count, dimension):
    axes = 10 ** rng.uniform(-2, -0.3) * rng.uniform(0.1, 1, dimension)
    return rng.random(dimension) + axes * _directions(rng, count, dimension)


def _offset_surfaces(rng, count, dimension):
    radii = rng.uniform(0.1, 0.5) * (1 + 10 ** rng.uniform(-4, -2) * np.array([-1, 0, 1]))
    shells = radii[:, None, None] * _directions(rng, count // 3, dimension)
    return rng.random(dimension) + shells.reshape(-1, dimension)


def mixture(seed, count, dimension):
    """Up to four crowds among lone points, and places at all distances from them."""
    rng = np.random.default_rng(seed)
    kinds = [_cluster, _cluster, _converging, _holed]
    kinds += [_curve, _shell, _offset_surfaces] * (dimension > 1)
    lone = rng.random((int(10 ** rng.uniform(0.7, 2.3)), dimension))
    sizes = 6 + rng.multinomial(count - len(lone), rng.dirichlet(np.ones(rng.integers(1, 5))))
    crowds = [kinds[rng.integers(len(kinds))](rng, size, dimension) for size in sizes]
    points = np.vstack([lone, *crowds])[:count]
    starts, ends = (points[rng.integers(len(points), size=2000)] for _ in range(2))
    ends[::2] = lone[rng.integers(len(lone), size=1000)]
    shares = np.where(rng.random(2000) < 0.5, rng.random(2000), 10 ** rng.uniform(-4, 0, 2000))
    return points, starts + shares[:, None] * (ends - starts)


def ring(count):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.column_stack([np.cos(angles), np.sin(angles)])
