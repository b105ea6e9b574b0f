"""How the sample model files were made: `python tests/samples/make_models.py`.

They stand for the files that users have saved, so they are never made again. When the format or a
model gains something, add a sample under a new name.
"""

import gzip
import json
import tempfile
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import rbfjax
from rbfjax._eager.patches import coarse
from rbfjax._models.labelled import with_columns
from rbfjax._models.renumbered import Renumbered

FOLDER = Path(__file__).parent
RNG = np.random.default_rng(0)
CORNER = np.array([5e5, 6e6])
X, QUERIES = CORNER + 100 * RNG.random((150, 2)) ** 2, CORNER + 5 + 90 * RNG.random((7, 2))
Y = np.sin(X[:, 0] / 30) + np.cos(X[:, 1] / 40)


def dense():
    return rbfjax.fit(X[:30], Y[:30], kernel="matern52", degree=1, smoothing=0.01, scale=(1, 2))


def small_top():
    """A small top level leaves work for the patches."""
    return mock.patch.multiple(coarse, MOST_TOP_POINTS=20, USUAL_TOP_POINTS=20)


def local(x=X, y=Y, scale=(1, 2)):
    with small_top():
        model = rbfjax.fit(x, y, method="local", scale=scale)
    assert model.depth > 1
    return model


def packed():
    return local()


def lattice():
    x, y = CORNER[:, None] + np.linspace(0, 100, 9)
    raster = rbfjax.terrain.Raster(np.sin(x / 30) + np.cos(y[:, None] / 40), x, y, "EPSG:32631")
    with tempfile.TemporaryDirectory() as folder:
        rbfjax.terrain.compress(raster, Path(folder, "tile"), max_error=0.01)
        return rbfjax.load(Path(folder, "tile"))


def hermite():
    slopes = np.stack([np.cos(X[:, 0] / 30) / 30, -np.sin(X[:, 1] / 40) / 40], axis=1)
    return rbfjax.fit_hermite(X[:10], Y[:10], slopes[:10], scale=(1, 2))


def collocation(**options):
    bend = (lambda f, p: jax.hessian(f)(p).trace()), X[:10], 1e-3
    value = (lambda f, p: f(p)), X[10:30], Y[10:30]
    return rbfjax.fit_equations([bend, value], scale=(1, 2), **options)


def draw():
    found = rbfjax.posterior(X[:10], Y[:10], kernel="matern52", scale=(1, 2))
    return found.draw(jax.random.key(0))


def spherical():
    return rbfjax.fit_sphere((rbfjax.hammersley(20, 2) - 0.5) * (360, 150), Y[:20])


def labelled():
    return with_columns(dense(), ("east", "north"))


def renumbered():
    return Renumbered(dense(), 0, 360.0, (*CORNER.tolist(), *(CORNER + 100).tolist()))


def spline(period=(120, None), **options):
    x, y = CORNER[:, None] + [np.linspace(0, 100, 6), np.linspace(0, 10, 6) ** 2]
    values = np.sin(x[:, None] / 30) + np.cos(y / 40)
    return rbfjax.fit_grid((x, y), values, period=period, **options)


def ellipsoids():
    return rbfjax.from_weights(X[:9], Y[:9], "gaussian", RNG.random((9, 2, 2)) / 30)


def narrow_dense():
    with jax.enable_x64(False):
        return rbfjax.fit(X[:30], Y[:30], kernel="cubic")


def narrow_local():
    with jax.enable_x64(False):
        return local()


def main():
    jax.config.update("jax_enable_x64", True)
    first = dense, labelled, spline, local, packed, lattice, hermite, collocation, spherical
    for make in (*first, renumbered, draw, ellipsoids, narrow_dense, narrow_local):
        path = FOLDER / f"{make.__name__}-v1.rbf"
        if (zipped := path.with_suffix(".rbf.gz")).exists():
            continue
        rbfjax.save(model := make(), path)
        zipped.write_bytes(gzip.compress(path.read_bytes(), mtime=0))
        path.unlink()
        points = QUERIES - CORNER - 50 if make is spherical else QUERIES
        points = points - (360, 0) if make is renumbered else points
        answers = {"points": points.tolist(), "values": model(points).tolist()}
        path.with_suffix(".json").write_text(json.dumps(answers) + "\n")


if __name__ == "__main__":
    main()
