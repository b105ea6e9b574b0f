"""Padding and batching change no result, and lead to few sizes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rbfjax._core.arrays.points import Points
from rbfjax._eager.running.batches import at_any_count, in_batches
from rbfjax._eager.running.sizes import matrix_class, size_class


@pytest.mark.parametrize("in_an_octave", [1, 4, 8])
def test_size_classes_are_few_and_waste_little(in_an_octave):
    counts = np.arange(1025, 2049)
    sizes = np.array([size_class(int(count), in_an_octave) for count in counts])
    assert len(set(sizes)) == in_an_octave
    assert (counts <= sizes).all() and (sizes < counts * (1 + 1 / in_an_octave)).all()


def test_few_matrices_serve_thousands_of_sizes():
    sizes = {count: matrix_class(count) for count in range(1, 4097)}
    assert len(set(sizes.values())) == 31
    assert all(
        count <= size <= max(128, count + 63, 1.125 * count) for count, size in sizes.items()
    )


@pytest.mark.parametrize("threads", [True, False])
def test_batches_join_to_the_whole(threads):
    rows, counts = (np.arange(23.0), np.arange(46.0).reshape(23, 2)), []

    def run(batch, count):
        assert len(batch[0]) == 5
        counts.append(count)
        return batch[0] + batch[1].sum(1)

    joined = in_batches(run, rows, 5, threads=threads)
    np.testing.assert_array_equal(joined, rows[0] + rows[1].sum(1))
    assert sorted(counts) == [3, 5, 5, 5, 5]


def test_queries_on_an_accelerator_are_padded_there(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    shapes = set()

    def sums(_, queries):
        assert queries.rounded.committed
        shapes.add(queries.rounded.shape)
        return queries.rounded.sum(1)

    for count in (1100, 1200):
        queries = np.random.default_rng(count).random((count, 2))
        found = at_any_count(sums, None, Points(jax.device_put(queries, jax.devices()[0])))
        np.testing.assert_allclose(found, queries.sum(1))
    assert shapes == {(1280, 2)}


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_any_count_of_queries_takes_one_of_few_shapes(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    shapes = set()

    def lengths(factor, queries):
        shapes.add(queries.rounded.shape)
        return factor * np.hypot(*queries.rounded.T)

    for count in range(10_000, 30_000, 1001):
        queries = np.random.default_rng(count).random((2, count, 2))
        found = at_any_count(lengths, 2.0, Points(queries))
        np.testing.assert_allclose(found, 2 * np.linalg.norm(queries, axis=-1))
    assert len(shapes) <= (4 if backend == "cpu" else 8)


def test_queries_placed_on_a_device_stay_there():
    queries = jax.device_put(jnp.ones((3, 2)), jax.devices()[0])
    assert at_any_count(lambda _, points: points.rounded, None, Points(queries)) is queries
