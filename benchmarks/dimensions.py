"""Sums and fits in 1 to 100 dimensions, and the iterative fit, beside SciPy."""

from functools import partial

import jax
import numpy as np
import optax
from scipy.interpolate import RBFInterpolator

import rbfjax
from benchmarks._harness import duration, first_and_warm, in_new_process, once, peak_bytes, table

CENTRES, QUERIES = 2000, 20_000
# SciPy's time is in proportion to the queries, so it is given only this share of them.
SCIPY_SHARE = 0.1


def sample(count: int, dimension: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    x = np.random.default_rng(seed).random((count, dimension))
    return x, np.sin(3 * x).sum(1) / dimension**0.5 + np.cos(4 * x[:, 0] * x[:, -1])


def least(work: partial, repeats: int = 7) -> float:
    return min(once(work)[0] for _ in range(repeats))


def evaluation() -> str:
    rows = []
    for dimension, outputs in [*((d, 1) for d in (1, 2, 4, 6, 10, 11, 20, 50, 100)), (10, 200)]:
        (x, y), queries = sample(CENTRES, dimension), sample(QUERIES, dimension, 1)[0]
        y = y[:, None] * np.linspace(1, 2, outputs)
        model, oracle = rbfjax.from_weights(x, y), RBFInterpolator(x, y, smoothing=1e-3)
        scipy = least(partial(oracle, queries[: int(QUERIES * SCIPY_SHARE)]), 2) / SCIPY_SHARE
        first, ours = once(partial(model, queries))[0], least(partial(model, queries))
        units = np.r_[1000, np.ones(dimension - 1)]
        uneven = least(partial(rbfjax.from_weights(x * units, y), queries * units))
        slopes = ""
        if outputs == 1:
            slopes = f"{least(partial(rbfjax.gradient, model, queries), 4) / ours:.1f}×"
        leads = [f"{scipy / seconds:.1f}×" for seconds in (ours, uneven)]
        rows.append([dimension, outputs, duration(ours), duration(first - ours), *leads, slopes])
    header = ["Dimensions", "Outputs", "Time", "Compiling", "Lead on SciPy", "With a long axis"]
    return (
        f"A thin plate of {CENTRES:,} centres at {QUERIES:,} queries, at the best of a few calls. "
        "An axis a thousand times longer than the rest makes many pairs close, which is the worst "
        f"case.\n\n{table([*header, '`gradient` over values'], rows)}"
    )


def accuracy() -> str:
    rows = []
    for dimension in (5, 20, 100):
        (x, y), errors = sample(CENTRES, dimension), []
        beside = x + 1e-7 * np.random.default_rng(1).normal(size=x.shape) / dimension**0.5
        x, beside = x + 1e6, beside + 1e6
        for kernel in ("thin_plate_spline", "linear"):
            expected = RBFInterpolator(x - 1e6, y, kernel=kernel)(beside - 1e6)
            for is_double in (True, False):
                with jax.enable_x64(is_double):
                    values = np.asarray(rbfjax.fit(x, y, kernel=kernel)(beside))
                errors.append(f"{abs(values - expected).max():.0e}")
        rows.append([dimension, *errors])
    return (
        "The largest difference from SciPy at queries 1e-7 from the centres, for values of order 1 "
        "on a unit cube a million from the origin:\n\n"
        + table(["Dimensions", "Thin plate", "In float32", "Linear", "In float32"], rows)
    )


def fitting() -> str:
    rows = []
    for dimension in (2, 10, 100):
        x, y = sample(3000, dimension)
        ours = first_and_warm(partial(rbfjax.fit, x, y, method="dense"), 3)[1]
        scipy = least(partial(lambda x, y: RBFInterpolator(x, y) and None, x, y), 2)
        x, y = sample(QUERIES, dimension)
        start = rbfjax.from_weights(sample(200, dimension, 1)[0], y[:200], "gaussian")
        state = rbfjax.train_state(start, x, y, optimizer=optax.adam(1e-3))
        training = least(partial(jax.jit(rbfjax.train_step), state, x, y))
        rows.append([dimension, duration(ours), f"{scipy / ours:.1f}×", duration(training)])
    return (
        f"A dense fit of 3,000 points, and a training step of 200 centres on {QUERIES:,}:\n\n"
        + table(["Dimensions", "Fit", "Lead on SciPy", "Training step"], rows)
    )


def iterative_row(count: int) -> list[str]:
    (x, y), queries = sample(count, 5), sample(2000, 5, 1)[0]
    seconds, model = once(partial(rbfjax.fit, x, y, method="iterative"))
    miss = abs(np.asarray(model(x)) - y).max()
    row = [f"{count:,}", duration(seconds), f"{peak_bytes() / 1e9:.2f} GB", f"{miss:.0e}"]
    if count > 20_000:
        return [*row, "", ""]
    scipy, oracle = once(partial(RBFInterpolator, x, y))
    return [*row, f"{scipy / seconds:.1f}×", f"{abs(model(queries) - oracle(queries)).max():.0e}"]


def iterative(rows: list[list[str]]) -> str:
    header = [
        "Points",
        "Time",
        "Peak memory",
        "Largest miss",
        "Lead on SciPy",
        "Difference from it",
    ]
    return (
        "The iterative thin plate fit in 5-D, as the first call of a process, compiling included:"
        f"\n\n{table(header, rows)}"
    )


def run() -> str:
    rows = [in_new_process(__spec__.name, f"iterative_row({n})") for n in (15_000, 45_000)]
    return "\n\n".join(["## Many dimensions", evaluation(), accuracy(), fitting(), iterative(rows)])


if __name__ == "__main__":
    print(run())
