"""Time against the number of points, for every peer that can reach each size."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import RBFInterpolator

import rbfjax
from benchmarks._harness import ROOT, duration, once, table, warm
from benchmarks.main_job import ferreus, tile_cells

SIZES = (100, 1000, 3000, 10_000, 100_000)
QUERIES = 20_000


def interpax_port(x: np.ndarray, y: np.ndarray) -> Any:
    import interpax

    return interpax.RBFInterpolator(x, y)


def gaussian_process(x: np.ndarray, y: np.ndarray) -> Any:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    return GaussianProcessRegressor(kernels.Matern(50.0), optimizer=None).fit(x, y).predict


# Each with the most points that it is given.
LIBRARIES: dict[str, tuple[Callable[..., Any], int]] = {
    "rbfjax": (rbfjax.fit, 100_000),
    "SciPy": (RBFInterpolator, 3000),
    "SciPy, 48 neighbours": (partial(RBFInterpolator, neighbors=48), 100_000),
    "interpax": (interpax_port, 3000),
    "scikit-learn": (gaussian_process, 3000),
    "ferreus_rbf": (ferreus, 100_000),
}


def seconds(fit: Callable[..., Any], x: np.ndarray, y: np.ndarray, queries: np.ndarray) -> float:
    def work() -> Any:
        return fit(x, y)(queries)

    first = once(work)[0]
    is_compiled = fit in (rbfjax.fit, interpax_port)
    return warm(work, 3) if is_compiled or first < 0.5 else first


def draw(times: dict[str, dict[int, float]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    ax = figure.subplots()
    for name, by_size in times.items():
        ax.loglog(
            list(by_size), list(by_size.values()), "o-", label=name, lw=1 + 2 * (name == "rbfjax")
        )
    ax.set(xlabel="Points", ylabel="Seconds", title=f"Fit, then evaluate at {QUERIES:,} places")
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    figure.savefig(ROOT / "docs" / "images" / "sizes.png", dpi=90)


def run() -> str:
    cells, heights = tile_cells()
    order = np.random.default_rng(0).permutation(len(cells))
    cells, heights = cells[order], heights[order]
    times = {
        name: {
            n: seconds(fit, cells[:n], heights[:n], cells[-QUERIES:]) for n in SIZES if n <= most
        }
        for name, (fit, most) in LIBRARIES.items()
    }
    draw(times)

    def cell(name: str, n: int) -> str:
        if name == "rbfjax":
            return duration(times[name][n])
        return f"{times[name][n] / times['rbfjax'][n]:.1f}×" if n in times[name] else ""

    rows = [[name, *(cell(name, n) for n in SIZES)] for name in times]
    return (
        f"## Time against size\n\nFit random cells of N42E001, then evaluate {QUERIES:,} others. "
        "Peers' times are over ours. All fit a thin plate, but for scikit-learn's Gaussian process "
        "with a fixed Matérn 3/2.\n\n![Time against size](images/sizes.png)\n\n"
        + table(["Points", *(f"{n:,}" for n in SIZES)], rows)
    )


if __name__ == "__main__":
    print(run())
