"""The error of "auto" on public surveys, beside a Gaussian process fitted by scikit-learn.

The data are those of the R packages gstat and fields. Debian's r-cran-gstat and r-cran-fields put
them where this looks; set RBFJAX_R_LIBRARY to any other folder of R packages.
"""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
import rdata

import rbfjax
from benchmarks._harness import table
from benchmarks.choosing import ALL_AUTO, gaussian_process

LIBRARY = Path(os.environ.get("RBFJAX_R_LIBRARY", "/usr/lib/R/site-library"))
# Points to fit, and how many random splits are pooled at that size.
SPLITS = {35: 10, 100: 6, 250: 3}
MOST_HELD_OUT = 600

Survey = tuple[Any, Any]


def read(package: str, name: str) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        return rdata.read_rda(LIBRARY / package / "data" / f"{name}.rda")


def columns(file: str, name: str, axes: str, values: str) -> Iterator[Survey]:
    frame = read("gstat", file)[name]
    return ((frame[axes.split()], frame[column]) for column in values.split())


def ozone(*days: int) -> Iterator[Survey]:
    data = read("fields", "ozone2")["ozone2"]
    return ((data["lon.lat"], np.asarray(data["y"])[day]) for day in days)


def seen() -> Iterator[Survey]:
    """Variables that were looked at when the kernels to try were picked."""
    yield from columns("coalash", "coalash", "x y", "coalash")
    yield from columns("jura", "prediction.dat", "Xloc Yloc", "Cd Co Ni Pb Zn")
    yield from columns("oxford", "oxford", "XCOORD YCOORD", "ELEV PH1 MG1 OM1 DEPTHCM")
    yield from columns("meuse.all", "meuse.all", "x y", "zinc copper elev om")
    yield from columns("sic2004", "sic.test", "x y", "dayx joker")
    yield from ozone(3, 15, 40, 70)
    rain = read("fields", "NorthAmericanRainfall")["NorthAmericanRainfall"]
    for name in ("precip", "elevation", "trend"):
        yield np.column_stack([rain["longitude"], rain["latitude"]]), rain[name]


def unseen() -> Iterator[Survey]:
    """Variables that were not, some from the same sites."""
    yield from columns("jura", "prediction.dat", "Xloc Yloc", "Cr Cu")
    yield from columns("oxford", "oxford", "XCOORD YCOORD", "PCLAY1 CEC1 LIME1")
    yield from columns("meuse.all", "meuse.all", "x y", "cadmium lead")
    yield from columns("sic2004", "sic.train", "x y", "day01 day05 day09")
    yield from columns("ncp.grid", "ncp.grid", "x y", "depth")
    yield from ozone(8, 25, 55, 85)
    carbon = read("fields", "CO2")["CO2"]
    yield carbon["lon.lat"], carbon["y"]
    heights = np.asarray(read("fields", "PRISMelevation")["PRISMelevation"]["z"])[150:250, 250:350]
    yield np.indices(heights.shape).reshape(2, -1).T, heights.ravel()
    colorado = read("fields", "COmonthlyMet")
    for name in ("CO.ppt", "CO.tmax", "CO.tmin"):
        yield colorado["CO.loc"], np.asarray(colorado[name])[95, 6]


def ratio(x: np.ndarray, y: np.ndarray, count: int, random: np.random.Generator) -> float:
    """Our RMSE over the peer's, pooled over the splits."""
    squares = np.zeros(2)
    for _ in range(SPLITS[count]):
        given, rest = np.split(random.permutation(len(x))[: count + MOST_HELD_OUT], [count])
        ours = rbfjax.fit(x[given], y[given], **ALL_AUTO)
        theirs = gaussian_process(x[given], y[given]).predict
        squares += [np.mean((np.asarray(f(x[rest])) - y[rest]) ** 2) for f in (ours, theirs)]
    return float(squares[0] / squares[1]) ** 0.5


def row(name: str, surveys: Iterator[Survey]) -> list[str]:
    ratios: dict[int, list[float]] = {count: [] for count in SPLITS}
    random = np.random.default_rng(0)
    for survey in surveys:
        x, y = (np.asarray(part, float) for part in survey)
        x, y = x[np.isfinite(y)], y[np.isfinite(y)]
        for count in (count for count in SPLITS if count <= 0.8 * len(x)):
            ratios[count].append(ratio(x, y, count, random))
    every = np.concatenate(list(ratios.values()))
    means = (f"{geometric_mean(some):.3f}" for some in ratios.values())
    summary = f"**{geometric_mean(every):.3f}**", f"{np.mean(every < 1):.0%}", f"{every.max():.2f}"
    return [name, str(len(ratios[min(SPLITS)])), *means, *summary]


def run() -> str:
    header = ["Variables", "How many", *(f"{count} points" for count in SPLITS)]
    rows = [row("Those that the defaults are tuned on", seen()), row("Held out", unseen())]
    return (
        "### On more surveys\n\n"
        "The same RMSE ratio on soil, radiation, ozone, climate and heights from the R packages "
        "gstat and fields. Each variable is pooled over 3 to 10 random splits at each size that it "
        "has the points for; the figures are geometric means over the variables.\n\n"
        + table([*header, "All", "Cases won", "Worst case"], rows)
    )


if __name__ == "__main__":
    print(run())
