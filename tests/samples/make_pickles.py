"""How the sample pickles were made: `python tests/samples/make_pickles.py NAME`, at a release.

They stand for what users have pickled with that release, so they are never made again.
"""

import gzip
import os
import pickle
import sys
from pathlib import Path

import jax
import make_models
import numpy as np
from make_models import CORNER, FOLDER, QUERIES, X, Y

import rbfjax
from rbfjax.scipy import Rbf, RBFInterpolator


def database():
    model = rbfjax.load(FOLDER / "database-v1.sqlite")
    # A database pickles as its path, which must not be that of one computer.
    model.path = Path("database-v1.sqlite")
    return model


def samples():
    """For each name, an object, and the arguments and results of one use of it."""
    makers = ("dense", "local", "lattice", "hermite", "spherical")
    models = {name: getattr(make_models, name)() for name in makers}
    models["interpolator"] = RBFInterpolator(X[:30], Y[:30])
    models["neighbors"] = RBFInterpolator(X[:30], Y[:30], neighbors=10)
    models["database"] = database()
    west, south, east, north = models["database"].tiles[0].bounds
    places = {
        "spherical": QUERIES - CORNER - 50,
        "database": (west, south) + (QUERIES - CORNER) / 100 * (east - west, north - south),
    }
    found = {}
    for name, model in models.items():
        points = places.get(name, QUERIES)
        found[name] = model, (points,), np.asarray(model(points))
    legacy = Rbf(*X[:30].T, Y[:30])
    found["legacy"] = legacy, tuple(QUERIES.T), legacy(*QUERIES.T)
    for name, rows in (("solver", np.arange(30)), ("merging solver", np.arange(32) % 30)):
        solver = rbfjax.factorize(X[rows], smoothing=0.1)
        results = solver.fit(Y[rows])(QUERIES), solver.std(QUERIES, Y[rows])
        found[name] = solver, (QUERIES, Y[rows]), np.stack(results)
    raster = rbfjax.terrain.Raster(np.eye(3), np.arange(3.0), np.arange(3.0), "EPSG:32631")
    others = {
        "raster": raster,
        "status": rbfjax.Status.DEGENERATE,
        "report": models["database"].tiles[0],
        "map": rbfjax.validation_map(X[:30], Y[:30], epsilon=[1.0], smoothing=[0.1, 1.0]),
        "structure": jax.tree.structure(models["dense"]),
        "functions": {n: f for n, f in vars(rbfjax).items() if n in rbfjax.__all__ and callable(f)},
    }
    return found | {name: (other, None, None) for name, other in others.items()}


def main(name):
    jax.config.update("jax_enable_x64", True)
    os.chdir(FOLDER)
    pickles = {key: (pickle.dumps(made), *rest) for key, (made, *rest) in samples().items()}
    with (FOLDER / f"pickles-{name}.pkl.gz").open("xb") as file:
        file.write(gzip.compress(pickle.dumps(pickles), mtime=0))


if __name__ == "__main__":
    main(sys.argv[1])
