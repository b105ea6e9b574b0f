import contextlib
import dataclasses
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import pytest
from terrains import centres, coast, degree_tile, rough

import rbfjax
from rbfjax._files.codec import read_header
from rbfjax._files.codec.stream import ONE, Stream, magnitude_counts
from rbfjax._files.codec.targets import prepare
from rbfjax._files.codec.tile import Tile, decode, encode
from rbfjax._files.codec.wavelet import analyse, synthesise
from rbfjax._models.grids import Grid

SAMPLE = Path(__file__).parents[1] / "samples" / "tile-v1.rbt"


def sample_tile():
    header = read_header(SAMPLE)
    return Tile(header, SAMPLE.read_bytes()[-header.length :])


def signed(header, data, **changes):
    """The bytes of a tile with checksums that suit whatever has been done to it."""
    changes = {"length": len(data), "checksum": zlib.crc32(data), **changes}
    return dataclasses.replace(header, **changes).pack() + data


def test_the_first_format_still_opens():
    raster = degree_tile(coast())
    heights = np.asarray(rbfjax.load(SAMPLE)(centres(raster)))
    assert np.nanmax(np.abs(heights - raster.values)) <= 4


def test_decoding_is_the_same_to_the_bit_on_every_machine():
    assert zlib.crc32(decode(sample_tile()).astype("<f8").tobytes()) == 0x72A59F5B


def test_the_wavelet_has_four_vanishing_moments_and_an_inverse():
    i, j = np.indices((21, 24)) / 10
    cubic = i**3 - 2 * i * j**2 + j
    assert np.abs(analyse(cubic)[5:-4:2, 4:-4]).max() < 1e-12
    np.testing.assert_allclose(synthesise(analyse(cubic)), cubic, atol=1e-12)


def test_integers_cost_little_more_than_their_entropy():
    values = np.random.default_rng(0).normal(0, 3, 20_000).round().astype(np.int64)
    shares = np.unique_counts(values).counts / len(values)
    writer = Stream(b"")
    writer.integers(values, np.full(len(values), ONE // 2), magnitude_counts())
    assert 8 * len(writer.written()) < 1.01 * len(values) * -(shares @ np.log2(shares))


def test_integers_of_any_size_come_back():
    random = np.random.default_rng(1)
    values = (random.normal(size=2000) * 2 ** random.uniform(-2, 37, 2000)).astype(np.int64)
    expected = (2 ** random.uniform(0, 40, 2000)).astype(np.int64)
    writer = Stream(b"")
    writer.integers(values, expected, magnitude_counts())
    found = Stream(b"", writer.written()).integers(None, expected, magnitude_counts())
    np.testing.assert_array_equal(found, values)


@pytest.mark.parametrize("shape", [(2, 2), (2, 301), (3, 5), (130, 3), (16, 16), (67, 90)])
@pytest.mark.parametrize("scale", [1e-9, 1, 1e20])
def test_any_shape_and_scale_comes_back(shape, scale):
    values = scale * np.maximum(rough(shape, seed=shape[1]), -50)
    values[0, 0] = np.nan
    source = prepare(values, Grid(*shape, 0.0, 0.0, 1.0, 1.0), None, False)
    tile = encode(source, 20 * scale, tolerance=5 * scale, stride=9 * scale)
    worst = np.nanmax(np.abs(decode(tile) - values))
    assert worst <= 5 * scale
    assert worst == pytest.approx(tile.header.max_error, rel=1e-6, abs=0)


def test_any_damage_is_refused(tmp_path):
    whole, random = SAMPLE.read_bytes(), np.random.default_rng(0)
    damaged = [whole[:length] for length in range(0, len(whole), 13)] + [whole + b"\0"]
    for place in [*range(120), *random.integers(120, len(whole), 100)]:
        flipped = bytearray(whole)
        flipped[place] ^= 1 << random.integers(8)
        damaged.append(flipped)
    for data in damaged:
        (tmp_path / "bad").write_bytes(data)
        with pytest.raises(ValueError, match="damaged|model file|empty"):
            rbfjax.load(tmp_path / "bad")


def test_mutations_behind_good_checksums_are_refused_or_harmless(tmp_path):
    tile, random = sample_tile(), np.random.default_rng(1)
    refused = 0
    for _ in range(100):
        data = bytearray(tile.data)
        start = random.integers(len(data))
        data[start : start + 4 * random.integers(3)] = random.bytes(4 * random.integers(1, 3))
        (tmp_path / "bad").write_bytes(signed(tile.header, bytes(data)))
        try:
            assert np.isfinite(rbfjax.load(tmp_path / "bad").weights).all()
        except ValueError as error:
            assert "damaged" in str(error)
            refused += 1
    assert refused > 90


@pytest.mark.parametrize("field", ["mean", "sea_level", "step", "correction_step"])
@pytest.mark.parametrize("value", [np.nan, -np.inf, -1.0, 0.0, 3e35])
def test_odd_numbers_in_a_header_give_an_error_or_finite_weights(tmp_path, field, value, float32):
    tile = sample_tile()
    (tmp_path / "odd").write_bytes(signed(tile.header, tile.data, **{field: value}))
    with contextlib.suppress(ValueError):
        assert np.isfinite(rbfjax.load(tmp_path / "odd").weights).all()


@pytest.mark.parametrize(
    "claim",
    [{"length": 2**32 - 4}, (8192, 8192), (2, 2**25), (2**32 - 1, 2**32 - 1), (0, 49)],
    ids=str,
)
def test_a_header_that_claims_too_much_costs_no_memory(tmp_path, claim):
    tile = sample_tile()
    if isinstance(claim, tuple):
        claim = {"grid": Grid(*claim, *tile.header.grid[2:])}
    (tmp_path / "bad").write_bytes(signed(tile.header, tile.data, **claim))
    rbfjax.load(SAMPLE)  # imports are not to be counted
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="damaged"):
            rbfjax.load(tmp_path / "bad")
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    (tmp_path / "new").write_bytes(b"\x89RBT\x02" + SAMPLE.read_bytes()[5:])
    with pytest.raises(ValueError, match="upgrade rbfjax"):
        rbfjax.load(tmp_path / "new")
