import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import rbfjax
from rbfjax._eager.layout.spacing import spacings


def crowd_among_few(seed, count, dimension):
    points = np.random.default_rng(seed).random((count, dimension))
    points[15:] = 0.4 + points[15:] * 10.0 ** -(1 + seed % 4)
    return points


@pytest.mark.parametrize("kernel", ["gaussian", "matern52"])
def test_default_width_spans_the_gaps_around_a_crowd(converging, kernel):
    x, y, queries, truth = converging
    assert abs(rbfjax.fit(x, y, kernel=kernel)(queries) - truth).max() < 0.03


@pytest.mark.parametrize("dimension", [1, 2, 3, 50])
@pytest.mark.parametrize("count", [60, 400])
def test_even_points_keep_the_median_spacing_beside_a_few_strays(count, dimension):
    points = np.random.default_rng(count).random((count, dimension))
    points[:2] += [[100], [-3000]]
    median = np.median(np.sort(cdist(points, points))[:, min(2 * dimension, 8)])
    np.testing.assert_allclose(spacings(points), [median, median], rtol=1e-12)


def test_traced_spacings_are_the_hosts_and_count_repeats_once():
    traced = jax.jit(spacings)
    for seed, distinct in enumerate([1, 2, 5, 9, 30, 40, 100, 170, 200, 200, 200, 200]):
        points = crowd_among_few(seed, 200, 2)
        points[distinct:] = points[0]
        expected = spacings(points[:distinct])
        np.testing.assert_allclose(spacings(points), expected, rtol=1e-12)
        with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
            np.testing.assert_allclose(traced(points), expected, rtol=1e-12)
