"""Fits with rows that are only bounds: their cost in plain fits, and rain that stays positive."""

import jax
import numpy as np

import rbfjax
from benchmarks._harness import data_file, duration, first_and_warm, in_new_process, table
from benchmarks.dense import sample


def seconds(is_bounded: bool, is_compiled: bool) -> tuple[float, float]:
    x, y = sample(2000)
    limit = np.quantile(y, 1 / 3)
    censored = np.where(y < limit, np.nan, y), np.where(y < limit, limit, np.inf)

    def fit(x: np.ndarray, y: np.ndarray, upper: np.ndarray | None = None) -> rbfjax.Model:
        return rbfjax.fit(x, y, upper=upper)

    call = jax.jit(fit) if is_compiled else fit
    return first_and_warm(lambda: call(x, *(censored if is_bounded else [y])))


def rainfall() -> str:
    path = data_file("scattered/sic97_full.csv")
    x, rain = np.hsplit(np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1, 2)), [2])

    def lattice(count: int) -> np.ndarray:
        return np.stack(np.meshgrid(*np.linspace(x.min(0), x.max(0), count).T), -1).reshape(-1, 2)

    unknown = np.full(40 * 40, np.nan)
    bounded = rbfjax.fit(np.r_[x, lattice(40)], np.r_[rain[:, 0], unknown], lower=0)
    plain, held = (float(f(lattice(400)).min()) / 10 for f in (rbfjax.fit(x, rain), bounded))
    return (
        f"Within the box of the {len(x)} Swiss rain gauges, the plain fit falls to {plain:.1f} mm. "
        f"With `lower=0` on a lattice of 40 by 40 points it falls to {held:.2f} mm, between them."
    )


def run() -> str:
    rows = []
    for name, is_compiled in (("Outside `jit`", False), ("Under `jit`, all traced", True)):
        plain, bounded = (
            in_new_process(__spec__.name, f"seconds({each}, {is_compiled})") for each in (0, 1)
        )
        ratios = [f"{bounded[k] / plain[k]:.1f}" for k in (1, 0)]
        rows.append([name, duration(plain[1]), duration(bounded[1]), *ratios])
    header = ["", "Plain fit", "With bounds", "Cost in plain fits", "On the first call"]
    return (
        "## Bounds\n\n2,000 points in 2-D, with the lowest third of the values known only to lie "
        f"below a limit.\n\n{table(header, rows)}\n\n{rainfall()}"
    )


if __name__ == "__main__":
    print(run())
