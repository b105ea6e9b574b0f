"""Tables are matched by label or refused, and dates are never taken for numbers."""

import datetime
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from kinds import SLOPES
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator
from surfaces import QUERIES, Q, V, X, wave

import rbfjax

TABLE, ASKED = (pd.DataFrame(points, columns=["x", "y"]) for points in (X, QUERIES))
SWAPPED, VALUES = ASKED[["y", "x"]], pd.Series(V)
RIGHT = RBFInterpolator(X, V)(QUERIES)
MANY = pd.DataFrame(np.random.default_rng(0).random((2500, 2)), columns=["x", "y"])


def value(f, p):
    return f(p)


def grid():
    xarray, axis = pytest.importorskip("xarray"), np.linspace(0, 1, 5)
    return rbfjax.fit_grid(xarray.DataArray(axis[:, None] * axis**2, [("x", axis), ("y", axis)]))


FITS = {
    "dense": lambda: rbfjax.fit(TABLE, V),
    "local": lambda: rbfjax.fit(MANY, wave(MANY.to_numpy()), method="local"),
    "hermite": lambda: rbfjax.fit_hermite(TABLE[:8], V[:8], SLOPES[:8]),
    "spherical": lambda: rbfjax.fit_sphere((TABLE - 0.5) * [360, 180], V),
    "solver": lambda: rbfjax.factorize(TABLE).fit(V),
    "weights": lambda: rbfjax.from_weights(TABLE, V),
    "trained": lambda: rbfjax.train(rbfjax.from_weights(X, V), TABLE, V, steps=0)[0],
    "equations": lambda: rbfjax.fit_equations(
        [(value, TABLE[:20], V[:20]), (value, TABLE[20:][["y", "x"]], V[20:])], epsilon=5.0
    ),
    "grid": grid,
}


@pytest.mark.parametrize("kind", FITS)
def test_a_model_remembers_its_columns(kind, tmp_path):
    model = FITS[kind]()
    rbfjax.save(model, tmp_path / "model")
    for copy in (model, rbfjax.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert tuple(copy.columns) == ("x", "y")
        assert_allclose(copy(SWAPPED), model(QUERIES))


@pytest.mark.parametrize(
    "asked",
    [SWAPPED, SWAPPED.assign(name="a", day=pd.Timestamp(0)), pd.DataFrame(QUERIES), QUERIES],
    ids=["swapped", "among others", "never named", "array"],
)
def test_queries_are_matched_by_label(asked):
    model = jax.tree.map(lambda leaf: leaf, rbfjax.fit(TABLE, VALUES))
    assert_allclose(model(asked), RIGHT)
    assert_allclose(rbfjax.gradient(model, asked), rbfjax.gradient(model, QUERIES))


def test_a_row_is_one_labelled_point():
    assert_allclose(rbfjax.fit(TABLE, V)(SWAPPED.iloc[0]), RIGHT[0])
    line = rbfjax.fit(TABLE[["x"]], TABLE.x)
    assert_allclose(line(ASKED.x), ASKED.x)


def test_numbered_columns_that_change_places_are_matched_too():
    assert_allclose(rbfjax.fit(pd.DataFrame(X), V)(pd.DataFrame(QUERIES)[[1, 0]]), RIGHT)


@pytest.mark.parametrize("library", ["pyarrow", "xarray"])
def test_other_libraries_tables(library):
    def converted(table):
        if library == "pyarrow":
            return module.table(table)
        return module.DataArray(table.to_numpy(), {"axis": list(table)}, ("row", "axis"))

    module = pytest.importorskip(library)
    assert_allclose(rbfjax.fit(converted(TABLE), V)(converted(SWAPPED)), RIGHT)


def test_other_names_go_by_position_with_a_warning():
    model = rbfjax.fit(TABLE, V)
    for asked in (ASKED.set_axis(["px", "py"], axis=1), SWAPPED.set_axis(["y", "z"], axis=1)):
        with pytest.warns(UserWarning, match="fitted columns are 'x', 'y', so they are read in"):
            assert_allclose(model(asked), RIGHT)


@pytest.mark.parametrize("names", [["x", "x"], ["a", "b", "c"]])
def test_names_that_cannot_be_placed_are_refused(names):
    with pytest.raises(ValueError, match="fitted columns are 'x', 'y'.*to_numpy"):
        rbfjax.fit(TABLE, V)(pd.DataFrame(np.ones((3, len(names))), columns=names))


@pytest.mark.parametrize(
    "index", [range(5, 35), np.delete(np.arange(36), np.s_[::6]), range(29, -1, -1)]
)
def test_numbered_values_go_by_position_with_a_warning(index):
    table = TABLE.set_axis(index)
    for fit in (lambda: rbfjax.fit(table, VALUES), lambda: rbfjax.factorize(table).fit(VALUES)):
        with pytest.warns(UserWarning, match="rows of y .* taken by position"):
            assert_allclose(fit()(QUERIES), RIGHT)


def test_a_labelled_model_and_a_plain_one_are_trees_of_one_structure():
    labelled, plain = rbfjax.fit(TABLE, V), rbfjax.fit(X, V)
    for pair, columns in (((labelled, plain), ("x", "y")), ((plain, labelled), None)):
        mean = jax.tree.map(lambda a, b: (a + b) / 2, *pair)
        assert_allclose(mean(QUERIES), RIGHT)
        assert (mean.columns and tuple(mean.columns)) == columns
        trained = rbfjax.train(pair[0], X, V + 1, "weights", steps=1)[0]
        assert (trained.columns and tuple(trained.columns)) == columns


def test_options_with_an_entry_for_each_column():
    scale = pd.Series({"y": 2.0, "x": 1.0})
    want = RBFInterpolator(X / (1, 2), V)(QUERIES / (1, 2))
    assert_allclose(rbfjax.fit(TABLE, V, scale=scale)(QUERIES), want)
    assert_allclose(rbfjax.fit(TABLE, V, centers=SWAPPED).centers, QUERIES)
    slopes = pd.DataFrame(SLOPES[:8, ::-1], columns=["y", "x"])
    model = rbfjax.fit_hermite(TABLE[:8], V[:8], slopes)
    assert_allclose(rbfjax.gradient(model, X[:8]), SLOPES[:8], atol=1e-9)


def test_error_bars_are_matched_by_label():
    solver = rbfjax.factorize(TABLE)
    assert_allclose(solver.std(SWAPPED, VALUES), solver.std(QUERIES, V))


def test_training_matches_columns_and_keeps_them():
    model = rbfjax.fit(TABLE, V)
    trained, losses = rbfjax.train(model, TABLE[["y", "x"]], V, "weights", steps=1)
    assert losses[0] < 1e-20
    assert tuple(trained.columns) == ("x", "y")


BACKWARDS = VALUES[::-1]
MISMATCHES = {
    "y": lambda: rbfjax.fit(TABLE, BACKWARDS),
    "smoothing": lambda: rbfjax.fit(TABLE, V, smoothing=abs(BACKWARDS)),
    "where": lambda: rbfjax.fit(X, VALUES, where=BACKWARDS > 1),
    "gradients": lambda: rbfjax.fit_hermite(TABLE, V, pd.DataFrame(SLOPES)[::-1]),
    "y, on a sphere": lambda: rbfjax.fit_sphere(TABLE, BACKWARDS),
    "y, left out": lambda: rbfjax.loo_residuals(TABLE, BACKWARDS),
    "y, mapped": lambda: rbfjax.validation_map(TABLE, BACKWARDS, smoothing=[0.0, 1.0]),
    "folds": lambda: rbfjax.kfold_residuals(TABLE, V, BACKWARDS > 1),
    "y, to a solver": lambda: rbfjax.factorize(TABLE).fit(BACKWARDS),
    "y, in training": lambda: rbfjax.train(rbfjax.fit(X, V), TABLE, BACKWARDS),
    "values": lambda: rbfjax.fit_equations([(value, TABLE, BACKWARDS)]),
    "sample_weight": lambda: rbfjax.train(rbfjax.fit(X, V), TABLE, V, sample_weight=BACKWARDS),
}


@pytest.mark.parametrize("case", MISMATCHES)
def test_rows_with_other_labels_are_refused(case):
    with pytest.raises(ValueError, match=f"rows of {case.partition(',')[0]} are not labelled"):
        MISMATCHES[case]()


def test_rows_shuffled_together_are_accepted():
    assert_allclose(rbfjax.fit(TABLE[::-1], BACKWARDS)(ASKED), RIGHT)


DAYS = pd.Series(pd.date_range("2024-01-01", periods=30, unit="s"))
DATES = {
    "seconds": TABLE.assign(y=DAYS),
    "zoned": TABLE.assign(y=DAYS.dt.tz_localize("UTC")),
    "durations": TABLE.assign(y=DAYS - DAYS[0]),
    "periods": TABLE.assign(y=DAYS.dt.to_period("D")),
    "categories": TABLE.assign(y=DAYS.astype("category")),
    "objects": TABLE.assign(y=DAYS.astype(object)),
    "series": DAYS,
    "array": DAYS.to_numpy(),
    "list": [[x, np.datetime64(i, "D")] for i, x in enumerate(V)],
    "list of durations": [[i, np.timedelta64(i, "ns")] for i in range(30)],
    "python": [[x, datetime.date(2024, 1, 1 + i)] for i, x in enumerate(V)],
}


@pytest.mark.parametrize("kind", DATES)
def test_dates_are_refused_with_the_cure(kind):
    with pytest.raises(ValueError, match=r"x holds dates.*np\.timedelta64"):
        rbfjax.fit(DATES[kind], V, scale="auto")
    with pytest.raises(ValueError, match="points holds dates"):
        rbfjax.fit(X, V)(DATES[kind])


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_a_gap_in_one_output_is_not_silently_taken_from_the_others(missing):
    both = np.stack([V, np.where(np.arange(30) < 15, np.nan, V)], axis=1)
    with pytest.warns(UserWarning, match=r"row 0 \(and 14 more\).*each output by itself"):
        given = both if missing == "drop" else np.ma.masked_invalid(both)
        model = rbfjax.fit(X, given, missing=missing)
    assert_allclose(model(Q), [1.27487] * 2, atol=1e-5)
    rbfjax.fit(X, both, missing="drop", where=np.arange(30) >= 15)
    rbfjax.fit(X, both[:, [1, 1]], missing="drop")


def lifted(points):
    return np.column_stack([points, points @ (0.3, 0.7)])


WRITTEN = {
    "6 decimals": lambda x: x.round(6),
    "3 decimals": lambda x: x.round(3),
    "5 digits": np.vectorize(lambda number: float(f"{number:.5g}")),
    "one column": lambda x: np.column_stack([x[:, :2], x[:, 2].round(4)]),
}


@pytest.mark.parametrize("how", WRITTEN)
def test_a_plane_to_its_written_decimals_is_a_plane(how):
    with pytest.warns(UserWarning, match="line, a plane"):
        exact = rbfjax.fit(lifted(X), V)
    with pytest.warns(UserWarning, match="line, a plane"):
        written = rbfjax.fit(WRITTEN[how](lifted(X)), V)
    assert_allclose(written([0.4, 0.6, 0.64]), exact([0.4, 0.6, 0.64]), atol=5e-3)


@pytest.mark.parametrize("count", [30, 2500])
def test_a_transect_in_map_coordinates_is_a_line(count):
    along = np.linspace(0, 3000, count)
    x = (along[:, None] * (0.6, 0.8) + (500_000.123, 6_000_000.456)).round(2)
    with pytest.warns(UserWarning, match="line, a plane"):
        model = rbfjax.fit(x, np.sin(along / 500))
    assert_allclose(model(x), np.sin(along / 500), atol=1e-4)
    assert_allclose(model(x[count // 2] + (0.8, -0.6)), model(x[count // 2]), atol=1e-3)


@pytest.mark.parametrize(
    "x",
    [
        np.mgrid[:15, :2].reshape(2, -1).T,
        np.column_stack([1e5 * X[:, 0], np.arange(30) % 2]).round(),
        (lifted(X) + np.outer(V, (0, 0, 1e-4))).round(6),
    ],
    ids=["a strip of a grid", "an indicator", "a real but slight relief"],
)
def test_thin_data_that_rounding_does_not_explain_stay_as_they_are(x):
    assert_allclose(rbfjax.fit(x, V, smoothing=1e3).centers, x, rtol=0, atol=0)


@pytest.mark.parametrize("make", [grid, lambda: rbfjax.fit(X, V)])
def test_a_tuple_of_arrays_brings_a_warning_only_where_it_could_be_read_two_ways(make):
    model, rows = make(), ([0.1, 0.2], [0.5, 0.9])
    with pytest.warns(UserWarning, match=r"read as rows.*np.stack\(points, axis=-1\)"):
        assert_allclose(model(rows), model(list(rows)))
    with pytest.raises(ValueError, match=r"np.stack"):
        model((np.zeros(3), np.zeros(3)))
    for plain in (0.1, 0.2), (*rows, [0.3, 0.3]), tuple(map(tuple, rows)):
        assert_allclose(model(plain), model(np.array(plain)))


def test_a_grids_dimensions_are_matched_by_name():
    xarray, x, y = pytest.importorskip("xarray"), np.arange(4.0), np.arange(4.0) / 2
    a = xarray.DataArray(x + 10 * y[:, None], [("y", y), ("x", x)])
    table, unnamed = a.to_pandas(), pd.DataFrame(a.values, y, x)
    for axes, values in [
        ((a.x, a.y), a),
        ((a.x[::-1], y), a),
        ((table.columns, table.index[::-1]), table),
        ((unnamed.columns, unnamed.index), unnamed),
    ]:
        assert_allclose(rbfjax.fit_grid(axes, values)([2.5, 0.2]), 4.5)
    assert rbfjax.fit_grid((a.x, a.y), a).columns == ("x", "y")
    assert_allclose(rbfjax.fit_grid(a.x, a)(2.5), 2.5 + 10 * y)
    with pytest.warns(UserWarning, match="holds the labels of dimension"):
        rbfjax.fit_grid((x, y), a)


def test_a_dataset_is_a_table():
    xarray = pytest.importorskip("xarray")
    asked = SWAPPED.assign(name="well").to_xarray()
    assert_allclose(rbfjax.fit(TABLE.to_xarray(), V)(asked), RIGHT)
    assert_allclose(rbfjax.fit(X, V)(asked[["x", "y"]]), RIGHT)
    x, y = np.array([0.25, 0.5]), np.array([0.75, 1])
    cells = xarray.DataArray(x * y[:, None] ** 2, [("y", y), ("x", x)]).to_dataset(name="z")
    assert_allclose(grid()(cells), cells.z)
    with pytest.raises(ValueError, match="no data variables.*name them 'x', 'y'"):
        grid()(xarray.Dataset(coords={"east": x, "north": y}))
    with pytest.raises(ValueError, match="holds dates"):
        grid()(cells.assign_coords(x=pd.date_range("2020", periods=2)))


def test_a_climate_models_calendar_is_refused_with_a_cure_that_works():
    xarray = pytest.importorskip("xarray")
    days = xarray.date_range("2000", periods=4, calendar="noleap", use_cftime=True)
    a = xarray.DataArray(np.arange(4.0), [("t", days)])
    for arguments in (a,), (a.t, a), (days, a.values), ([list(days)], a.values):
        with pytest.raises(ValueError, match="holds dates"):
            rbfjax.fit_grid(*arguments)
    assert_allclose(rbfjax.fit_grid((a.t - a.t[0]) / np.timedelta64(1, "D"), a)(1.5), 1.5)


def test_the_estimator_matches_its_options_by_name():
    from rbfjax.sklearn import RBFRegressor

    options = {"scale": pd.Series({"y": 2.0, "x": 1.0}), "centers": TABLE[:9][["y", "x"]]}
    expected = rbfjax.fit(X, V, scale=[1, 2], centers=X[:9])(QUERIES)
    assert_allclose(RBFRegressor(**options).fit(TABLE, V).predict(ASKED), expected)
