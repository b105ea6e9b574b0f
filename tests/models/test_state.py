"""A model is its leaves, and a fit leaves the process and the caller's arrays as they were."""

import dataclasses
import threading

import jax
import numpy as np
import pytest
from kinds import KINDS, model_of
from numpy.testing import assert_allclose, assert_array_equal
from surfaces import QUERIES, V, X, wave

import rbfjax


def assert_only_fields(node):
    if dataclasses.is_dataclass(node):
        assert vars(node).keys() == {field.name for field in dataclasses.fields(node)}
        for part in vars(node).values():
            assert_only_fields(part)


@pytest.mark.parametrize("kind", KINDS)
def test_nothing_is_kept_on_a_model_but_its_fields(kind):
    model = model_of(kind)
    values = model(QUERIES)
    with jax.enable_x64(False):
        model(QUERIES)
    assert_only_fields(model)
    assert_array_equal(jax.tree.map(lambda leaf: leaf, model)(QUERIES), values)


def test_a_small_model_holds_its_arrays_from_the_start():
    assert isinstance(vars(rbfjax.fit(X, V))["weights"], jax.Array)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("method", ["dense", "local"])
def test_nothing_keeps_a_view_of_the_arrays_that_it_was_given(method, x64):
    x = np.vstack([X, X[:1]])
    y, options = (
        wave(x),
        {"scale": np.ones(2), "smoothing": np.full(31, 0.1), "epsilon": np.ones(())},
    )
    with jax.enable_x64(x64):
        solver, model = rbfjax.factorize(x, method=method, **options), rbfjax.fit(x, y, **options)
        made = rbfjax.from_weights(x, y, epsilon=options["epsilon"], scale=options["scale"])
        values = y.copy()

        def results():
            answers = [each(QUERIES) for each in (solver.fit(values), model, made)]
            return np.array([*answers, solver.std(QUERIES, values)])

        before = results()
        for array in (x, y, *options.values()):
            array *= 1000
        assert_array_equal(results(), before)


def test_equal_solvers_of_repeated_points_are_traced_once():
    x, traces = np.vstack([X, X[:1]]), []

    @jax.jit
    def predict(solver, y):
        traces.append(solver)
        return solver.fit(y)(QUERIES)

    for _ in range(2):
        assert_allclose(predict(rbfjax.factorize(x), wave(x)), rbfjax.fit(x, wave(x))(QUERIES))
    assert len(traces) == 1


def test_fits_never_limit_the_threads_of_blas():
    threadpoolctl, seen = pytest.importorskip("threadpoolctl"), set()
    x = np.random.default_rng(0).random((2500, 2))
    rbfjax.fit(X, V)
    blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
    with blas.limit(limits=2):
        before = tuple(each["num_threads"] for each in blas.info())
        work = threading.Thread(target=lambda: rbfjax.fit(x, wave(x), smoothing="auto"))
        work.start()
        while work.is_alive():
            seen.add(tuple(each["num_threads"] for each in blas.info()))
            work.join(0.01)
    assert seen == {before}


def test_a_small_fit_moves_its_arrays_explicitly():
    with jax.transfer_guard("disallow"):
        values = rbfjax.fit(X, V)(X)
    assert_allclose(values, V)
