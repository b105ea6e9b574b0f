"""What the releases pickled and saved still opens, and gives the same numbers."""

import dataclasses
import gzip
import lzma
import pickle
import pkgutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import uses

import rbfjax

FOLDER = Path(__file__).parents[1] / "samples"
FIRST = pickle.loads(gzip.decompress((FOLDER / "pickles-306e953.pkl.gz").read_bytes()))
LATER = {
    file.name.removeprefix("release-").removesuffix(".pkl.xz"): pickle.loads(
        lzma.decompress(file.read_bytes())
    )
    for file in sorted(FOLDER.glob("release-*.pkl.xz"))
}
SAMPLES = {
    f"306e953-float64/{name}": {
        "pickle": content,
        "use": "fit_with_error_bars" if "solver" in name else "call",
        "arguments": arguments,
        "results": tuple(results) if "solver" in name else results,
        "facts": {},
    }
    for name, (content, arguments, results) in FIRST.items()
    if arguments
} | {
    f"{release}/{name}": sample
    for release, stored in LATER.items()
    for name, sample in stored["samples"].items()
}
# Under jit, points are arrays with no labels.
TRACED_USES = {
    "call": uses.call,
    "call_by_label": uses.call,
    "fit": uses.fit,
    "fit_with_error_bars": uses.fit_with_error_bars,
    "fit_by_label": uses.fit_with_error_bars,
    "multiply": uses.multiply,
    "step": uses.step,
}

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")


@pytest.fixture(autouse=True)
def beside_the_database(monkeypatch):
    monkeypatch.chdir(FOLDER)  # Where the pickled one looks for its file.


@pytest.fixture
def sample(request):
    """A stored sample, with JAX in the precision that it was made in."""
    with jax.enable_x64("float64/" in request.param):
        yield SAMPLES[request.param]


def each_sample(suits=lambda name, sample: True):
    names = [name for name, sample in SAMPLES.items() if suits(name, sample)]
    return pytest.mark.parametrize("sample", names, indirect=True)


def assert_results(found, sample):
    share = 1e-9 if jax.config.jax_enable_x64 else 1e-4
    pairs = zip(jax.tree.leaves(found), jax.tree.leaves(sample["results"]), strict=True)
    for result, expected in pairs:
        assert np.shape(result) == expected.shape
        assert np.asarray(result).dtype == expected.dtype
        assert_allclose(result, expected, rtol=0, atol=share * abs(expected).max())


def assert_as_it_was(opened, sample):
    assert_results(getattr(uses, sample["use"])(opened, *sample["arguments"]), sample)
    facts = uses.facts_of(opened)
    for name, fact in sample["facts"].items():
        assert_array_equal(facts[name], fact, err_msg=name)


@each_sample()
def test_a_pickle_gives_what_it_gave(sample):
    opened = pickle.loads(sample["pickle"])
    assert_as_it_was(opened, sample)
    assert_as_it_was(pickle.loads(pickle.dumps(opened)), sample)


@each_sample(lambda name, sample: "file" in sample)
def test_a_model_file_gives_what_it_gave(sample, tmp_path):
    (path := tmp_path / "model.rbf").write_bytes(sample["file"])
    for opened in (rbfjax.load(path), pickle.loads(sample["pickle"])):
        assert_as_it_was(opened, sample)
        rbfjax.save(opened, path)
        assert_as_it_was(rbfjax.load(path), sample)


@each_sample()
def test_no_released_pytree_has_gained_a_field(sample):
    """JAX crashes on a pickled structure whose class has more fields than it had."""

    def check(node):
        if dataclasses.is_dataclass(node) and not jax.tree_util.all_leaves([node]):
            assert {field.name for field in dataclasses.fields(node)} <= vars(node).keys()
            for part in list(vars(node).values()):
                check(part)

    check(pickle.loads(sample["pickle"]))


@each_sample(lambda name, sample: "tree" in sample)
def test_a_pytree_is_rebuilt_from_its_leaves_and_pickled_structure(sample):
    structure, leaves = sample["tree"]
    if sample["use"] != "read" and "d_shape" not in dir(pickle.loads(sample["pickle"])):
        leaves = jax.device_put(leaves)  # The others hold float64 NumPy arrays even with x64 off.
    assert_as_it_was(jax.tree.unflatten(pickle.loads(structure), leaves), sample)


def is_worth_tracing(name, sample):
    if name.startswith("9e0fc8c-float64/"):
        return False  # Each has a twin in float32, and compiling is what takes the time.
    return sample["use"] in TRACED_USES and not name.endswith(("database", "legacy"))


@each_sample(is_worth_tracing)
def test_a_pickle_works_under_jit(sample):
    # The points stay constants, since jit would round map coordinates to float32.
    use = jax.jit(lambda opened: TRACED_USES[sample["use"]](opened, *sample["arguments"]))
    assert_results(use(pickle.loads(sample["pickle"])), sample)


@pytest.mark.parametrize("release", LATER)
def test_public_functions_open(release):
    for name, content in LATER[release]["functions"].items():
        assert pickle.loads(content) is pkgutil.resolve_name(name)


def first(name):
    return pickle.loads(FIRST[name][0])


def test_other_results_of_the_first_release_open():
    raster = first("raster")
    assert_array_equal(raster.values, np.eye(3))
    assert raster.crs == "EPSG:32631"
    assert first("status") is rbfjax.Status.DEGENERATE
    assert first("report") == first("database").tiles[0]
    assert first("map").best == {"epsilon": 1.0, "smoothing": 0.1}
    functions = first("functions")
    assert functions == {name: getattr(rbfjax, name) for name in functions}


def test_a_model_of_the_first_release_is_rebuilt_from_its_pickled_structure():
    model = jax.tree.unflatten(first("structure"), jax.tree.leaves(first("dense")))
    assert_as_it_was(model, SAMPLES["306e953-float64/dense"])


@pytest.mark.parametrize("name", ["306e953-float64/local", "9e0fc8c-float32/local"])
def test_rbfjax_need_not_be_imported_first(name):
    code = "import pickle, sys; print(type(pickle.load(sys.stdin.buffer)).__name__)"
    done = subprocess.run(
        [sys.executable, "-c", code], input=SAMPLES[name]["pickle"], capture_output=True
    )
    assert done.stdout.split() == [b"Local"], done.stderr
