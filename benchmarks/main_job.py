"""The main job: fit 3% of an elevation tile and evaluate all its cells, beside ferreus_rbf."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import rbfjax
from benchmarks._harness import (
    data_file,
    duration,
    first_and_warm,
    in_new_process,
    once,
    table,
    warm,
)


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


def survey(tile: str = "N42E001") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All cells, their heights, and the rows that are fitted."""
    cells, heights = tile_cells(tile)
    chosen = np.random.default_rng(0).choice(len(cells), int(0.03 * len(cells)), replace=False)
    return cells, heights, chosen


def measure(
    name: str, repeats: int, stride: int = 1, bits: int = 64, tile: str = "N42E001"
) -> list[tuple[float, float, float]]:
    """Seconds to fit, seconds to evaluate and RMSE, for each call in turn."""
    jax.config.update("jax_enable_x64", bits == 64)
    cells, heights, chosen = survey(tile)
    fit = {"rbfjax": rbfjax.fit, "ferreus": ferreus, "scipy": _scipy}[name]

    def call() -> tuple[float, float, float]:
        fitting, model = once(lambda: fit(cells[chosen], heights[chosen]))
        evaluating, got = once(lambda: model(cells[::stride]))
        error = np.sqrt(np.mean((np.ravel(got) - heights[::stride]) ** 2))
        return fitting, evaluating * stride, float(error)

    return [call() for _ in range(repeats)]


def measure_compiled(work: str, bits: int) -> float:
    """For evaluation, its warm time over the plain call's; else the first call's seconds."""
    jax.config.update("jax_enable_x64", bits == 64)
    cells, heights, chosen = survey()
    fit, values = partial(rbfjax.fit, cells[chosen]), jnp.asarray(heights[chosen])
    if work == "fit":
        return once(lambda: jax.jit(fit)(values))[0]
    if work == "grad":
        slopes = jax.jit(jax.grad(lambda y: ((fit(y)(cells[::37]) - heights[::37]) ** 2).mean()))
        return once(lambda: slopes(values))[0]
    model, queries = fit(values), jnp.asarray(cells)
    inside, plain = (
        first_and_warm(partial(evaluate, model, queries))[1]
        for evaluate in (jax.jit(rbfjax.evaluate), rbfjax.evaluate)
    )
    return inside / plain


def inside_jit(first_calls: dict[int, float]) -> str:
    rows = []
    for bits, plain in first_calls.items():
        evaluate, *firsts = (
            in_new_process("benchmarks.main_job", f"measure_compiled({work!r}, {bits})")
            for work in ("evaluate", "fit", "grad")
        )
        shown = [f"{duration(first)}, {first / plain:.1f}×" for first in firsts]
        rows.append([f"float{bits}", f"{evaluate:.2f}×", *shown])
    return (
        "Inside your own `jit`: the warm evaluation's time over the plain call's, and first calls, "
        "with their time over the whole plain job's first. The points are constants and the values "
        "are traced. The gradient is that of the misfit at every 37th cell.\n\n"
        + table(["", "Evaluate", "First `jit(fit)`", "First `jit(grad)`"], rows)
    )


def on_another_tile(tile: str = "N43E006") -> str:
    first, *later = in_new_process("benchmarks.main_job", f"measure('rbfjax', 4, tile={tile!r})")
    peer = sum(measure("ferreus", 1, tile=tile)[0][:2])
    return (
        f"On the tile {tile}, in float64, the lead is {peer / sum(median(later)[:2]):.1f} times "
        f"warm and {peer / sum(first[:2]):.1f} on the first call."
    )


def median(calls: list[Any]) -> Any:
    return sorted(calls, key=lambda call: sum(call[:2]))[len(calls) // 2]


def derivatives() -> str:
    (cells, heights, chosen), rng = survey(), np.random.default_rng(0)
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
    ours: dict[int, list[Any]] = {64: [], 32: []}
    peers = []
    for _ in range(3):  # In turns, so that both meet the same load on the computer.
        for bits, runs in ours.items():
            runs.append(in_new_process("benchmarks.main_job", f"measure('rbfjax', 3, 1, {bits})"))
        peers += in_new_process("benchmarks.main_job", "measure('ferreus', 1)")
    peer = median(peers)
    firsts = {bits: median([calls[0] for calls in runs]) for bits, runs in ours.items()}
    results = {
        **{
            f"rbfjax, float{bits}, warm": median([call for calls in runs for call in calls[1:]])
            for bits, runs in ours.items()
        },
        **{f"rbfjax, float{bits}, first call": call for bits, call in firsts.items()},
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
        "units), then evaluate all its 1.4 million cells. A first call includes compiling.\n\n"
        + table(["", "Fit", "Evaluate", "Speed, over ferreus_rbf", "RMSE"], rows)
        + f"\n\n{on_another_tile()} {derivatives()}\n\n"
        + inside_jit({bits: sum(call[:2]) for bits, call in firsts.items()})
    )


if __name__ == "__main__":
    print(run())
