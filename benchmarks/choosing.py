"""Options chosen by "auto", beside a Gaussian process fitted by scikit-learn."""

import warnings
from collections.abc import Iterator
from functools import partial
from statistics import geometric_mean

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import rbfjax
from benchmarks._harness import data_file, duration, first_and_warm, once, table

# Points and values to fit, then those to predict.
Split = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

ALL_AUTO = {"kernel": "auto", "epsilon": "auto", "smoothing": "auto"}


def read(name: str, *columns: str) -> np.ndarray:
    rows = np.genfromtxt(data_file(f"scattered/{name}.csv"), delimiter=",", names=True)
    return np.column_stack([rows[column] for column in columns])


def franke(points: np.ndarray) -> np.ndarray:
    x, y = 9 * points.T
    return (
        0.75 * np.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
        + 0.75 * np.exp(-((x + 1) ** 2) / 49 - (y + 1) / 10)
        + 0.5 * np.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
        - 0.2 * np.exp(-((x - 4) ** 2) - (y - 7) ** 2)
    )


def at_random(rows: np.ndarray, count: int, repeats: int) -> list[Split]:
    orders = (np.random.default_rng(seed).permutation(rows) for seed in range(repeats))
    return [(o[:count, :2], o[:count, 2], o[count:, :2], o[count:, 2]) for o in orders]


def swiss_rainfall() -> Split:
    given, full = (read(f"sic97_{n}", "x", "y", "rainfall", "id") for n in ("observed", "full"))
    rest = full[~np.isin(full[:, 3], given[:, 3])]
    return given[:, :2], given[:, 2], rest[:, :2], rest[:, 2]


def real_sets() -> Iterator[tuple[str, list[Split]]]:
    yield "SIC97 rainfall", [swiss_rainfall()]
    yield "Meuse zinc", at_random(read("meuse", "x", "y", "zinc"), 100, 10)
    yield "Davis heights", at_random(read("davis_topo", "x", "y", "z"), 42, 10)
    for tile, side, count, repeats in (("N42E001", 100, 300, 3), ("N43E006", 200, 1000, 1)):
        heights = rbfjax.terrain.read(data_file(f"dem/{tile}.hgt.zip")).values[:side, :side]
        is_valid = np.isfinite(heights)
        rows = np.column_stack([np.argwhere(is_valid), heights[is_valid]]).astype(float)
        yield f"{tile}, {side} x {side} cells", at_random(rows, count, repeats)


def franke_sets() -> Iterator[tuple[str, list[Split]]]:
    nodes, random = read("franke_nodes_100", "x", "y"), np.random.default_rng(0)
    queries = random.random((1000, 2))
    for noise, repeats in ((0, 1), (0.05, 10)):
        values = franke(nodes) + noise * random.standard_normal((repeats, len(nodes)))
        yield f"Franke, noise {noise}", [(nodes, y, queries, franke(queries)) for y in values]


def gaussian_process(x: np.ndarray, y: np.ndarray) -> GaussianProcessRegressor:
    """Started from lengths that suit the data, as a user would by standardising it."""
    length = x.std(0).mean()
    matern = kernels.Matern(length, (1e-3 * length, 1e3 * length), nu=1.5)
    kernel = kernels.ConstantKernel() * matern + kernels.WhiteKernel(0.1, (1e-10, 10))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return GaussianProcessRegressor(kernel, normalize_y=True).fit(x, y)


def measure(splits: list[Split]) -> np.ndarray:
    """Mean seconds, the peer's then ours; then the RMSE of the peer and of our three ways."""
    seconds, squares = [], []
    for x, y, queries, truth in splits:
        peer = gaussian_process(x, y)
        ways = ({}, {"score": "loo"}, {"scale": "auto"})
        models = [rbfjax.fit(x, y, **ALL_AUTO, **way) for way in ways]
        both = partial(gaussian_process, x, y), partial(rbfjax.fit, x, y, **ALL_AUTO)
        # The best of a few turns each, since a fit of milliseconds is easily disturbed.
        turns = [[once(work)[0] for work in both] for _ in range(3 if len(x) <= 300 else 1)]
        seconds.append(np.min(turns, axis=0))
        squares.append([np.mean((f(queries) - truth) ** 2) for f in (peer.predict, *models)])
    return np.append(np.mean(seconds, axis=0), np.sqrt(np.mean(squares, axis=0)))


def choice() -> str:
    x, y = swiss_rainfall()[:2]
    first = once(partial(rbfjax.fit, x, y, **ALL_AUTO))[0]
    rows, ratios = [], []
    for name, splits in (*real_sets(), *franke_sets()):
        theirs, ours, error, *errors = measure(splits)
        ratios.append([*(np.array(errors) / error), ours / theirs])
        cells = (f"{ratio:.3f}" for ratio in ratios[-1])
        rows.append([name, len(splits[0][0]), f"{error:.3g}", duration(theirs), *cells])
    real = [row for row, (name, *_) in zip(ratios, rows, strict=True) if "Franke" not in name]
    for name, some in (("Geometric mean", ratios), ("The same without Franke", real)):
        means = (f"**{geometric_mean(column):.3f}**" for column in zip(*some, strict=True))
        rows.append([f"**{name}**", "", "", "", *means])
    header = ["Set", "Points", "Peer's RMSE", "Peer's time"]
    header += ["RMSE ratio", 'With `score="loo"`', 'With `scale="auto"`', "Time ratio"]
    return (
        '`fit` with `kernel`, `epsilon` and `smoothing` all `"auto"`, over scikit-learn\'s '
        "`GaussianProcessRegressor` with a fitted Matérn 3/2 plus white noise. Errors are on "
        "held-out points, pooled over up to 10 random splits or draws of noise. Below 1 is better. "
        f"Times are of later calls; the first call, on 100 points, took {duration(first)}.\n\n"
        + table(header, rows)
    )


def leave_one_out() -> str:
    x = np.random.default_rng(0).random((2000, 2))
    fit, loo = (
        first_and_warm(partial(f, x, franke(x)))[1] for f in (rbfjax.fit, rbfjax.loo_residuals)
    )
    return f"`loo_residuals` on 2,000 points takes {duration(loo)}, or {loo / fit:.1f} fits."


def coverage() -> str:
    x, y, queries, truth = swiss_rainfall()
    model, peer = rbfjax.fit(x, y, **ALL_AUTO), gaussian_process(x, y)
    options = {name: getattr(model, name) for name in ALL_AUTO}
    ours = model(queries), rbfjax.factorize(x, **options).std(queries, y, noise=True)
    shares = [
        np.mean(abs(mean - truth) < 1.96 * std)
        for mean, std in (ours, peer.predict(queries, return_std=True))
    ]
    return (
        f"On SIC97, 95% intervals from `factorize(...).std` hold {shares[0]:.1%} of the 367 "
        f"held-out stations, and the peer's hold {shares[1]:.1%}."
    )


def run() -> str:
    return "\n\n".join(["## Choosing the options", choice(), leave_one_out(), coverage()])


if __name__ == "__main__":
    print(run())
