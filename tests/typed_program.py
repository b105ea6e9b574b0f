"""A user's program, which the type checker must accept. It is checked, not run."""

from typing import assert_type

import jax
import numpy as np

import rbfjax

x = np.random.default_rng(0).random((10_000, 2))
y = np.sin(3 * x[:, 0]) + np.cos(2 * x[:, 1])

model = rbfjax.fit(x, y)
point = np.array([0.4, 0.6])
print(model(point), jax.grad(model)(point), jax.hessian(model)(point))
assert_type(rbfjax.gradient(model, x), jax.Array)
assert_type(model([0.4, 0.6]), jax.Array)
assert_type(model.degree, int)

assert_type(rbfjax.fit([0.0, 1.0], [2.0, 3.0], method="dense").weights, jax.Array)
assert_type(rbfjax.fit(x, y, centers=x[:9], kernel="gaussian").centers, jax.Array)
assert_type(rbfjax.loo_residuals(x, y, smoothing="auto"), jax.Array)
assert_type(rbfjax.factorize(x).std([0.4, 0.6], y), jax.Array)
assert_type(rbfjax.fit_grid([[0.0, 1.0], [0.0, 1.0]], np.eye(2))(point), jax.Array)
