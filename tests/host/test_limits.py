"""A container's limits, from control groups laid out as Linux lays them out."""

import os

import numpy as np
import pytest

import rbfjax
from rbfjax._host import limits


@pytest.fixture
def container(tmp_path, monkeypatch):
    """A process in these groups, with these files, on a machine with 64 cores."""

    def enter(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")
        forget()

    def forget():
        limits.count_cores.cache_clear()
        limits.memory_bytes.cache_clear()

    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    yield enter
    forget()


OLD = "4:memory:/docker/a\n3:cpu,cpuacct:/docker/a\n2:cpuset:/docker/a"


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/pod/a", {"pod/cpu.max": "300000 100000", "pod/a/cpu.max": "max 100000"}, 3),
        (OLD, {"cpu,cpuacct/cpu.cfs_quota_us": "400", "cpu,cpuacct/cpu.cfs_period_us": "100"}, 4),
        (OLD, {"cpu,cpuacct/cpu.cfs_quota_us": "-1", "cpu,cpuacct/cpu.cfs_period_us": "100"}, 64),
        ("", {}, 64),
    ],
)
def test_cores_follow_the_quota(container, membership, files, cores):
    container(membership, files)
    assert limits.count_cores() == cores


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/pod/a", {"pod/memory.max": "50000000", "pod/a/memory.max": "max"}),
        (OLD, {"memory/docker/a/memory.limit_in_bytes": "50000000"}),
    ],
)
def test_a_fit_beyond_the_memory_limit_is_refused(container, membership, files):
    container(membership, files)
    assert limits.memory_bytes() == 5e7
    x = np.random.default_rng(0).random((5000, 2))
    with pytest.raises((ValueError, MemoryError), match="dense fit of 5,000 points"):
        rbfjax.fit(x, x[:, 0], method="dense")


def test_without_a_limit_the_memory_is_the_machine_s(container):
    container(OLD, {"memory/memory.limit_in_bytes": str(2**63 - 4096)})
    assert limits.memory_bytes() == os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
