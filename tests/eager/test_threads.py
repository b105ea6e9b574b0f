"""JAX keeps its settings apart for each thread, and ours must see the caller's."""

import threading
import time

import jax
import pytest

from rbfjax._eager.running import threads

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
    monkeypatch.setattr(threads, "count_cores", lambda: 4)


@pytest.mark.parametrize("name", SETTINGS)
def test_all_work_is_done_under_the_caller_s_settings(name):
    def settings(_=None):
        return jax.config.values, jax.sharding.get_abstract_mesh()

    with SETTINGS[name]():
        assert threads.on_threads(settings, range(5)) == [settings()] * 5


def test_a_changed_setting_does_not_cost_the_threads():
    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"):
        used = threads.on_threads(lambda _: threading.get_ident(), range(5))
    assert set(used) != {threading.get_ident()}


def test_one_core_gets_no_threads(monkeypatch):
    monkeypatch.setattr(threads, "count_cores", lambda: 1)
    used = threads.on_threads(lambda _: threading.get_ident(), range(5))
    assert set(used) == {threading.get_ident()}


def test_work_within_work_does_not_wait_for_itself():
    def inner(row):
        return sum(threads.on_threads(lambda column: row * column, range(6)))

    assert threads.on_threads(inner, range(12)) == [15 * row for row in range(12)]


def test_an_error_leaves_no_work_running():
    started, ended = [], []

    def work(item):
        if item == 1:
            raise KeyError(item)
        started.append(item)
        time.sleep(0.01)
        ended.append(item)

    with pytest.raises(KeyError):
        threads.on_threads(work, range(1000))
    assert len(started) == len(ended) < 999
