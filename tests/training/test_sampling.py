import numpy as np
import pytest
from scipy.stats import qmc

from rbfjax import terrain
from rbfjax._training.hammersley import hammersley


def test_eight_hammersley_points():
    expected = np.column_stack([np.arange(8), [0, 4, 2, 6, 1, 5, 3, 7]]) / 8
    np.testing.assert_array_equal(hammersley(8, 2), expected)


def test_later_axes_are_the_halton_sequence():
    halton = qmc.Halton(6, scramble=False).random(200)
    np.testing.assert_allclose(hammersley(200, 7)[:, 1:], halton, atol=1e-15)
    assert hammersley(5, 1).shape == (5, 1)


@pytest.mark.parametrize(("n", "dimension"), [(0, 2), (2.5, 2), (4, 0)])
def test_bad_sizes(n, dimension):
    with pytest.raises(ValueError, match="whole number"):
        hammersley(n, dimension)


@pytest.fixture
def half_void():
    x, y = np.arange(60.0), np.arange(50.0)[::-1]
    return terrain.Raster(np.where(x < 30, x + 100 * y[:, None], np.nan), x, y)


@pytest.mark.parametrize("pattern", ["random", "hammersley"])
@pytest.mark.parametrize("count", [1, 200, 1400, 1500])
def test_samples_are_distinct_cells_and_never_voids(half_void, pattern, count):
    points, heights = terrain.sample(half_void, count, pattern=pattern)
    np.testing.assert_array_equal(heights, points @ [1, 100])
    assert len(set(heights)) == count


def test_hammersley_sample_is_more_even(half_void):
    def discrepancy(pattern):
        points, _ = terrain.sample(half_void, 200, pattern=pattern)
        return qmc.discrepancy((points + 0.5) / [30, 50])

    assert discrepancy("hammersley") < discrepancy("random") / 5


def test_too_many_samples(half_void):
    with pytest.raises(ValueError, match="1 to 1,500"):
        terrain.sample(half_void, 1501)
