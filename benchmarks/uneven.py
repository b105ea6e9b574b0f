"""The local fit's error beside the dense fit's, where points are far from uniform."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import rbfjax
from benchmarks._harness import data_file, table

Case = tuple[str, np.ndarray, np.ndarray, np.ndarray, np.ndarray]
COUNT = 4000


def _subset(rng: np.random.Generator, flags: np.ndarray, count: int = COUNT) -> np.ndarray:
    rows = np.flatnonzero(flags)
    return rng.choice(rows, min(count, len(rows)), replace=False)


def _split(name: str, data: np.ndarray, is_held_out: np.ndarray, rng: np.random.Generator) -> Case:
    fitted, tested = data[_subset(rng, ~is_held_out)], data[_subset(rng, is_held_out)]
    return name, fitted[:, :-1], fitted[:, -1], tested[:, :-1], tested[:, -1]


def _some_groups(groups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return (rng.random(groups.max() + 1) < 0.2)[groups]


def _runs(points: np.ndarray, jump: float) -> np.ndarray:
    """A number for each unbroken run of rows: a track or a drill hole."""
    return np.append(0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1) > jump))


def surveys(rng: np.random.Generator) -> Iterator[Case]:
    ships = np.loadtxt(data_file("scattered/baja-bathymetry.csv"), delimiter=",", skiprows=1)
    yield _split("ship tracks", ships, _some_groups(_runs(ships[:, :2], 0.2), rng), rng)
    box = ships[(abs(ships[:, :2] - [249, 22]) < 1).all(1)]
    yield _split("ship tracks, 2° box", box, _some_groups(_runs(box[:, :2], 0.2), rng), rng)
    glacier = np.loadtxt(data_file("scattered/glacier_vol87.dat"), skiprows=1)
    yield _split("contours", glacier, glacier[:, 2] % 100 == 25 * rng.integers(4), rng)
    drilled = np.loadtxt(data_file("scattered/albatite_SD_points.csv"), delimiter=",", skiprows=1)
    yield _split("drill holes, 3-D", drilled, _some_groups(_runs(drilled[:, :3], 20), rng), rng)


def patterns(rng: np.random.Generator) -> Iterator[Case]:
    """Real heights sampled in the patterns of surveys, so that the truth is known everywhere."""
    from scipy.ndimage import map_coordinates

    heights = rbfjax.terrain.read(data_file("dem/N43E006.hgt.zip")).values[:600, :600].astype(float)

    def case(name: str, points: np.ndarray, places: np.ndarray | None = None) -> Case:
        points = points[(abs(points - 0.5) < 0.5).all(1)]
        places = rng.random((COUNT, 2)) if places is None else places
        sampled, truth = (
            map_coordinates(heights, 599 * p.T, mode="nearest") for p in (points, places)
        )
        return name, points, sampled, places, truth

    yield case("uniform", rng.random((COUNT, 2)))
    around = rng.random((20, 1, 2)) + rng.normal(size=(20, 200, 2)) * rng.uniform(
        0.005, 0.05, (20, 1, 1)
    )
    yield case("clusters", around.reshape(-1, 2))
    points, places = rng.random((2, 5000, 2))
    is_out, is_in = np.hypot(*(points - 0.5).T) > 0.25, np.hypot(*(places - 0.5).T) < 0.25
    yield case("a large hole", points[is_out], places[is_in])
    along = np.linspace(0, 1, 400)[:, None]
    lines = [np.hstack([along, 0.05 * along + start]) for start in np.arange(0, 1, 0.1)]
    yield case("parallel tracks", np.vstack(lines))
    ends = rng.random((2, 14, 1, 2)) * 1.4 - 0.2
    yield case("crossing tracks", (ends[0] + along * (ends[1] - ends[0])).reshape(-1, 2))

    tile = rbfjax.terrain.read(data_file("dem/N48W125.hgt.zip")).values
    cells = rng.integers(3601, size=(20_000, 2))
    data = np.column_stack([cells, tile[tuple(cells.T)]])
    data = data[np.isfinite(data[:, 2])]
    yield _split("half-void tile", data, rng.random(len(data)) < 0.5, rng)

    position = np.sort(rng.random(6000))
    profile = map_coordinates(heights[:8].ravel(), [position * 4799], mode="nearest")
    in_gap = _some_groups((position * 200).astype(int), rng)
    yield _split("1-D with gaps", np.column_stack([position, profile]), in_gap, rng)


def error_ratio(case: Case, **options: Any) -> float:
    _, x, y, places, truth = case

    def error(method: str) -> float:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "x repeats a point")
            model = rbfjax.fit(x, y, method=method, **options)
        return float(np.sqrt(np.mean((np.asarray(model(places)) - truth) ** 2)))

    return error("local") / error("dense")


def run(seed: int = 0) -> str:
    def smoothed(case: Case) -> dict[str, Any]:
        return {"smoothing": 1e-4 * np.ptp(case[1], axis=0).max() ** 2}

    settings: dict[str, Callable[[Case], dict[str, Any]]] = {
        "thin plate": lambda _: {},
        "smoothed": smoothed,
        "cubic": lambda _: {"kernel": "cubic"},
        "Matérn 3/2": lambda _: {"kernel": "matern32"},
    }
    rng = np.random.default_rng(seed)
    rows = [
        [case[0], f"{len(case[1]):,}"]
        + [f"{error_ratio(case, **options(case)):.2f}" for options in settings.values()]
        for case in (*surveys(rng), *patterns(rng))
    ]
    return (
        "## Uneven data\n\n"
        "The local fit's RMSE over the dense fit's, at places that neither saw: whole tracks, "
        "contours and drill holes of real surveys, then real tiles sampled in such patterns. "
        "Smoothing is 1e-4 times the squared extent. The dense cubic warns of lost accuracy on "
        "the ship tracks and in 1-D.\n\n" + table(["Data", "Points", *settings], rows)
    )


if __name__ == "__main__":
    print(run())
