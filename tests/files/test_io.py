import dataclasses
import gzip
import json
import struct
import tracemalloc
import zlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rbfjax
from rbfjax._files.tree import KINDS

FILES = Path(__file__).parents[1] / "samples"
SAMPLES = sorted(file.name.removesuffix(".rbf.gz") for file in FILES.glob("*.rbf.gz"))
RNG = np.random.default_rng(0)
X, QUERIES = RNG.random((30, 2)), RNG.random((7, 2))
Y = np.sin(3 * X[:, 0]) + np.cos(2 * X[:, 1])
MODELS = {
    "plain": lambda: rbfjax.fit(X, Y),
    "options": lambda: rbfjax.fit(X, Y, kernel="gaussian", smoothing=X[:, 0], scale=(1, 2)),
    "complex": lambda: rbfjax.from_weights(X, X * 1j + 1, kernel="cubic", epsilon=1 + X[:, 0]),
    "float32": lambda: rbfjax.from_weights(X.astype("f4"), Y.astype("f4")),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.rbf"


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("io") / "model.rbf"
    rbfjax.save(MODELS["plain"](), path)
    return path.read_bytes()


def unpack(content):
    """The header and the arrays' bytes, read as docs/files.md says."""
    magic, version, text, data = struct.unpack_from("<8sIIQ", content)
    assert (magic, version, len(content)) == (b"\x89RBFJAX\n", 1, 24 + text + data + 4)
    assert zlib.crc32(content[:-4]) == int.from_bytes(content[-4:], "little")
    return json.loads(content[24 : 24 + text]), content[24 + text : -4]


def pack(header, data, version=1, claimed=None):
    text = header if isinstance(header, bytes) else json.dumps(header).encode()
    content = struct.pack("<8sIIQ", b"\x89RBFJAX\n", version, len(text), claimed or len(data))
    content += text + data
    return content + zlib.crc32(content).to_bytes(4, "little")


@pytest.mark.parametrize("name", MODELS)
def test_a_model_comes_back_bit_for_bit(path, name):
    model = MODELS[name]()
    rbfjax.save(model, path)
    loaded = rbfjax.load(str(path))
    assert jax.tree.structure(loaded) == jax.tree.structure(model)
    for new, old in zip(jax.tree.leaves(loaded), jax.tree.leaves(model), strict=True):
        assert isinstance(new, jax.Array)
        np.testing.assert_array_equal(new, old, strict=True)


def sample(name):
    """The bytes of a file that an earlier rbfjax saved, and what its model gave then."""
    answers = json.loads((FILES / f"{name}.json").read_text())
    content = gzip.decompress((FILES / f"{name}.rbf.gz").read_bytes())
    return content, np.array(answers["points"]), np.array(answers["values"])


@pytest.mark.parametrize("name", SAMPLES)
def test_old_files_give_their_old_answers_in_either_precision(path, name):
    content, points, values = sample(name)
    path.write_bytes(content)
    rbfjax.save(rbfjax.load(path), path)
    found = rbfjax.load(path)(points)
    assert found.dtype == (np.float32 if name.startswith("narrow") else np.float64)
    np.testing.assert_allclose(found, values, atol=1e-5 if name.startswith("narrow") else 1e-9)
    with jax.enable_x64(False):
        np.testing.assert_allclose(rbfjax.load(path)(points), values, atol=1e-5)


def test_every_kind_of_model_can_be_saved_and_has_a_sample():
    kinds, classes = {path: kind for kind, path in KINDS.items()}, [rbfjax.Model]
    for model in classes:
        classes += model.__subclasses__()
        is_given_out = model.__module__.startswith("rbfjax.") and model.__name__[0] != "_"
        if dataclasses.is_dataclass(model) and is_given_out:
            assert f"{kinds[f'{model.__module__}:{model.__name__}']}-v1" in SAMPLES


def test_the_format_is_as_documented(whole):
    header, data = unpack(whole)
    assert header["model"]["fields"]["centers"] == {
        "array": 0,
        "dtype": "float64",
        "shape": [30, 2],
    }
    np.testing.assert_array_equal(np.frombuffer(data, "<f8", 60), X.ravel())


def test_map_coordinates_survive_loading_in_float32(path):
    offset = np.array([5e5, 6e6])
    model = rbfjax.fit(100 * X + offset, Y)
    expected = np.asarray(model(100 * QUERIES + offset))
    rbfjax.save(model, path)
    with jax.enable_x64(False):
        found = rbfjax.load(path)(100 * QUERIES + offset)
    assert found.dtype == "float32"
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_what_cannot_be_saved_leaves_the_old_file(path):
    path.write_text("old")
    model = MODELS["plain"]()
    with pytest.raises(ValueError, match="your own function.*pickle"):
        rbfjax.save(dataclasses.replace(model, kernel=lambda s: jnp.exp(-s)), path)
    with pytest.raises(ValueError, match=r"save\(model, path\)"):
        rbfjax.save(path, model)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda model: rbfjax.save(model, path))(model)
    with pytest.raises(ValueError, match="batch of models"):
        rbfjax.save(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), model), path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda whole: b"", "is empty"),
        (lambda whole: b"x,y,z\n1,2,3\n", "not a model file"),
        (lambda whole: whole[:5], "cut off"),
        (lambda whole: whole[:-9], "cut off"),
        (lambda whole: whole + b"\n", "has grown"),
        (lambda whole: whole[:-20] + bytes(20), "checksum"),
        (lambda whole: pack(*unpack(whole), version=2), "version 2, newer.*upgrade"),
        (lambda whole: pack(b"[" * 100_000, b""), "not JSON"),
        (lambda whole: pack({"model": {"kind": "os:system"}}, b""), "kind 'os:system'.*upgrade"),
    ],
)
def test_faults_are_named(path, whole, spoil, message):
    path.write_bytes(spoil(whole))
    with pytest.raises(ValueError, match=message):
        rbfjax.load(path)


@pytest.mark.parametrize("shape", [None, [10**8, 2], [0, 10**9]])
def test_claims_cost_no_memory(path, whole, shape):
    header, data = unpack(whole)
    header["model"]["fields"]["centers"]["shape"] = shape
    path.write_bytes(pack(header, data, claimed=None if shape else 2**31))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="claims more|cut off"):
            rbfjax.load(path)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


def test_any_changed_bytes_are_noticed(path, whole):
    rng = np.random.default_rng(1)
    for _ in range(500):
        start = rng.integers(rng.choice([30, len(whole)]))
        content = whole[:start] + rng.bytes(rng.integers(4)) + whole[start + rng.integers(4) :]
        if content != whole:
            path.write_bytes(content)
            with pytest.raises(ValueError):
                rbfjax.load(path)


def places(node):
    for key in list(node) if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


@pytest.mark.parametrize("name", SAMPLES)
def test_a_forged_header_gives_an_error_or_a_model_that_can_be_called(path, name):
    whole, points, values = sample(name)
    rng, refused = np.random.default_rng(2), 0
    strange = [None, -1, 0, 3, 2**62, 0.5, True, "", "object", "int64", [], [60], [[]], {}]
    for _ in range(100):
        header, data = unpack(whole)
        spots = list(places(header))
        node, key = spots[rng.integers(len(spots))]
        node[key] = strange[rng.integers(len(strange))]
        if rng.random() < 0.1:
            del node[key]
        path.write_bytes(pack(header, data))
        try:
            model = rbfjax.load(path)
        except ValueError as error:
            assert str(path) in str(error) and "\n" not in str(error)
            refused += 1
        else:
            assert model(points).shape == values.shape
    assert 50 < refused < 100


@pytest.mark.parametrize("offset", [0.0, 6e6])
def test_a_float32_local_model_is_saved_exactly_and_no_larger_than_float64(offset, tmp_path):
    random, sizes = np.random.default_rng(0), []
    x, y = offset + 1000 * random.random((2500, 2)), random.normal(size=2500)
    for has_x64 in (True, False):
        with jax.enable_x64(has_x64):
            rbfjax.save(model := rbfjax.fit(x, y), path := tmp_path / "model.rbf")
            jax.tree.map(np.testing.assert_array_equal, rbfjax.load(path), model)
        sizes.append(path.stat().st_size)
    assert sizes[1] < 1.15 * sizes[0]
