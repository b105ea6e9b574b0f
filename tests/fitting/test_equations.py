"""Models that meet linear conditions, against closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from domains import disc, laplacian, outflow, value, wave, wave_gradient
from numpy.testing import assert_allclose
from surfaces import central_difference

import rbfjax

PLACES, _ = disc(50)
INSIDE, RIM = disc(90)
LINE = np.linspace(0, 1, 30)


def poisson(inside=INSIDE, rim=RIM):
    """Values on the right half of the rim, and fluxes on the left."""
    right, left = rim[rim[:, 0] > 0], rim[rim[:, 0] <= 0]
    return [
        (laplacian, inside, -8 * wave(inside)),
        (value, right, wave(right)),
        (outflow, left, (wave_gradient(left) * left).sum(1)),
    ]


def error(model):
    return abs(model(PLACES) - wave(PLACES)).max()


@pytest.fixture(scope="module")
def model():
    return rbfjax.fit_equations(poisson())


def test_poisson_with_mixed_conditions_converges():
    errors = [error(rbfjax.fit_equations(poisson(*disc(n)))) for n in (90, 430, 860)]
    assert errors[1] < 2e-4 and errors[0] > 10 * errors[1] > 30 * errors[2]


def test_a_wide_default_gives_way_to_rough_values_under_jit_too():
    x = np.linspace(0, 1, 60)

    def solve(source):
        return rbfjax.fit_equations([(laplacian, x, source), (value, [0, 1], 0.0)])(x)

    want = (x - 0.5) * (abs(x - 0.5) - 0.5) / 2
    got, pull = jax.vjp(jax.jit(solve), np.sign(x - 0.5))
    assert_allclose([got, solve(np.sign(x - 0.5))], [want, want], atol=1e-4)
    assert pull(np.ones(60))[0].sum() == pytest.approx((x * (x - 1) / 2).sum(), rel=1e-3)
    assert "7x62x62" not in jax.jit(jax.vmap(solve)).lower(np.ones((7, 60))).as_text()


def test_axes_in_unlike_units_need_a_scale():
    duration = 10

    def heat(f, p):
        return jax.grad(f)(p)[1] - 0.1 / duration * jax.hessian(f)(p)[0, 0]

    p = np.indices((15, 15)).reshape(2, -1).T / 14 * (1, duration)
    is_edge = (p[:, 0] % 1 == 0) | (p[:, 1] == 0)
    conditions = [(heat, p[~is_edge], 0.0), (value, p[is_edge], np.sin(np.pi * p[is_edge, 0]))]
    with pytest.warns(UserWarning, match=rf"residual.*pass scale=\[1, {duration}\]"):
        rbfjax.fit_equations(conditions)
    got = rbfjax.fit_equations(conditions, scale=[1, duration])([0.5, duration])
    assert got == pytest.approx(np.exp(-0.1 * np.pi**2), abs=1e-3)


def test_a_layer_thinner_than_the_spacing_warns_and_a_plane_does_not():
    layer = lambda f, p: laplacian(f, p) - 300**2 * f(p), LINE[1:-1], 0.0
    with pytest.warns(UserWarning, match="condition 1 holds at its points, but between them"):
        rbfjax.fit_equations([(value, [0, 1], [1, 0]), layer])
    plane = rbfjax.fit_equations([(laplacian, INSIDE, 0.0), (value, RIM, 300 + RIM[:, 0])])
    assert_allclose(plane(PLACES), 300 + PLACES[:, 0], atol=1e-3)


def test_the_model_meets_its_conditions_and_has_true_derivatives(model):
    bends = rbfjax.hessian(model, INSIDE)
    assert_allclose(np.trace(bends, axis1=1, axis2=2), -8 * wave(INSIDE), atol=1e-5)
    want = central_difference(lambda h: rbfjax.gradient(model, INSIDE + h), [0, 0], 1e-3)
    assert_allclose(bends, want, atol=1e-3)
    want = central_difference(lambda h: model(INSIDE + h), [0, 0], 1e-3)
    assert_allclose(rbfjax.gradient(model, INSIDE), want, atol=1e-3)


def test_it_is_saved_and_pickled_without_its_operators(model, tmp_path):
    rbfjax.save(model, tmp_path / "disc.rbf")
    for copy in (rbfjax.load(tmp_path / "disc.rbf"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(copy(PLACES), model(PLACES))


def test_values_and_slopes_give_the_hermite_fit():
    x, options = INSIDE[::5], {"kernel": "cubic", "scale": [[1, 0.5], [-0.2, 2]]}
    y, slopes = (np.stack([a, 1j * a], axis=1) for a in (wave(x), wave_gradient(x)))
    rises = [(lambda f, p, i=i: jax.grad(f)(p)[i], x, slopes[..., i]) for i in range(2)]
    got = rbfjax.fit_equations([(value, x, y), *rises], **options)
    assert_allclose(got(PLACES), rbfjax.fit_hermite(x, y, slopes, **options)(PLACES), atol=1e-9)


def test_conditions_may_join_distant_points():
    def periodic(order):
        def jump(f, p):
            g = f if order == 0 else lambda q: jax.grad(f)(q)[0]
            return g(p + 1) - g(p)

        return jump, [0.0], 0.0

    source = -(1 + 4 * np.pi**2) * np.sin(2 * np.pi * LINE + 1)
    equation = lambda f, p: laplacian(f, p) - f(p), LINE, source
    got = rbfjax.fit_equations([equation, periodic(0), periodic(1)], epsilon=2.0)
    assert_allclose(got(LINE), np.sin(2 * np.pi * LINE + 1), atol=1e-4)


def test_many_dimensions():
    x = np.random.default_rng(0).random((120, 6))
    conditions = [(laplacian, x[:40], 12.0), (value, x[40:], (x[40:] ** 2).sum(1))]
    got = rbfjax.fit_equations(conditions, kernel="gaussian", epsilon=0.2, smoothing=[0, 1e-12])
    assert_allclose(np.trace(rbfjax.hessian(got, x[:4]), axis1=1, axis2=2), 12, rtol=1e-6)
    assert_allclose(got(x[:40]), (x[:40] ** 2).sum(1), atol=0.05)


def test_the_solution_is_differentiable_by_coefficients_and_values():
    def middle(p):
        """u'' = k² u, from 0 to a height."""
        equation = lambda f, q: laplacian(f, q) - p[0] ** 2 * f(q), LINE, 0.0
        model = rbfjax.fit_equations([equation, (value, [0, 1], [0, p[1]])], epsilon=4.0)
        return model(0.5)

    at = np.array([2.0, 1.5])
    want = central_difference(lambda p: p[1] * np.sinh(p[0] / 2) / np.sinh(p[0]), at)
    assert_allclose(jax.jit(jax.grad(middle))(at), want, rtol=1e-4)


def test_float32_at_map_offsets_under_strict_promotion(float32):
    inside, rim, places = (100 * points + (5e5, 6e6) for points in (INSIDE, RIM, PLACES))
    conditions = [(laplacian, inside, -8e-4 * wave(INSIDE)), (value, rim, wave(RIM))]
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        got = rbfjax.fit_equations(conditions)(places)
    assert got.dtype == "float32"
    assert_allclose(got, wave(PLACES), atol=5e-3)


def test_it_lowers_for_accelerators(float32):
    def solve(source):
        return rbfjax.fit_equations([(laplacian, LINE, source), (value, [0, 1], 0)])(LINE)

    text = jax.export.export(jax.jit(solve), platforms=["cuda", "tpu"])(1.0).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
    assert "callback" not in text


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ([(laplacian, INSIDE, 0), (outflow, RIM, 0)], "undetermined.*condition on the value"),
        (poisson()[:2], "undetermined.*every part of the boundary"),
        ([(lambda f, p: laplacian(f, p) + f(p), INSIDE, 1)], "undetermined"),
    ],
)
def test_too_few_conditions_warn(conditions, message):
    with pytest.warns(UserWarning, match=message):
        rbfjax.fit_equations(conditions)


def test_under_jit_failures_are_nan_and_a_status():
    @jax.jit
    def solve(ends, share):
        def edge(f, p):
            return share * f(p) + jax.grad(f)(p)[0]

        model = rbfjax.fit_equations(
            [(laplacian, LINE, 0.0), (edge, ends, [1.0, 2.0])], epsilon=4.0
        )
        return model.inner.weights, model.status

    for ends, share, why in [
        ([0, 1], 1, "OK"),
        ([0, 1], 0, "UNDETERMINED"),
        ([1, 1], 1, "INACCURATE"),
    ]:
        weights, status = solve(np.array(ends, float), float(share))
        assert status == rbfjax.Status[why] and np.isnan(weights).all() == (why != "OK")


def test_repeats_are_met_once(model):
    (_, right, heights), twice = poisson()[1], lambda f, p: 2 * f(p)
    again = rbfjax.fit_equations([*poisson(), (twice, right[:2], 2 * heights[:2])])
    assert_allclose(again(PLACES), model(PLACES), atol=1e-5)
    with pytest.warns(UserWarning, match="row 0 of condition 1 and row 0 of condition 3.*conflict"):
        rbfjax.fit_equations([*poisson(), (twice, right[:2], heights[:2])])
    with pytest.warns(UserWarning, match="rows 3 and 90 of condition 0 repeat"):
        again = rbfjax.fit_equations(poisson(np.vstack([INSIDE, INSIDE[3] + 1e-16])))
    assert_allclose(again(PLACES), model(PLACES), atol=1e-5)


@pytest.mark.parametrize(
    ("conditions", "options", "message"),
    [
        (poisson(), {"kernel": "cubic"}, "too rough.*order 2.*4 continuous.*'quintic'"),
        (poisson(), {"kernel": lambda s: s**3}, "too rough"),
        (poisson(), {"epsilon": "auto"}, "cannot choose"),
        (poisson(), {"smoothing": [0, 1]}, "each of the 3 conditions"),
        (poisson()[0], {}, r"list of \(operator, points, values\)"),
        ([], {}, "one or more"),
        ([(value, RIM, 0), (lambda f, p: f(p) ** 2, RIM, 0)], {}, "condition 1 is not linear"),
        ([(lambda f, p: jax.grad(f)(p), RIM, RIM)], {}, "one number.*each component"),
        ([(lambda f, p: jnp.trace(jax.jacfwd(f)(p)), RIM, 0)], {}, "to one number.*several fields"),
        ([(lambda f, p: f(p)[0], RIM, RIM)], {}, "to one number.*several fields"),
        ([(value, RIM, 0), (value, LINE, 0)], {}, r"condition 1 must have shape \(n, 2\)"),
        ([(value, LINE, LINE[1:])], {}, r"shape \(30,\), not \(29,\)"),
        ([(value, [0, 1], [0, np.nan])], {}, "NaN in row 1"),
        ([(lambda f, p: p[0] * f(p), LINE, 1)], {}, "zero for every f at row 0"),
        ([(lambda f, p: 1j * f(p), LINE, 1)], {}, "complex coefficients"),
    ],
)
def test_refusals(conditions, options, message):
    with pytest.raises(ValueError, match=message):
        rbfjax.fit_equations(conditions, **options)
