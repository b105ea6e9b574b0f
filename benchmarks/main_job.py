"""The main job: fit 3% of an elevation tile and evaluate all its cells, beside ferreus_rbf."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import rbfjax
from benchmarks._harness import data_file, duration, in_new_process, once, table, warm


def tile_cells(name: str = "N42E001") -> tuple[np.ndarray, np.ndarray]:
    """Positions, in cells, and heights of a tile's valid cells."""
    heights = rbfjax.terrain.read(data_file(f"dem/{name}.hgt.zip")).values
    is_valid = np.isfinite(heights)
    return np.argwhere(is_valid)[:, ::-1].astype(float), heights[is_valid].astype(float)


def ferreus(x: np.ndarray, y: np.ndarray) -> Callable[[np.ndarray], Any]:
    from ferreus_rbf import RBFInterpolator
    from ferreus_rbf.interpolant_config import InterpolantSettings, RBFKernelType

    settings = InterpolantSettings(RBFKernelType.ThinPlateSpline)
    return RBFInterpolator(x, y[:, None], settings).evaluate


def _scipy(x: np.ndarray, y: np.ndarray) -> Callable[[np.ndarray], Any]:
    from scipy.interpolate import RBFInterpolator

    return RBFInterpolator(x, y, neighbors=48)


def measure(name: str, repeats: int, stride: int = 1) -> list[tuple[float, float, float]]:
    """Seconds to fit, seconds to evaluate and RMSE, for each call in turn."""
    cells, heights = tile_cells()
    chosen = np.random.default_rng(0).choice(len(cells), int(0.03 * len(cells)), replace=False)
    fit = {"rbfjax": rbfjax.fit, "ferreus": ferreus, "scipy": _scipy}[name]

    def call() -> tuple[float, float, float]:
        fitting, model = once(lambda: fit(cells[chosen], heights[chosen]))
        evaluating, got = once(lambda: model(cells[::stride]))
        error = np.sqrt(np.mean((np.ravel(got) - heights[::stride]) ** 2))
        return fitting, evaluating * stride, float(error)

    return [call() for _ in range(repeats)]


def derivatives() -> str:
    cells, heights = tile_cells()
    rng = np.random.default_rng(0)
    chosen = rng.choice(len(cells), int(0.03 * len(cells)), replace=False)
    model, shuffled = rbfjax.fit(cells[chosen], heights[chosen]), rng.permutation(cells)
    work = [
        lambda: rbfjax.gradient(model, cells),
        lambda: rbfjax.hessian(model, cells),
        lambda: model(shuffled),
    ]
    slopes, bends, scattered = (duration(once(w) and warm(w, 3)) for w in work)
    with tempfile.TemporaryDirectory() as folder:
        rbfjax.save(model, path := Path(folder, "model.rbf"))
        size = path.stat().st_size / len(chosen)
    return (
        f"At all cells, gradients take {slopes}, Hessians {bends}, "
        f"and heights in random order {scattered}. The saved model takes {size:.0f} bytes a point."
    )


def run() -> str:
    ours, peer = [], []
    for _ in range(5):  # In turns, so that both meet the same load on the computer.
        ours.append(in_new_process("benchmarks.main_job", "measure('rbfjax', 3)"))
        peer += in_new_process("benchmarks.main_job", "measure('ferreus', 1)")

    def median(calls: list[Any]) -> Any:
        return sorted(calls, key=lambda call: sum(call[:2]))[len(calls) // 2]

    peer = median(peer)
    results = {
        "rbfjax, warm": median([call for calls in ours for call in calls[1:]]),
        "rbfjax, first call, compiling included": median([calls[0] for calls in ours]),
        "ferreus_rbf (global thin plate)": peer,
        "SciPy, `neighbors=48` (every 37th cell, time scaled up)": measure("scipy", 1, 37)[0],
    }
    rows = [
        [
            name,
            duration(fit),
            duration(evaluate),
            f"{sum(peer[:2]) / (fit + evaluate):.2f}×",
            f"{rmse:.2f} m",
        ]
        for name, (fit, evaluate, rmse) in results.items()
    ]
    return (
        "## The main job\n\nFit a random 3% of the SRTM tile N42E001 (43,000 points, in cell "
        "units), then evaluate all its 1.4 million cells.\n\n"
        + table(["", "Fit", "Evaluate", "Speed, over ferreus_rbf", "RMSE"], rows)
        + f"\n\n{derivatives()}"
    )


if __name__ == "__main__":
    print(run())
