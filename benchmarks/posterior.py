"""The likelihood beside tinygp's, and `scale="auto"` beside scikit-learn's lengths."""

import warnings
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean

import jax
import numpy as np
import tinygp
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import rbfjax
from benchmarks._harness import duration, first_and_warm, once, table
from benchmarks._simulators import SIMULATORS, borehole
from benchmarks.validation import HELD_OUT, terrain


def likelihood() -> str:
    x = np.random.default_rng(0).random((2000, 8))
    y = borehole(x) / 100

    def ours(logs: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        p = jax.numpy.exp(logs)
        options = {"scale": p[:8], "smoothing": p[8], "variance": p[9], "epsilon": 1.0}
        return rbfjax.posterior(x, y, kernel="matern52", degree=-1, **options).log_likelihood

    def theirs(logs: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
        p = jax.numpy.exp(logs)
        kernel = p[9] * tinygp.kernels.Matern52(distance=tinygp.kernels.L2Distance())
        return tinygp.GaussianProcess(kernel, x / p[:8], diag=p[8] * p[9]).log_probability(y)

    logs = np.log([*np.linspace(1, 2, 8), 1e-3, 1])
    peer, own = (
        first_and_warm(partial(jax.jit(jax.value_and_grad(f)), logs, x, y)) for f in (theirs, ours)
    )
    rows = [
        [name, duration(peer[i]), duration(own[i]), f"**{peer[i] / own[i]:.1f}**"]
        for i, name in enumerate(("First call", "Again"))
    ]
    return (
        "The likelihood and its gradient by eight lengths, the noise and the variance, under "
        "`jit`: Matérn 5/2 on 2,000 points in 8-D, in float64.\n\n"
        + table(["", "tinygp", "rbfjax", "Times as fast"], rows)
    )


def gaussian_process(x: np.ndarray, y: np.ndarray) -> GaussianProcessRegressor:
    matern = kernels.Matern(np.ones(x.shape[1]), (1e-2, 1e5), nu=2.5)
    kernel = kernels.ConstantKernel() * matern + kernels.WhiteKernel(1e-2, (1e-10, 10))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return GaussianProcessRegressor(kernel, normalize_y=True).fit(x, y)


def compared(function: Callable, dimension: int, count: int, noise: float) -> tuple[float, float]:
    """Our error and time, over the peer's."""
    random = np.random.default_rng(1)
    x, queries = random.random((count, dimension)), random.random((1000, dimension))
    y = function(x) + noise * function(x).std() * random.standard_normal(count)
    theirs, peer = once(partial(gaussian_process, x, y))
    ours, model = once(partial(rbfjax.fit, x, y, kernel="auto", smoothing="auto", scale="auto"))
    errors = [np.linalg.norm(f(queries) - function(queries)) for f in (model, peer.predict)]
    return errors[0] / errors[1], ours / theirs


def lengths() -> str:
    ratios = np.array([[compared(*case, noise) for noise in (0, 0.1)] for case in SIMULATORS])
    columns = ratios.transpose(0, 2, 1).reshape(-1, 4)
    rows = [
        [function.__name__, *sizes, *(f"{ratio:.2f}" for ratio in row)]
        for (function, *sizes), row in zip(SIMULATORS, columns, strict=True)
    ]
    for name, summary in (("Geometric mean", geometric_mean), ("Worst", max)):
        rows.append([f"**{name}**", "", "", *(f"**{summary(each):.2f}**" for each in columns.T)])
    header = ["Function", "Inputs", "Points", "Error", "With 10% noise", "Time", "With 10% noise"]
    return (
        '`fit` with `kernel`, `smoothing` and `scale` all `"auto"`, over scikit-learn\'s Matérn '
        "5/2 with a length an axis plus white noise, where some axes do nothing. Errors are RMS at "
        "1,000 other points. Below 1 is better.\n\n" + table(header, rows)
    )


def large(tile: str) -> list[str]:
    x, y = terrain(tile, 100_000 + HELD_OUT)
    dense, local = (
        rbfjax.posterior(x[:4000], y[:4000], method=method).log_likelihood
        for method in ("dense", "local")
    )
    seconds, found = once(partial(rbfjax.posterior, x[HELD_OUT:], y[HELD_OUT:]))
    held = np.mean(abs(found.mean(x[:HELD_OUT]) - y[:HELD_OUT]) < 1.96 * found.std(x[:HELD_OUT]))
    few = rbfjax.posterior(x[:4000], y[:4000], method="local")
    queries = [
        first_and_warm(partial(jax.jit(each.std), x[:100]))[1] / 100 for each in (few, found)
    ]
    return [
        tile,
        f"{abs(local - dense) / 4000:.4f}",
        duration(seconds),
        f"{held:.1%}",
        *map(duration, queries),
    ]


def run() -> str:
    header = ["Tile", "Local less dense log-likelihood a point, 4,000 points"]
    header += ["`posterior` of 100,000", "Held-out heights within its 95% intervals"]
    header += ["A traced `std`, 4,000 points", "The same, 100,000"]
    method = "The local posterior of random cells of two SRTM tiles, with the default options."
    parts = likelihood(), lengths(), method, table(header, map(large, ("N42E001", "N43E006")))
    return "\n\n".join(["## The posterior", *parts])


if __name__ == "__main__":
    print(run())
