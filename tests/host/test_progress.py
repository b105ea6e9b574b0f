import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import rbfjax
from rbfjax._eager.running.threads import on_threads
from rbfjax._host import progress
from rbfjax._host.progress import is_watched, part, progress_bar, reached, stage, tracked


@pytest.fixture
def moves(monkeypatch):
    """Each title and share that a bar comes to show."""
    seen, move_to = [], progress._Bar.move_to

    def record(bar, share):
        move_to(bar, share)
        if (state := (bar.title, round(bar.done, 9))) not in seen[-1:]:
            seen.append(state)

    monkeypatch.setattr(progress._Bar, "move_to", record)
    return seen


def test_loops_divide_the_part_that_they_run_in(moves):
    with progress_bar("work", show=True):
        with part(0, 0.2):
            reached(0.5)
            reached(0.25)
        with part(0.2, 1):
            for count in tracked([1, 3], costs=[1, 3]):
                for _ in tracked(range(2 * count)):
                    pass
    np.testing.assert_allclose([share for _, share in moves], np.arange(1, 11) / 10)


def test_a_loop_left_early_gives_its_part_back(moves):
    with progress_bar("work", show=True):
        for _ in tracked(range(10)):
            break
        reached(0.5)
    assert moves == [("work", 0.5), ("work", 1)]


def test_a_stage_has_the_bar_to_itself_unless_it_is_in_a_part(moves):
    with progress_bar("fitting", show=True):
        with stage("choosing"):
            reached(0.75)
        with part(0, 0.5), stage("choosing"), progress_bar("other", show=True):
            reached(0.5)
    assert moves == [("choosing", 0.75), ("fitting", 0.25), ("fitting", 0.5), ("fitting", 1)]


def test_work_on_threads_moves_the_bar(moves):
    with progress_bar("work", show=True):
        assert on_threads(abs, [-1, -2, -3, -4]) == [1, 2, 3, 4]
    assert [share for _, share in moves] == [0.25, 0.5, 0.75, 1]


def test_the_bar_gives_the_share_and_the_time_left_and_closes_on_an_error(capsys):
    with pytest.raises(KeyError), progress_bar("work", show=True):
        reached(0.4)
        raise KeyError
    assert re.search(r"work  40%\|.*\| \[\d\d:\d\d<\d\d:\d\d\]", capsys.readouterr().err)
    with progress_bar("work", show=False):
        reached(0.9)
    assert capsys.readouterr().err == ""


def test_a_running_notebook_watches_but_an_imported_library_does_not(monkeypatch, capsys):
    for shell, expected in [(None, False), (SimpleNamespace(kernel=object()), True)]:
        monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda s=shell: s))
        assert is_watched() == expected


def test_work_goes_on_without_tqdm(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    with pytest.warns(UserWarning, match="pip install"), progress_bar("work", show=True):
        assert list(tracked("ab")) == ["a", "b"]


@pytest.mark.parametrize("fit", [rbfjax.fit, rbfjax.fit_sphere])
def test_a_fit_shows_its_choosing_only_on_request(fit, moves, capsys):
    x = 50 * np.random.default_rng(0).random((30, 2))
    y = np.sin(x / 20).sum(1)
    quiet = fit(x, y, kernel="auto")
    assert (moves, capsys.readouterr().err) == ([], "")
    np.testing.assert_array_equal(fit(x, y, kernel="auto", progress=True)(x + 1), quiet(x + 1))
    assert len([share for title, share in moves if title == "choosing" and share < 1]) >= 3
    assert "fitting 100%" in capsys.readouterr().err
