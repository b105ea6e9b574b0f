"""Data and oracles that several test files share."""

import numpy as np

SCIPY_KERNELS = [
    "linear",
    "thin_plate_spline",
    "cubic",
    "quintic",
    "multiquadric",
    "inverse_multiquadric",
    "inverse_quadratic",
    "gaussian",
]


def wave(points):
    return np.sin(3 * points[..., 0]) + np.cos(2 * points[..., -1])


def rough(points):
    """A seeded sum of waves that, like terrain, has detail at every size."""
    rng = np.random.default_rng(0)
    sizes = np.geomspace(2, 300, 200)
    directions = rng.normal(size=(points.shape[1], 200)) * sizes
    return np.cos(points @ directions + rng.uniform(0, 7, 200)) @ sizes**-0.9


X = np.random.default_rng(0).random((30, 2))
V = wave(X)
Q = np.array([0.4, 0.6])
QUERIES = np.random.default_rng(1).random((7, 2))


def central_difference(function, at, step=1e-5):
    """The derivative of `function` by each entry of `at`, on trailing axes."""
    at = np.asarray(at, float)
    steps = step * np.eye(at.size).reshape(at.size, *at.shape)
    slopes = [
        (np.asarray(function(at + h)) - np.asarray(function(at - h))) / (2 * step) for h in steps
    ]
    return np.stack(slopes, axis=-1).reshape(slopes[0].shape + at.shape)


def rmse(got, want):
    return float(np.sqrt(np.mean(np.abs(np.asarray(got) - want) ** 2)))
