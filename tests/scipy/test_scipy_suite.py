"""The tests that ship with SciPy, run from the installed package with our classes swapped in."""

import inspect
import itertools

import numpy as np
import pytest

import rbfjax

interpolator_tests = pytest.importorskip("scipy.interpolate.tests.test_rbfinterp")
legacy_tests = pytest.importorskip("scipy.interpolate.tests.test_rbf")

# This one patches a private method of SciPy's class.
PRIVATE = {"test_chunking"}


def cases():
    for name, kind in vars(interpolator_tests).items():
        if not name.startswith("TestRBFInterpolator"):
            continue
        for title, test in inspect.getmembers(kind(), inspect.ismethod):
            if not title.startswith("test_") or title in PRIVATE:
                continue
            marks = [m for m in getattr(test, "pytestmark", []) if m.name == "parametrize"]
            for values in itertools.product(*(mark.args[1] for mark in marks)):
                arguments = {m.args[0]: value for m, value in zip(marks, values, strict=True)}
                if "xp" in inspect.signature(test).parameters:
                    arguments["xp"] = np
                yield pytest.param(test, arguments, id="-".join([name, title, *map(str, values)]))
    for name, test in vars(legacy_tests).items():
        if name.startswith("test_"):
            yield pytest.param(test, {}, id=name)


@pytest.mark.parametrize(("test", "arguments"), list(cases()))
def test_scipy_accepts_our_classes(test, arguments, monkeypatch):
    monkeypatch.setattr(interpolator_tests, "RBFInterpolator", rbfjax.scipy.RBFInterpolator)
    monkeypatch.setattr(legacy_tests, "Rbf", rbfjax.scipy.Rbf)
    test(**arguments)
