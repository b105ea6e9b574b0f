import numpy as np
import pytest
from scipy.spatial.distance import cdist

import rbfjax

X = np.random.default_rng(0).random((500, 2)) * (300, 100) + (5e5, 6e6)


def test_a_grid_spans_the_box_in_nearly_square_cells():
    centers = rbfjax.place_centers(X, 50, "grid")
    assert [len(np.unique(axis)) for axis in centers.T] == [12, 4]
    np.testing.assert_allclose([centers.min(0), centers.max(0)], [X.min(0), X.max(0)], rtol=1e-14)


def test_a_square_count_on_a_nearly_square_box_is_a_square_grid():
    centers = rbfjax.place_centers(X / (300, 102), 1024, "grid")
    assert [len(np.unique(axis)) for axis in centers.T] == [32, 32]


def test_a_grid_wastes_no_centres_on_an_axis_with_no_extent():
    centers = rbfjax.place_centers([[0, 7], [2, 7]], 3, "grid")
    assert centers.tolist() == [[0, 7], [1, 7], [2, 7]]


def test_hammersley_centres_fill_the_box():
    centers = rbfjax.place_centers([[10, 0], [14, 8]], 4, "hammersley")
    assert centers.tolist() == [[10, 0], [11, 4], [12, 2], [13, 6]]


def test_sampled_centres_are_distinct_points_chosen_by_the_key():
    centers = rbfjax.place_centers(np.r_[X, X], 400, "sample", key=1)
    assert len(np.unique(centers, axis=0)) == 400
    assert (cdist(centers, X).min(1) == 0).all()
    np.testing.assert_array_equal(centers, rbfjax.place_centers(X, 400, "sample", key=1))
    assert not np.array_equal(centers, rbfjax.place_centers(X, 400, "sample", key=2))


def test_kmeans_finds_the_means_of_clusters():
    random = np.random.default_rng(0)
    clusters = X[:6, None] + 0.1 * random.standard_normal((6, 40, 2))
    centers = rbfjax.place_centers(clusters.reshape(-1, 2), 6)
    assert cdist(clusters.mean(1), centers).min(1).max() < 1e-6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X, 0), "count must be a whole number"),
        ((X, 5, "random"), "method must be one of"),
        (([0, 0, 1], 3), "only 2 distinct points"),
        (([0, np.nan], 1), "x is NaN in row 1"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        rbfjax.place_centers(*arguments)
