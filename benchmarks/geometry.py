"""From drill holes to a mesh, beside ferreus_rbf; then contours, lines of sight and memory."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import rbfjax
from benchmarks._harness import (
    data_file,
    duration,
    first_and_warm,
    in_new_process,
    once,
    peak_bytes,
    table,
)
from rbfjax import geometry, terrain

CELL = 5.0
ROUNDS = 3


def _ours(x: np.ndarray, y: np.ndarray) -> tuple[float, float, Any]:
    fitting, model = once(lambda: rbfjax.fit(x, y, kernel="linear"))
    box = x.min(0), x.max(0)
    return fitting, *once(lambda: geometry.isosurface(model, 0.0, box=box, cell=CELL))


def _theirs(x: np.ndarray, y: np.ndarray) -> tuple[float, float, Any]:
    from ferreus_rbf import RBFInterpolator
    from ferreus_rbf.interpolant_config import InterpolantSettings, RBFKernelType

    settings = InterpolantSettings(RBFKernelType.Linear)
    fitting, model = once(lambda: RBFInterpolator(x, y[:, None], settings))
    meshing, mesh = once(lambda: model.build_isosurface(np.r_[x.min(0), x.max(0)], CELL, 0.0))
    return fitting, meshing, (np.asarray(mesh.vertices), np.asarray(mesh.facets, np.int64))


def _distances(points: np.ndarray, vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """From each point to the nearest of the twelve triangles whose middles are closest."""
    from scipy.spatial import KDTree
    from trimesh.triangles import closest_point

    triangles, points = vertices[faces] - vertices[0], points - vertices[0]
    _, near = KDTree(triangles.mean(1)).query(points, 12)
    gaps = [closest_point(triangles[some], points) - points for some in near.T]
    return np.nanmin(np.linalg.norm(gaps, axis=-1), axis=0)


def shell() -> str:
    from trimesh.triangles import area

    data = np.loadtxt(data_file("scattered/albatite_SD_points.csv"), delimiter=",", skiprows=1)
    x, y = data[:, :3].copy(), data[:, 3].copy()
    first = _ours(x, y)
    # In turns, so that both meet the same load on the computer.
    rounds = [(_ours(x, y), _theirs(x, y)) for _ in range(ROUNDS)]
    ours, theirs = (
        sorted(calls, key=lambda call: sum(call[:2]))[ROUNDS // 2]
        for calls in zip(*rounds, strict=True)
    )
    results = {"rbfjax, warm": ours, "rbfjax, first call": first, "ferreus_rbf": theirs}
    rows = [
        [
            name,
            duration(fitting),
            duration(meshing),
            f"{sum(theirs[:2]) / (fitting + meshing):.2f}×",
            f"{len(vertices):,}",
            f"{area(vertices[faces]).sum() / 1e4:.1f} ha",
        ]
        for name, (fitting, meshing, (vertices, faces)) in results.items()
    ]
    gaps = np.r_[_distances(ours[2][0], *theirs[2]), _distances(theirs[2][0], *ours[2])]
    median, most, largest = np.quantile(gaps, [0.5, 0.95, 1])
    return (
        f"Fit {len(x):,} signed distances along drill holes with the linear kernel, then mesh the "
        f"zero level with cells of {CELL:g} m, in the data's box.\n\n"
        + table(["", "Fit", "Mesh", "Speed, over ferreus_rbf", "Vertices", "Area"], rows)
        + f"\n\nFrom a vertex of either mesh to the other mesh is {median:.2f} m at the median, "
        f"{most:.1f} m at the 95th percentile and {largest:.0f} m at most. rbfjax's fit is local, "
        "and ferreus_rbf's is global."
    )


def ball(side: int) -> tuple[float, int, int]:
    """The seconds, vertices and peak bytes for a ball 100 cells across, in a box of this side."""
    box = [-side / 2] * 3, [side / 2] * 3
    seconds, (vertices, _) = once(
        lambda: geometry.isosurface(lambda p: jnp.linalg.norm(p, axis=-1), 50.1, box=box, cell=1)
    )
    return seconds, len(vertices), peak_bytes()


def memory() -> str:
    rows = []
    for side in (256, 1024, 2048):
        seconds, count, peak = in_new_process("benchmarks.geometry", f"ball({side})")
        rows.append([f"{side:,}³", f"{count:,}", duration(seconds), f"{peak / 1e6:.0f} MB"])
    return "A ball 100 cells across, in ever larger boxes, each in a new process:\n\n" + table(
        ["Cells", "Vertices", "Time", "Peak memory of the process"], rows
    )


def on_terrain() -> str:
    model = terrain.fit(data_file("dem/N43E006.hgt.zip"))
    angles = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    directions = np.column_stack([np.cos(angles), np.sin(angles), np.full(1000, -1000)])
    works = {
        "The contours at 500 m": lambda: geometry.contours(model, 500.0),
        "The volume above 500 m": lambda: geometry.integrate(model, above=500.0),
        "1,000 lines of sight": lambda: geometry.intersect(model, [6.5, 43.5, 1000], directions),
    }
    rows = [[name, *map(duration, first_and_warm(work, 3))] for name, work in works.items()]
    return "On the whole of the SRTM tile N43E006, with the default cells and steps:\n\n" + table(
        ["", "First call", "Warm"], rows
    )


def run() -> str:
    return "\n\n".join(["## Geometry", shell(), memory(), on_terrain()])


if __name__ == "__main__":
    print(run())
