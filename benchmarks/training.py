"""Training: time to an error against SciPy's L-BFGS-B, a real tile, and memory."""

import statistics
import time
from functools import partial

import numpy as np
from scipy.optimize import minimize

import rbfjax
from benchmarks._harness import data_file, duration, in_new_process, once, peak_bytes, table, warm

SEEDS = range(7)
MOST_ITERATIONS = 5000
SIDE, NODES = 256, 32
PIECES = [("N43E006", 100, 100), ("N43E006", 400, 600)]


def grid(side):
    return np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), axis=-1).reshape(-1, 2)


def target(points):
    return 1 + points[:, 1] ** 2 / (1 + points[:, 0] ** 2)


CHECKS = grid(21)


def largest_error(function):
    return float(abs(function(CHECKS) - target(CHECKS)).max())


def case(seed):
    random = np.random.default_rng(seed)
    return random.random((100, 2)), random.random((25, 2))


def unpack(parameters):
    return parameters[:50].reshape(25, 2), *np.split(parameters[50:], [25, 50])


def evaluate(parameters, x):
    centers, epsilon, weights, tail = unpack(parameters)
    offsets = x[:, None] - centers
    squares = (offsets**2).sum(-1)
    basis = np.exp(-(epsilon**2) * squares)
    return basis @ weights + tail[0] + x @ tail[1:], basis, offsets, squares


def loss_and_gradient(parameters, x, y):
    _, epsilon, weights, _ = unpack(parameters)
    values, basis, offsets, squares = evaluate(parameters, x)
    pulls = 2 * (values - y) / len(y)
    terms = pulls[:, None] * basis
    by_centers = (2 * weights * epsilon**2)[:, None] * np.einsum("nm,nmd->md", terms, offsets)
    by_epsilon = -2 * weights * epsilon * (terms * squares).sum(0)
    slopes = np.r_[by_centers.ravel(), by_epsilon, terms.sum(0), pulls.sum(), pulls @ x]
    return np.mean((values - y) ** 2), slopes


def scipy_trace(seed):
    """Seconds and largest error at every tenth iteration, the errors being found afterwards."""
    x, centers = case(seed)
    seen, started = [], time.perf_counter()
    minimize(
        loss_and_gradient,
        np.r_[centers.ravel(), np.ones(50), np.zeros(3)],
        args=(x, target(x)),
        method="L-BFGS-B",
        jac=True,
        callback=lambda at: seen.append((time.perf_counter() - started, at.copy())),
        options={"maxiter": MOST_ITERATIONS, "maxfun": 10**6, "ftol": 0, "gtol": 0},
    )
    return [(t, largest_error(lambda q, at=at: evaluate(at, q)[0])) for t, at in seen[9::10]]


def training(seed, steps=None):
    x, centers = case(seed)
    start = rbfjax.from_weights(centers, np.ones(25), "gaussian", np.ones(25), np.zeros(3))
    return partial(rbfjax.train, start, x, target(x), steps=steps)


def train_trace(seed):
    """Seconds and largest error of whole calls with more and more steps."""
    calls = [training(seed, steps) for steps in (1, 2, 3, 5, 10, 20, 30, 50, 100, 200, 300)]
    return [(warm(call, 3), largest_error(call()[0])) for call in calls]


def time_to(error, traces):
    reached = statistics.median(
        next((seconds for seconds, got in trace if got <= error), np.inf) for trace in traces
    )
    return reached if np.isfinite(reached) else None


def against_scipy():
    first = once(training(0))[0]
    ours = [train_trace(seed) for seed in SEEDS]
    theirs = [scipy_trace(seed) for seed in SEEDS]
    rows = []
    for error in (1e-2, 5e-3, 2e-3, 5e-4):
        times = time_to(error, ours), time_to(error, theirs)
        ratio = f"{times[1] / times[0]:.0f}" if all(times) else ""
        rows.append([f"{error:g}", *(duration(t) if t else "not reached" for t in times), ratio])
    final = [statistics.median(trace[-1][1] for trace in traces) for traces in (ours, theirs)]
    return (
        "ADCME's example: 1 + y²/(1 + x²) from 100 random samples, with 25 gaussians and an affine "
        "term, everything trainable. Time until the largest error on a 21 x 21 grid first falls to "
        f"each level, as the median of {len(SEEDS)} seeds. SciPy has a closed-form gradient in "
        f"NumPy and up to {MOST_ITERATIONS:,} iterations. The first call of `train`, which "
        f"compiles, took {duration(first)} and is left out. The final errors were {final[0]:.1e} "
        f"and, for SciPy, {final[1]:.1e}.\n\n"
        + table(["Largest error", "`train`", "L-BFGS-B", "Times faster"], rows)
    )


def best_fixed_grid(heights):
    """RMSE, epsilon and weights of the least-squares grid of gaussians at its best width.

    On a grid the gaussians separate by axis. The polynomial is the mean height.
    """
    offsets = np.linspace(0, 1, SIDE)[:, None] - np.linspace(0, 1, NODES)
    centred, fits = heights - heights.mean(), []
    for epsilon in np.arange(0.3, 1.5, 0.025) * (NODES - 1):
        along = np.exp(-((epsilon * offsets) ** 2))
        weights = np.linalg.pinv(along) @ centred @ np.linalg.pinv(along).T
        fits.append(
            (np.sqrt(np.mean((along @ weights @ along.T - centred) ** 2)), epsilon, weights)
        )
    return min(fits, key=lambda fit: fit[0])


def on_terrain():
    rows = []
    for name, top, left in PIECES:
        tile = rbfjax.terrain.read(data_file(f"dem/{name}.hgt.zip"))
        heights = np.asarray(tile.values[top : top + SIDE, left : left + SIDE], float)
        fixed, epsilon, weights = best_fixed_grid(heights)
        extent = tile.x[SIDE - 1] - tile.x[0]
        x, centers = (
            (tile.x[left], tile.y[top]) + grid(n) * (extent, -extent) for n in (SIDE, NODES)
        )
        start = rbfjax.from_weights(
            centers,
            weights.ravel(),
            "gaussian",
            np.full(NODES**2, epsilon / extent),
            [heights.mean()],
        )
        started = time.perf_counter()
        model, _ = rbfjax.train(start, x, heights.ravel())
        seconds = time.perf_counter() - started
        trained = np.sqrt(np.mean((model(x) - heights.ravel()) ** 2))
        errors = f"{fixed:.1f} m", f"{trained:.1f} m", f"{trained / fixed:.2f}"
        rows.append([f"{name}, row {top}, column {left}", *errors, duration(seconds)])
    return (
        "256 x 256 cells of a real tile, in degrees and metres. 1,024 gaussians, a width each, "
        "are trained with the defaults from the 32 x 32 grid fitted by least squares at its best "
        "width. The first row's time includes compiling.\n\n"
        + table(["Piece", "RMSE of the grid", "RMSE trained", "Ratio", "Time"], rows)
    )


def peak_megabytes(count):
    x = np.random.default_rng(0).random((count, 2))
    start = rbfjax.from_weights(grid(NODES), np.zeros(NODES**2), "gaussian", np.full(NODES**2, 25))
    rbfjax.train(start, x, target(x), steps=50)
    return peak_bytes() / 1e6


def memory():
    rows = []
    for count in (250_000, 1_000_000):
        peak = in_new_process("benchmarks.training", f"peak_megabytes({count})")
        rows.append([f"{count:,}", f"{peak:,.0f} MB", f"{count * NODES**2 * 8 / 1e6:,.0f} MB"])
    return (
        "Peak memory of a whole process, JAX included, that trains 1,024 gaussians for 50 steps "
        "with the defaults.\n\n" + table(["Samples", "Peak", "One samples x centres matrix"], rows)
    )


def run() -> str:
    return "\n\n".join(["## Training", against_scipy(), on_terrain(), memory()])


if __name__ == "__main__":
    print(run())
