"""Ctrl-C. Promptness is counted in work that is left undone, not in seconds."""

import _thread
import signal
import threading
import time

import numpy as np
import pytest
from gp.helpers import assert_matches_dense, data, log_likelihood, samplet_gp

from sampletgp_torch import Compression
from sampletgp_torch._native.atomics import fetch_add, wait_for
from sampletgp_torch._native.compile import compiled
from sampletgp_torch._native.threads import parallel_map
from sampletgp_torch._system.cholesky.factor import substitution, supernodal

PATIENCE = 60  # seconds after which a test that would hang fails instead


@pytest.fixture(autouse=True)
def interruptible():
    """A shell starts background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def model(monkeypatch):
    """A small model whose every phase counts as long."""
    monkeypatch.setattr(supernodal, "_UNBROKEN_FLOPS", 1e5, raising=False)
    return samplet_gp(*data(700), compression=Compression(dense_below=0, solver="supernodal"))


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.001)


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("loop", ["factor_panels", "invert_panels"])
def test_the_panel_loops_are_called_off(loop, count, model, set_threads, monkeypatch):
    set_threads(count)
    original = getattr(supernodal, loop)
    once = threading.Lock()
    panels_done = []

    def interrupted(*arguments):
        state = arguments[-1]
        assert threading.current_thread() is not threading.main_thread(), "would see no signal"
        if once.acquire(blocking=False):
            _thread.interrupt_main()
        wait_until(lambda: state[-1])
        original(*arguments)
        panels_done.append(state[:-2].sum())

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(supernodal, loop, interrupted)
        log_likelihood(model).backward()
    assert set(panels_done) == {0}
    assert_matches_dense(model, data(20, seed=1)[0])


def test_a_solve_stops_between_supernodes(model, monkeypatch):
    original = substitution.forward
    shares_done = []

    def interrupted(panels, storage, nodes, *arguments):
        original(panels, storage, nodes, *arguments)
        shares_done.append(len(nodes) / (len(panels.first) - 1))
        _thread.interrupt_main()

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(substitution, "forward", interrupted)
        log_likelihood(model)
    assert 0 < sum(shares_done) < 1
    assert_matches_dense(model, data(20, seed=1)[0])


def test_no_task_is_left_running_or_started_afterwards(set_threads):
    set_threads(2)
    together = threading.Barrier(2, timeout=PATIENCE)
    finished = []

    def task(index):
        together.wait()
        if threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt
        time.sleep(0.1)
        finished.append(index)
        together.abort()

    with pytest.raises(KeyboardInterrupt):
        parallel_map(task, range(100))
    assert len(finished) == 1


@compiled
def two_arrays_when_told(flags):
    fetch_add(flags, 0, 1)
    wait_for(flags, 1)
    return np.zeros(1), np.zeros(1)


def test_a_loop_that_returns_arrays_raises_no_system_error():
    two_arrays_when_told(np.array([0, 1, 0]))
    flags = np.zeros(3, np.int64)

    def interrupt_the_loop():
        wait_until(lambda: flags[0])
        _thread.interrupt_main()
        flags[1] = 1

    threading.Thread(target=interrupt_the_loop).start()
    with pytest.raises(KeyboardInterrupt):
        two_arrays_when_told(flags)
