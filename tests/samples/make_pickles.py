"""How a release's samples are made: `python -m samples.make_pickles NAME float64`, from `tests`.

Then again with `float32`, which turns x64 off. They stand for what users have pickled and saved
with that release, so they are never made again. Those of 306e953 were fewer, and in float64 only.
"""

import dataclasses
import lzma
import os
import pickle
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import optax
import pandas as pd
import xarray as xr
from samples import make_models, uses
from samples.make_models import CORNER, FOLDER, QUERIES, X, Y, small_top

import rbfjax
from rbfjax.scipy import Rbf, RBFInterpolator
from rbfjax.sklearn import RBFRegressor

# Points that are evenly spread, so that rounding moves no result far, even in float32.
NEAR, AT = 100 * np.asarray(rbfjax.hammersley(64, 2), float), QUERIES - CORNER
NEAR = np.random.default_rng(0).permutation(NEAR) + 0.1
MANY = CORNER + NEAR
HEIGHTS = np.sin(NEAR[:, 0] / 30) + np.cos(NEAR[:, 1] / 40)
FEW, VALUES = MANY[:20], HEIGHTS[:20]
# And some that crowd, so that a local model has several levels.
CROWD, CROWD_VALUES = X[:70], Y[:70]
KEPT = np.arange(20) % 7 > 0
LINE = np.linspace(0, 100, 6)
GRID = np.sin(LINE / 30) + np.cos(LINE[:, None] / 40)
ANGLES = (NEAR - 50) * (3.6, 1.5)


def table(points):
    return pd.DataFrame(points, columns=["east", "north"])


def raster(crs="EPSG:32631"):
    return rbfjax.terrain.Raster(GRID, CORNER[0] + LINE, CORNER[1] + LINE, crs)


def database():
    model = rbfjax.load(FOLDER / "database-v1.sqlite")
    # A database pickles as its path, which must not be that of one computer.
    model.path = Path("database-v1.sqlite")
    return model


def trained():
    start = rbfjax.from_weights(FEW[:5], np.ones(5), "gaussian", np.full(5, 0.02), [0.0])
    return rbfjax.train(start, MANY, HEIGHTS, steps=3)


def dense_models():
    def fit(y=VALUES, **options):
        return rbfjax.fit(FEW, y, **options)

    widths = np.linspace(0.02, 0.03, 6)
    masked = jax.jit(lambda kept: rbfjax.fit(NEAR[:20], VALUES, where=kept))
    models = {
        "dense": make_models.dense(),
        "small": fit(),
        "scale matrix": fit(scale=[[1, 0.3], [0, 2]], smoothing=np.linspace(0.1, 1, 20)),
        "complex": fit(VALUES + 1j * VALUES[::-1]),
        "outputs": fit(VALUES[:, None, None] * np.arange(1.0, 7).reshape(2, 3)),
        "least squares": fit(centers=FEW[:6], kernel="gaussian", epsilon=widths),
        "lstsq": fit(method="lstsq"),
        "iterative": rbfjax.fit(MANY, HEIGHTS, method="iterative"),
        "masked": fit(where=KEPT),
        "own kernel": fit(kernel=uses.own_kernel, epsilon=0.04, degree=0),
        "from weights": rbfjax.from_weights(FEW, VALUES, "gaussian", 0.03, [1.0]),
    }
    yield from ((name, model, uses.call, QUERIES) for name, model in models.items())
    yield "near zero", rbfjax.fit(NEAR[:20], VALUES), uses.call, AT
    yield "masked under jit", masked(KEPT), uses.call, AT
    yield "one dimension", rbfjax.fit(LINE, GRID[0], kernel="cubic"), uses.call, AT[:, 0]
    yield "labelled", rbfjax.fit(table(FEW), VALUES), uses.call_by_label, QUERIES
    yield "trained", (result := trained())[0], uses.call, QUERIES
    yield "trained with history", result, uses.resume, QUERIES


def local_models():
    def local(x):
        return make_models.local(x, CROWD_VALUES)

    yield "local", local(CROWD), uses.call, QUERIES
    # Near zero, where float32 needs no residues.
    yield "labelled local", local(table(CROWD - CORNER)), uses.call_by_label, AT
    if not jax.config.jax_enable_x64:
        x = 100 * np.random.default_rng(0).random((520, 2))
        model = rbfjax.fit(CORNER + x, np.sin(x[:, 0] / 10) + np.cos(x[:, 1] / 10), kernel="cubic")
        assert type(model).__name__ == "Local"
        yield "local in place of dense", model, uses.call, QUERIES


def grid_models():
    x, y = CORNER[:, None] + LINE
    labelled = xr.DataArray(GRID, {"east": x, "north": y}, ("east", "north"))
    models = {
        "linear grid": make_models.spline(None, kernel="linear"),
        "cubic grid": rbfjax.fit_grid((x, y[::-1]), GRID + 1j * GRID.T, smoothing=10.0),
        "quintic grid": make_models.spline(None, kernel="quintic", outside="extrapolate"),
        "periodic grid": make_models.spline(),
        "terrain": rbfjax.terrain.fit(raster()),
        "lattice": make_models.lattice(),
    }
    yield from ((name, model, uses.call, QUERIES) for name, model in models.items())
    yield "labelled grid", rbfjax.fit_grid(labelled), uses.call_by_label, QUERIES
    west, south, east, north = bounds = database().tiles[0].bounds
    places = (west, south) + AT / 100 * (east - west, north - south)
    yield "database", database(), uses.call, places
    yield "region", database().region(*bounds), uses.call, places


def wrapped_models():
    slopes = np.stack([np.cos(NEAR[:8, 0] / 30) / 30, -np.sin(NEAR[:8, 1] / 40) / 40], axis=1)
    hermite = rbfjax.fit_hermite(table(FEW[:8]), VALUES[:8], slopes)
    yield "hermite", make_models.hermite(), uses.call, QUERIES
    yield "labelled hermite", hermite, uses.call_by_label, QUERIES
    yield "collocation", make_models.collocation(epsilon=0.3), uses.call, QUERIES
    yield "spherical", make_models.spherical(), uses.call, AT - 50
    with small_top():
        model = rbfjax.fit_sphere(ANGLES[:30], HEIGHTS[:30], method="local")
    yield "local spherical", model, uses.call, AT - 50


def solvers():
    # With the default kernel, error bars in float32 keep only three digits.
    def factorize(x=FEW, kernel="matern32", epsilon=0.03, **options):
        return rbfjax.factorize(x, kernel=kernel, epsilon=epsilon, smoothing=0.1, **options)

    both, twice = uses.fit_with_error_bars, np.arange(22) % 20
    masked = jax.jit(lambda kept: factorize(NEAR[:20], where=kept))(KEPT)
    indefinite = factorize(kernel="multiquadric", epsilon=0.1, degree=-1)
    yield "solver", factorize(), both, QUERIES, VALUES
    yield "solver made under jit", jax.jit(factorize)(NEAR[:20]), both, AT, VALUES
    yield "indefinite solver", indefinite, uses.fit, QUERIES, VALUES
    yield "merging solver", factorize(FEW[twice]), both, QUERIES, VALUES[twice]
    yield "masked solver", factorize(where=KEPT), both, QUERIES, VALUES
    yield "solver masked under jit", masked, both, AT, VALUES
    yield "labelled solver", factorize(table(FEW)), uses.fit_by_label, QUERIES, VALUES
    clusters = NEAR[:24] / 10 + 90 * (np.arange(24)[:, None] % 3 == [0, 1])
    slope = clusters[:, 0] / 100 + (clusters[:, 1] / 100) ** 2
    with small_top():
        local, labelled = (
            rbfjax.factorize(x, smoothing=0.1, method="local") for x in (MANY, table(MANY))
        )
        gapped = rbfjax.factorize(CORNER + clusters, method="local")
    gapped.fit(slope)
    yield "local solver", local, both, QUERIES, HEIGHTS
    # By now it has given error bars, and keeps what it worked out for them.
    yield "used local solver", local, both, QUERIES, HEIGHTS
    yield "labelled local solver", labelled, uses.fit_by_label, QUERIES, HEIGHTS
    yield "local solver with a gap", gapped, uses.fit, QUERIES, slope


def adapters():
    yield "interpolator", RBFInterpolator(FEW, VALUES), uses.call, QUERIES
    yield "neighbors", RBFInterpolator(FEW, VALUES, neighbors=10), uses.call, QUERIES
    yield "legacy", Rbf(*FEW.T, VALUES, function="linear"), uses.call, *QUERIES.T
    yield "regressor", RBFRegressor(smoothing=0.1).fit(FEW, VALUES), uses.predict, QUERIES
    weighted = RBFRegressor(smoothing=0.1).fit(table(FEW), VALUES, 1.0 + KEPT)
    yield "labelled regressor", weighted, uses.predict_by_label, QUERIES
    with small_top():
        local = RBFRegressor(method="local").fit(MANY, HEIGHTS)
    yield "local regressor", local, uses.predict, QUERIES


def others():
    stencils = rbfjax.stencils(FEW, lambda f, p: jax.grad(f)(p)[0])
    yield "stencils", stencils, uses.multiply, VALUES
    # The optimizers of optax are closures, which do not pickle.
    optimizer = optax.GradientTransformation(uses.start_momentum, uses.update_momentum)
    start = rbfjax.from_weights(FEW[:5], np.ones(5), "gaussian", 0.02, [0.0])
    state = rbfjax.train_state(start, FEW, VALUES, optimizer=optimizer)
    yield "training state", rbfjax.train_step(state, FEW, VALUES)[0], uses.step, FEW, VALUES
    yield "raster", raster(), uses.read, "values", "x", "y"
    errors = rbfjax.validation_map(FEW, VALUES, epsilon=[1.0], smoothing=[0.1, 1.0])
    yield "map", errors, uses.read, "error", "best"
    yield "report", database().tiles[0], uses.read, "bytes", "rmse", "max_error", "voids"
    yield "status", rbfjax.Status.DEGENERATE, uses.read, "value"


def saved(model):
    with tempfile.TemporaryDirectory() as folder:
        rbfjax.save(model, path := Path(folder, "model"))
        return path.read_bytes()


def record(sample, use, *arguments):
    """Bytes and NumPy arrays only, so that reading the collection needs nothing of rbfjax."""
    stored = {"pickle": pickle.dumps(sample)}  # Before a use can leave anything on it.
    if not jax.tree_util.all_leaves([sample]):
        leaves, structure = jax.tree.flatten(sample)
        stored["tree"] = pickle.dumps(structure), [np.asarray(leaf) for leaf in leaves]
    is_model = isinstance(sample, rbfjax.Model) and dataclasses.is_dataclass(sample)
    if is_model and not callable(getattr(sample, "kernel", None)):
        stored["file"] = saved(sample)
    results = jax.tree.map(np.asarray, use(sample, *arguments))
    assert all(np.isfinite(result).all() for result in jax.tree.leaves(results))
    facts = uses.facts_of(sample)
    return stored | {
        "use": use.__name__,
        "arguments": arguments,
        "results": results,
        "facts": facts,
    }


def public_functions():
    modules = (rbfjax, rbfjax.plot, rbfjax.scipy, rbfjax.sklearn, rbfjax.terrain)
    named = {f"{m.__name__}:{name}": getattr(m, name) for m in modules for name in m.__all__}
    return {name: pickle.dumps(function) for name, function in named.items() if callable(function)}


def main(release, precision):
    jax.config.update("jax_enable_x64", {"float64": True, "float32": False}[precision])
    os.chdir(FOLDER)
    groups = (dense_models, local_models, grid_models, wrapped_models, solvers, adapters, others)
    samples = {name: record(*rest) for group in groups for name, *rest in group()}
    content = pickle.dumps({"samples": samples, "functions": public_functions()})
    with (FOLDER / f"release-{release}-{precision}.pkl.xz").open("xb") as file:
        file.write(lzma.compress(content))


if __name__ == "__main__":
    main(*sys.argv[1:])
