"""What the releases pickled still loads, and gives the same numbers."""

import dataclasses
import gzip
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rbfjax

SAMPLES = Path(__file__).parents[1] / "samples"
PICKLES = pickle.loads(gzip.decompress((SAMPLES / "pickles-306e953.pkl.gz").read_bytes()))
SOLVERS = ["solver", "merging solver"]
CALLABLE = [name for name, (_, points, _) in PICKLES.items() if points and name not in SOLVERS]


@pytest.fixture
def opened(monkeypatch):
    monkeypatch.chdir(SAMPLES)  # Where the pickled database looks for its file.
    return lambda name: pickle.loads(PICKLES[name][0])


@pytest.mark.parametrize("name", CALLABLE)
def test_a_model_gives_what_it_gave(opened, name):
    _, points, values = PICKLES[name]
    model = opened(name)
    assert_allclose(model(*points), values, rtol=1e-9)
    assert_allclose(pickle.loads(pickle.dumps(model))(*points), values, rtol=1e-9)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_solver_fits_and_gives_error_bars(opened, name):
    _, (points, y), (values, deviations) = PICKLES[name]
    solver = opened(name)
    assert_allclose(solver.fit(y)(points), values, rtol=1e-9)
    assert_allclose(solver.std(points, y), deviations, rtol=1e-7)


def test_other_results_open(opened):
    raster = opened("raster")
    assert_array_equal(raster.values, np.eye(3))
    assert raster.crs == "EPSG:32631"
    assert opened("status") is rbfjax.Status.DEGENERATE
    assert opened("report") == opened("database").tiles[0]
    assert opened("map").best == {"epsilon": 1.0, "smoothing": 0.1}


def test_a_model_is_rebuilt_from_its_pickled_structure(opened):
    _, points, values = PICKLES["dense"]
    model = jax.tree.unflatten(opened("structure"), jax.tree.leaves(opened("dense")))
    assert_allclose(model(*points), values, rtol=1e-9)


def test_public_functions_open(opened):
    functions = opened("functions")
    assert functions == {name: getattr(rbfjax, name) for name in functions}


def test_rbfjax_need_not_be_imported_first():
    code = "import pickle, sys; print(type(pickle.load(sys.stdin.buffer)).__name__)"
    done = subprocess.run(
        [sys.executable, "-c", code], input=PICKLES["local"][0], capture_output=True
    )
    assert done.stdout.split() == [b"Local"], done.stderr


def test_no_released_pytree_has_gained_a_field(opened):
    """JAX crashes on a pickled structure whose class has more fields than it had."""

    def check(node):
        if dataclasses.is_dataclass(node) and not jax.tree_util.all_leaves([node]):
            assert {field.name for field in dataclasses.fields(node)} <= vars(node).keys()
            for part in list(vars(node).values()):
                check(part)

    for name in [*SOLVERS, "dense", "local", "lattice", "hermite", "spherical"]:
        check(opened(name))
