import os
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from sinocal.support.aside import aside, forking
from sinocal.support.progress import shown_by, stage, tracked
from sinocal.support.threads import in_threads, one_blas_thread


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_the_last_call_gives_blas_its_threads_back():
    np.ones((2, 2)) @ np.ones(2)
    with threadpool_limits(2):
        before = blas_threads()
        with one_blas_thread:
            with pytest.raises(KeyError), one_blas_thread:
                raise KeyError
            assert 1 in blas_threads()
        assert blas_threads() == before == {2}


def test_only_the_command_forks():
    with aside(os.getpid) as result:
        assert result() == os.getpid()
    with forking(), aside(os.getpid) as result:
        assert (result() != os.getpid()) == (sys.platform == "linux")


def test_work_that_dies_aside_is_done_here():
    here = os.getpid()
    with forking(), aside(lambda: os.getpid() == here or os._exit(1)) as result:
        assert result() is True
    with forking(), aside(lambda: {}["missing"]) as result, pytest.raises(KeyError):
        result()


def test_stages_nest_and_reach_into_threads():
    events = []

    @contextmanager
    def display(description, steps):
        events.append((description, steps))
        yield lambda: events.append("step")
        events.append("end")

    with shown_by(display), stage("whole"):
        assert list(tracked("ab", "loop", 2)) == ["a", "b"]
        assert events == [("whole", None), ("loop", 2), "step", "step", "end"]
        in_threads(stage("worker")(abs), [1, 2])
    assert events.count(("worker", None)) == 2
