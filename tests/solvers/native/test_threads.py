"""Rows are shared among torch's own threads, or among plain ones where those cannot be used."""

import multiprocessing
import os
import sys
import threading

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_limits

import torchprox as tp
from torchprox.solvers.native import threads
from torchprox.solvers.native.threads import over_rows

HEAVY = 10**6
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the threads are plain ones")


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture(params=["team", "pool"])
def either_kind(request, two_threads, monkeypatch):
    if request.param == "pool":
        monkeypatch.setattr(threads, "_openmp", lambda: None)
    monkeypatch.setattr(threads, "_REST", 0)
    threads._threads_of.cache_clear()
    yield
    threads._threads_of.cache_clear()


def on_both(question):
    """Each thread's answer; neither goes on until the other has come."""
    meeting = threading.Barrier(2, timeout=30)
    return over_rows(lambda first, stop: (meeting.wait(), question())[1], 2, HEAVY)


def test_each_row_is_done_once_and_in_order(either_kind):
    for rows in (1, 2, 7, 100):
        slices = over_rows(range, rows, HEAVY)
        assert [row for part in slices for row in part] == list(range(rows))
    assert len(set(on_both(threading.get_native_id))) == 2


def test_calls_may_be_nested(either_kind):
    assert on_both(lambda: sum(over_rows(lambda first, stop: stop - first, 9, HEAVY))) == [9, 9]


@pytest.mark.parametrize("in_caller", [True, False])
def test_an_error_on_either_thread_is_raised(either_kind, in_caller):
    caller = threading.get_ident()
    with pytest.raises(ZeroDivisionError):
        on_both(lambda: 1 / ((threading.get_ident() == caller) != in_caller))
    assert on_both(int) == [0, 0]


@on_linux
def test_no_thread_is_added_to_torchs(two_threads):
    if threads._openmp() is None:
        pytest.skip("this process was forked")
    threads._threads_of.cache_clear()
    torch.ones(10**6).exp()
    existing = {int(name) for name in os.listdir("/proc/self/task")}
    assert set(on_both(threading.get_native_id)) <= existing


def test_a_team_that_was_kept_waiting_is_rested(two_threads, monkeypatch):
    calls = []
    monkeypatch.setattr(threads, "_on_team", lambda openmp, work, count: calls.append(work()) or 0.008)
    monkeypatch.setattr(threads, "_REST", 60)
    runner = threads._Threads()
    runner.openmp = object()
    for _ in range(3):
        runner.run(lambda: True, 2)
    assert len(calls) == 1
    runner.resting_until -= 60
    runner.run(lambda: True, 2)
    assert len(calls) == 2


@on_linux
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_can_use_both_kinds_of_thread(two_threads):
    def child():
        assert on_both(int) == [0, 0]
        assert torch.ones(10**6).sum() == 10**6

    on_both(int)
    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(60)
    assert process.exitcode == 0


def test_a_large_input_does_not_wake_numpys_blas(monkeypatch):
    monkeypatch.setattr(np, "vdot", lambda x, _: pytest.fail("too large") if x.size > 10_000 else 0.0)
    beta = torch.ones(20, 1_000, requires_grad=True)
    for lam in (0.25, torch.full((20,), 0.25)):
        assert (tp.L1()(beta, lam) == 0.75).all()


@pytest.mark.parametrize("side", [25, 26, 32])
def test_small_decompositions_start_no_threads_of_openblas(either_kind, capfd, side):
    with threadpool_limits(2, "blas"):
        for lam in (1.0, 1e-3):
            tp.NuclearNorm()(torch.randn(16, 64, side), lam)
    assert capfd.readouterr().err == ""
