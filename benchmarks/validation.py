"""Leave-one-out, error bars and "auto" on large data, in units of a fit of the same data."""

from functools import partial

import numpy as np

import rbfjax
from benchmarks._harness import data_file, duration, first_and_warm, table

HELD_OUT = 5000


def terrain(tile: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Random cells of a tile, in cell units."""
    heights = rbfjax.terrain.read(data_file(f"dem/{tile}.hgt.zip")).values
    is_valid = np.isfinite(heights)
    rows = np.random.default_rng(0).choice(is_valid.sum(), count, replace=False)
    return np.argwhere(is_valid)[rows].astype(float), heights[is_valid][rows].astype(float)


def costs() -> str:
    x, y = terrain("N42E001", 200_000)
    solver = rbfjax.factorize(x[:100_000])
    jobs = {
        30_000: {
            '`fit(kernel="auto")`': partial(rbfjax.fit, x[:30_000], y[:30_000], kernel="auto")
        },
        100_000: {
            "`solver.fit`": partial(solver.fit, y[:100_000]),
            f"`solver.std` at {HELD_OUT:,} places": partial(solver.std, x[-HELD_OUT:], y[:100_000]),
        },
        200_000: {"`loo_residuals`": partial(rbfjax.loo_residuals, x, y)},
    }
    rows = []
    for count, named in jobs.items():
        fit = first_and_warm(partial(rbfjax.fit, x[:count], y[:count]), 1)[1]
        for name, job in named.items():
            first, warm = first_and_warm(job, 1)
            cells = duration(first), duration(warm), duration(fit), f"{warm / fit:.2f}"
            rows.append([name, f"{count:,}", *cells])
    return table(["Call", "Points", "First", "Again", "A fit, once compiled", "In fits"], rows)


def quality(tile: str) -> list[str]:
    x, y = terrain(tile, 100_000 + HELD_OUT)
    dense, local = (
        np.asarray(rbfjax.loo_residuals(x[:3000], y[:3000], method=method))
        for method in ("dense", "local")
    )
    solver, given = rbfjax.factorize(x[HELD_OUT:]), y[HELD_OUT:]
    missed = abs(solver.fit(given)(x[:HELD_OUT]) - y[:HELD_OUT])
    held = np.mean(missed < 1.96 * solver.std(x[:HELD_OUT], given))
    return [tile, f"{np.sqrt(np.mean((local - dense) ** 2)) / dense.std():.3f}", f"{held:.1%}"]


def qualities() -> str:
    header = ["Tile", "RMS of local less dense residuals over their spread, 3,000 points"]
    header += ["Held-out heights within 95% intervals, 100,000 points"]
    return table(header, map(quality, ("N42E001", "N43E006")))


def run() -> str:
    method = (
        "Random cells of the SRTM tile N42E001, with the default options. First calls follow a fit."
    )
    return "\n\n".join(["## Validation and error bars on large data", method, costs(), qualities()])


if __name__ == "__main__":
    print(run())
