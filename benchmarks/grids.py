"""Whole grids and compressed terrain, beside interpax, SciPy and a bilinear look-up."""

import statistics
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import rbfjax
from benchmarks._harness import data_file, duration, in_new_process, once, peak_bytes, table
from rbfjax import terrain
from rbfjax._models.grids import Grid, Lattice, interpolating_weights

QUERIES = 200_000
ORDERS = rbfjax.evaluate, rbfjax.gradient, rbfjax.hessian


def tile(side):
    """The axes and heights of a tile, and queries on it."""
    rng = np.random.default_rng(0)
    axis = np.linspace(0, 1, side)
    return (axis, axis), rng.random((side, side)), jnp.asarray(rng.random((QUERIES, 2)))


def in_turn(jobs, rounds=5, calls=4):
    """Seconds for each job's first call, and for a warm one.

    The jobs take turns, so that a busy spell falls on all alike. The last call of a turn counts.
    """
    first = {name: once(job)[0] for name, job in jobs.items()}
    turns = [
        {name: [once(job)[0] for _ in range(calls)][-1] for name, job in jobs.items()}
        for _ in range(rounds)
    ]
    return first, {name: statistics.median(turn[name] for turn in turns) for name in jobs}


def at_points(peer, points):
    return peer(points[..., 0], points[..., 1])


def bilinear(heights, points):
    return jax.scipy.ndimage.map_coordinates(heights, list(points.T * (len(heights) - 1)), 1)


def queries_and_fits():
    from interpax import Interpolator2D
    from scipy.interpolate import RectBivariateSpline

    axes, heights, points = tile(1201)
    on_device = jnp.asarray(heights)
    fits = {
        "`fit_grid`": partial(rbfjax.fit_grid, axes, heights),
        "`fit_grid` under `jit`": partial(jax.jit(partial(rbfjax.fit_grid, axes)), on_device),
        "interpax": partial(jax.jit(partial(Interpolator2D, method="cubic2")), *axes, on_device),
        "`RectBivariateSpline`": partial(RectBivariateSpline, *axes, heights),
    }
    first_fit, fit = in_turn(fits, calls=2)
    grid, _, peer, spline = (job() for job in fits.values())
    weights = jnp.asarray(interpolating_weights(heights).ravel())
    models = {
        "Grid": grid,
        "Grid, uneven axes": rbfjax.fit_grid([axis**1.5 for axis in axes], heights),
        "Compressed": Lattice(
            weights, (Grid(1201, 1201, 0.0, 1.0, 1 / 1200, -1 / 1200),), None, 360
        ),
    }
    if grid.dtype == np.float32:
        models["Grid on a level of 10⁶"] = rbfjax.fit_grid(axes, heights + 1e6)
    jobs = {
        (name, k): partial(jax.jit(f), model, points)
        for name, model in models.items()
        for k, f in enumerate(ORDERS)
    }
    jobs["Grid, called without `jit`", 0] = partial(grid, points)
    jobs["interpax", 0] = partial(jax.jit(at_points), peer, points)
    jobs["Bilinear `map_coordinates`", 0] = partial(jax.jit(bilinear), on_device, points)
    first, warm = in_turn(jobs)
    # SciPy looks for each cell from the start of the axis, so a tenth of the queries will do.
    first["`RectBivariateSpline`", 0], _ = once(partial(spline.ev, *np.asarray(points[::10]).T))
    warm["`RectBivariateSpline`", 0] = 10 * first.pop(("`RectBivariateSpline`", 0))
    slopes = {name: (rbfjax.evaluate, model) for name, model in models.items()}
    slopes |= {"interpax": (at_points, peer), "Bilinear `map_coordinates`": (bilinear, on_device)}
    _, single = in_turn(
        {n: partial(jax.jit(jax.grad(f, 1)), m, points[0]) for n, (f, m) in slopes.items()}, 200
    )

    def row(name):
        each = [
            f"{1e9 * warm[name, k] / QUERIES:.0f} ns" if (name, k) in warm else "" for k in range(3)
        ]
        extras = [
            duration(times[key]) if key in times else ""
            for times, key in ((first, (name, 0)), (single, name))
        ]
        return name, each[0], f"{warm['interpax', 0] / warm[name, 0]:.2g}", *each[1:], *extras

    header = "Model", "Value", "Speed against interpax", "Gradient", "Hessian", "First call"
    queries = table((*header, "One point's `grad`"), map(row, dict.fromkeys(n for n, _ in warm)))
    rows = [
        (name, duration(fit[name]), f"{fit['interpax'] / fit[name]:.2g}", duration(first_fit[name]))
        for name in fits
    ]
    return queries, table(("Fit", "Time", "Speed against interpax", "First call"), rows)


def large():
    axes, heights, points = tile(3601)
    before = peak_bytes()
    seconds, model = once(partial(rbfjax.fit_grid, axes, heights))
    _, warm = in_turn({"values": partial(jax.jit(rbfjax.evaluate), model, points)})
    return (
        f"A 3601 x 3601 tile ({heights.nbytes / 1e6:.0f} MB) is fitted in {duration(seconds)}, "
        f"first call included, and a value takes {1e9 * warm['values'] / QUERIES:.0f} ns. "
        f"The model is {model.weights.nbytes / 1e6:.0f} MB, and the process's peak grows by "
        f"{(peak_bytes() - before) / 1e6:.0f} MB."
    )


def with_voids():
    raster = terrain.read(data_file("dem/N42E001.hgt.zip"))
    seconds, _ = once(partial(terrain.fit, raster))
    voids = np.isnan(raster.values).sum()
    return f"`terrain.fit` of N42E001, with its {voids:,} voids, takes {duration(seconds)}."


def run() -> str:
    tables = []
    for precision in ("float32", "float64"):
        with jax.enable_x64(precision == "float64"):
            tables += [f"In {precision}:", *queries_and_fits()]
    notes = [in_new_process("benchmarks.grids", call) for call in ("large()", "with_voids()")]
    method = (
        f"Time for each of {QUERIES:,} random queries on a 1201 x 1201 tile of random heights, "
        "under `jit`. The peer is "
        'interpax\'s `Interpolator2D(method="cubic2")`. The last column is a '
        "whole call of `jit(grad(...))` at one point. SciPy is timed on a tenth of the queries. "
        "On a high level, the derivatives of a float32 grid are summed in float64."
    )
    return "\n\n".join(["## Whole grids", method, *tables, " ".join(notes)])
