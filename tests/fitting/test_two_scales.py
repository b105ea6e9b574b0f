"""The default fit against the global one, where clusters of points lie among sparse ones."""

import os
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from layouts import mixture, ring
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator
from surfaces import wave

import rbfjax
from rbfjax._eager.patches import gaps, reference

# Set RBFJAX_SEEDS to some hundreds for a thorough run.
SEEDS = range(int(os.environ.get("RBFJAX_SEEDS", 6)))
SITE = 0.5 + 0.01 * np.random.default_rng(1).random((3000, 2))
SURVEY = np.vstack([SITE, np.random.default_rng(2).random((200, 2))])
PLACES = np.random.default_rng(4).uniform(0.1, 0.9, (500, 2))


def strays_by(model, places, want, y):
    return abs(np.asarray(model(places)) - want).max() / np.ptp(y)


@pytest.mark.parametrize("seed", SEEDS)
def test_any_mixture_of_scales_follows_the_global_fit(seed):
    x, places = mixture(seed, 1600, 1 + seed % 3)
    y = wave(2 * x)
    model = rbfjax.fit(x, y, method="local")
    assert strays_by(model, places, RBFInterpolator(x, y)(places), y) < 0.03
    assert strays_by(model, x, y, y) < 3e-4


def test_a_wing_in_a_far_boundary(float32):
    x = np.vstack([ring(2000) * (0.5, 0.06), 10 * ring(200)])
    y = np.append(0.2 * x[:2000, 0], np.zeros(200))
    assert_allclose(rbfjax.fit(x, y)([[2, 0], [5, 0]]), [0.2210, 0.2055], atol=0.003)


def test_a_site_among_stations(float32):
    assert_allclose(rbfjax.fit(SURVEY, wave(SURVEY))([0.8, 0.3]), 1.5007, atol=2e-3)


@pytest.mark.parametrize(("offset", "want"), [(1e-3, -0.5887), (1e-4, -0.5875)])
def test_signed_distances_just_off_a_surface(offset, want):
    directions = np.random.default_rng(3).normal(size=(1600, 3))
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    heights = np.repeat([0, offset, -offset], 1600)
    model = rbfjax.fit((1 + heights[:, None]) * np.tile(directions, (3, 1)), heights)
    assert_allclose(model([0, 0, 0]), want, atol=1e-4)


def test_float32_follows_the_slope_between_close_points(float32):
    heights = np.repeat([0, 1e-5, -1e-5], 700)
    x = (1 + heights[:, None]) * np.tile(ring(700), (3, 1))
    places = PLACES - 0.5
    want = RBFInterpolator(x, heights)(places)
    assert_allclose(rbfjax.fit(x, heights)(places), want, atol=0.01 * abs(want).max())


def test_offsets_are_kept_apart_when_their_values_are_traced():
    heights = np.repeat([0, 1e-5, -1e-5], 40)
    x = (1 + heights[:, None]) * np.tile(ring(40), (3, 1))
    got = jax.jit(lambda y: rbfjax.fit(x, y)([0, 0]))(heights)
    assert_allclose(got, RBFInterpolator(x, heights)([[0, 0]])[0], rtol=1e-3)


@cache
def global_fit():
    return RBFInterpolator(SURVEY, wave(SURVEY))(PLACES)


@pytest.fixture
def too_many_for_a_global_fit(monkeypatch):
    monkeypatch.setattr(gaps, "_MOST_FOR_A_WHOLE_REFERENCE", 2000)
    monkeypatch.setattr(reference, "_MOST_TO_COMPLETE", 2000)


def test_a_reference_of_some_points_stands_in_for_all(too_many_for_a_global_fit):
    y = wave(SURVEY)
    assert strays_by(rbfjax.fit(SURVEY, y), PLACES, global_fit(), y) < 0.005


def test_it_says_when_it_cannot_follow_the_global_fit(too_many_for_a_global_fit):
    y = wave(SURVEY) + np.random.default_rng(0).normal(0, 0.1, len(SURVEY))
    with pytest.warns(UserWarning, match="may stray from the global one"):
        model = rbfjax.fit(SURVEY, y)
    assert model.status == rbfjax.Status.APPROXIMATE
    assert_allclose(model(SURVEY), y, atol=1e-7)


def test_a_doubtful_reference_is_completed(monkeypatch):
    monkeypatch.setattr(gaps, "_MOST_FOR_A_WHOLE_REFERENCE", 2000)
    y = wave(SURVEY) + np.random.default_rng(0).normal(0, 0.01, len(SURVEY))
    assert strays_by(rbfjax.fit(SURVEY, y), PLACES, RBFInterpolator(SURVEY, y)(PLACES), y) < 0.03


def test_a_far_point_leaves_float32_its_digits(float32):
    x, places = np.random.default_rng(0).random((2, 2500, 2))
    model = rbfjax.fit(np.vstack([x, [3e4, 4e4]]), np.append(wave(x), 0))
    assert_allclose(model(0.05 + 0.9 * places), wave(0.05 + 0.9 * places), atol=2e-3)


def test_a_kernel_of_your_own_crosses_gaps_too(float32):
    model = rbfjax.fit(
        SURVEY, wave(SURVEY), kernel=lambda s: s * s * jnp.log(s), epsilon=1.0, degree=1
    )
    assert strays_by(model, PLACES, global_fit(), wave(SURVEY)) < 0.005


@pytest.mark.optimised
def test_traced_smoothing_crosses_gaps_too(float32):
    x = SURVEY[1200:]
    got = jax.jit(lambda amount: rbfjax.fit(x, wave(x), smoothing=amount, method="local")(PLACES))(
        1e-9
    )
    assert_allclose(got, RBFInterpolator(x, wave(x), smoothing=1e-9)(PLACES), atol=0.01)
