"""Lowering for accelerators, and running on several devices and processes."""

import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sharded_job import PLACES, POINTS, VALUES
from surfaces import V, X

import rbfjax

JOB = [sys.executable, str(Path(__file__).parents[1] / "sharded_job.py")]


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.usefixtures("float32")
def test_lowers_for_accelerators_at_full_precision(platform):
    def derivatives(model, points):
        return [f(model, points) for f in (rbfjax.evaluate, rbfjax.gradient, rbfjax.hessian)]

    def lowered(function, *arguments):
        return jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()

    points = jax.ShapeDtypeStruct((100_000, 2), "float32")
    dense = lowered(derivatives, rbfjax.from_weights(POINTS[:2000], VALUES[:2000]), points)
    local = lowered(derivatives, rbfjax.fit(POINTS, VALUES), points)
    for text in (dense, local, lowered(rbfjax.fit, X, V)):
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products and all("HIGHEST" in line for line in products)
        assert "callback" not in text and ("xf64" not in text or platform == "cuda")
    # All the queries, or a sixth of them at a time, where a CPU takes about 130.
    rows = 100_000 if platform == "cuda" else 16_667
    assert f"{rows}x2000xf32" in dense and "xf64" not in dense


def test_a_dense_fit_must_have_room_on_the_default_device(monkeypatch):
    card = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 10**7})
    found = jax.local_devices
    monkeypatch.setattr(jax, "local_devices", lambda backend: [card] if backend else found())
    with jax.default_device("cpu"), pytest.raises(ValueError, match="this device has 0 GB"):
        rbfjax.fit(POINTS, VALUES, method="dense")


def check(path):
    results, model = np.load(path), rbfjax.fit(POINTS, VALUES)
    assert_allclose(results["values"], model(PLACES), atol=1e-9)
    assert_allclose(results["gradients"], rbfjax.gradient(model, PLACES), atol=1e-7)


def test_four_devices(tmp_path):
    subprocess.run([*JOB, tmp_path / "results.npz"], check=True, timeout=280)
    check(tmp_path / "results.npz")


def test_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    jobs = [
        subprocess.Popen([*JOB, tmp_path / f"{rank}.npz", address, str(rank)]) for rank in (0, 1)
    ]
    try:
        assert [job.wait(timeout=280) for job in jobs] == [0, 0]
    finally:
        for job in jobs:
            job.kill()
    for rank in (0, 1):
        check(tmp_path / f"{rank}.npz")
