"""JAX keeps its settings apart for each thread, and ours must see the caller's."""

import threading

import jax
import pytest

from rbfjax._numerics import batches

SETTINGS = {
    "x64": lambda: jax.enable_x64(False),
    "rank promotion": lambda: jax.numpy_rank_promotion("raise"),
    "dtype promotion": lambda: jax.numpy_dtype_promotion("strict"),
    "precision": lambda: jax.default_matmul_precision("highest"),
    "device": lambda: jax.default_device(jax.devices()[0]),
    "nans": lambda: jax.debug_nans(True),
    "no jit": jax.disable_jit,
    "compiles": lambda: jax.log_compiles(True),
    "transfers": lambda: jax.transfer_guard("log"),
    "mesh": lambda: jax.set_mesh(jax.make_mesh((1,), ("points",))),
}


@pytest.fixture(autouse=True)
def _four_cores(monkeypatch):
    monkeypatch.setattr(batches, "count_cores", lambda: 4)


@pytest.mark.parametrize("name", SETTINGS)
def test_all_work_is_done_under_the_caller_s_settings(name):
    def settings(_=None):
        return jax.config.values, jax.sharding.get_abstract_mesh()

    with SETTINGS[name]():
        assert batches.on_threads(settings, range(5)) == [settings()] * 5


def test_a_changed_setting_does_not_cost_the_threads():
    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"):
        threads = batches.on_threads(lambda _: threading.get_ident(), range(5))
    assert set(threads) != {threading.get_ident()}


def test_one_core_gets_no_threads(monkeypatch):
    monkeypatch.setattr(batches, "count_cores", lambda: 1)
    threads = batches.on_threads(lambda _: threading.get_ident(), range(5))
    assert set(threads) == {threading.get_ident()}
