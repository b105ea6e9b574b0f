"""How the local fit's time and memory grow with the number of points."""

import statistics

import numpy as np

import rbfjax
from benchmarks._harness import duration, first_and_warm, in_new_process, peak_bytes, table
from benchmarks.dense import step_seconds
from benchmarks.main_job import tile_cells


def measure(dimension: int, count: int) -> tuple[float, float, float, float]:
    """Seconds for a first fit, a warm fit and a gradient step, and the process's peak bytes."""
    rng = np.random.default_rng(0)
    if dimension == 2:
        cells, heights = tile_cells()
        chosen = rng.choice(len(cells), count, replace=False)
        x, y = cells[chosen], heights[chosen]
    else:
        x = 1200 * rng.random((count, dimension))
        y = np.sin(x / 100).prod(1)
    first, warm = first_and_warm(lambda: rbfjax.fit(x, y), 3 if count < 10**6 else 1)
    model, starts = rbfjax.fit(x, y), np.random.default_rng(1).uniform(0, 1200, (9, dimension))
    step = statistics.median(step_seconds(model, start, rate=1e-3) for start in starts)
    return first, warm, step, peak_bytes()


def run() -> str:
    rows = []
    for dimension in (2, 3):
        small, large = (
            in_new_process("benchmarks.scale", f"measure({dimension}, {n})") for n in (10**5, 10**6)
        )
        for count, (first, warm, step, peak) in (("100,000", small), ("1,000,000", large)):
            times = map(duration, (first, warm, step))
            rows.append([f"{dimension}-D", count, *times, f"{peak / 1e9:.2f} GB"])
        growth = [f"{a / b:.1f}×" for a, b in zip(large[:3], small[:3], strict=True)]
        rows.append([f"{dimension}-D", "growth", *growth, ""])
    header = ["", "Points", "First fit", "Warm fit", "One gradient, in `lax.scan`", "Peak memory"]
    return (
        "## A million points\n\nCells of N42E001 in 2-D and random points in 3-D, each size in a "
        "process of its own, whose whole peak memory is given. The gradient's time is the median "
        "of nine descents from random places; at the data's edge it is several times longer.\n\n"
        + table(header, rows)
    )


if __name__ == "__main__":
    print(run())
