"""Thread limits, and use from several of the user's threads."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numba
import pytest
import torch
from gp.helpers import assert_compressed, data, log_likelihood, samplet_gp
from reference import flat_gradient
from threadpoolctl import ThreadpoolController, threadpool_limits

from sampletgp_torch import Compression
from sampletgp_torch._native import pool, threads
from sampletgp_torch._native.threads import parallel_map, serial_blas, thread_count
from sampletgp_torch._system.cholesky.factor import supernodal
from sampletgp_torch._system.options import SOLVERS

PATIENCE = 60  # seconds after which a test that would hang fails instead


def blas_threads():
    """The counts of the libraries that NumPy and SciPy use."""
    found = ThreadpoolController().select(user_api="blas")
    return {
        library["num_threads"]
        for library in (found.select(prefix="libscipy_openblas") or found).info()
    }


@pytest.fixture
def two_blas_threads():
    with threadpool_limits(2, user_api="blas"):
        if blas_threads() != {2}:
            pytest.skip("needs a BLAS whose threads can be set")
        yield


@pytest.fixture
def factoring_threads(monkeypatch):
    """Gets an entry for each thread that is set to work on a factorisation."""
    calls = []
    original = supernodal.factor_panels

    def counted(*arguments):
        calls.append(threading.get_ident())
        original(*arguments)

    monkeypatch.setattr(supernodal, "factor_panels", counted)
    return calls


def answers(solver="auto", size=1200):
    """Likelihood, gradient, means and variances of a new model."""
    model = samplet_gp(*data(size), compression=Compression(dense_below=0, solver=solver))
    value = log_likelihood(model)
    gradient = flat_gradient(value, model)
    with torch.no_grad():
        posterior = model.eval()(data(3000, seed=1)[0])
        result = value.detach(), gradient, posterior.mean, posterior.variance
    assert_compressed(model)
    assert solver in ("auto", model.covar_module.diagnostics.solver)
    return result


@pytest.mark.parametrize("solver", SOLVERS)
def test_results_do_not_depend_on_the_threads(solver, set_threads, monkeypatch):
    if solver == "cholmod":
        pytest.importorskip("sksparse.cholmod", reason="needs SuiteSparse and the cholmod extra")
    teams = []
    run = pool.Team.run
    monkeypatch.setattr(pool.Team, "run", lambda *a: teams.append(a[1]) or run(*a))
    set_threads(1)
    alone = answers(solver)
    assert max(teams, default=1) == 1
    set_threads(3)
    torch.testing.assert_close(answers(solver), alone, rtol=1e-9, atol=1e-11)
    assert max(teams) == 3


@pytest.mark.parametrize(
    ("by_torch", "by_numba", "by_threadpoolctl", "expected"),
    [
        (3, 4, None, 3),
        (1, 4, None, 1),
        (3, 2, None, 2),
        (3, 4, {"limits": 1}, 1),
        (3, 4, {"limits": 1, "user_api": "blas"}, 3),  # as BoTorch sets around its fits
    ],
)
def test_the_lowest_limit_is_obeyed(
    by_torch, by_numba, by_threadpoolctl, expected, set_threads, factoring_threads, monkeypatch
):
    set_threads(by_torch)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", by_numba)
    model = samplet_gp(*data(300), compression=Compression(dense_below=0, solver="supernodal"))
    with threadpool_limits(**by_threadpoolctl) if by_threadpoolctl else nullcontext():
        log_likelihood(model)
    assert len(factoring_threads) == expected


def test_a_region_runs_on_that_many_threads_and_nested_ones_on_one(set_threads):
    set_threads(3)
    together = threading.Barrier(3, timeout=PATIENCE)

    def outer(task):
        together.wait()
        return thread_count(), set(parallel_map(lambda _: threading.get_ident(), range(8)))

    counts, used = zip(*parallel_map(outer, range(3)), strict=True)
    assert counts == (1, 1, 1)
    assert [len(own) for own in used] == [1, 1, 1]
    assert len(set.union(*used)) == thread_count() == 3


def test_a_helper_thread_passes_its_error_on(set_threads):
    set_threads(2)
    together = threading.Barrier(2, timeout=PATIENCE)
    caller = threading.get_ident()

    def task(index):
        together.wait()
        if threading.get_ident() != caller:
            raise ValueError("from a helper")

    with pytest.raises(ValueError, match="from a helper"):
        parallel_map(task, range(2))


def test_a_region_does_not_wait_for_a_pool_that_others_fill(set_threads):
    set_threads(4)
    started = threading.Barrier(7, timeout=PATIENCE)
    release = threading.Event()

    def occupy(task):
        started.wait()
        return release.wait(PATIENCE)

    with ThreadPoolExecutor(2) as users:
        others = [users.submit(parallel_map, occupy, range(count)) for count in (4, 2)]
        started.wait()
        assert parallel_map(abs, [-1, -2]) == [1, 2]
        release.set()
    assert all(all(other.result()) for other in others)


def test_overlapping_threads_keep_blas_serial_and_restore_it(two_blas_threads):
    first = serial_blas()
    second = serial_blas()
    with ThreadPoolExecutor(1) as other:
        first.__enter__()
        other.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        meanwhile = other.submit(blas_threads).result()
        other.submit(second.__exit__, None, None, None).result()
    assert (meanwhile, blas_threads()) == ({1}, {2})


@pytest.mark.parametrize(("limit", "expected"), [(1, 1), (3, 2)])
def test_threaded_blas_stays_within_the_limit(limit, expected, set_threads, two_blas_threads):
    set_threads(limit)
    with threads.threaded_blas():
        assert blas_threads() == {expected}
    assert blas_threads() == {2}


def test_two_models_on_two_threads_give_their_own_answers(set_threads, two_blas_threads):
    set_threads(2)
    sizes = 500, 600
    models = [samplet_gp(*data(size)) for size in sizes]
    expected = [flat_gradient(log_likelihood(model), model) for model in models]

    def gradient(size):
        model = samplet_gp(*data(size))
        return flat_gradient(log_likelihood(model), model)

    with ThreadPoolExecutor(2) as users:
        torch.testing.assert_close(list(users.map(gradient, sizes)), expected)
    assert blas_threads() == {2}


OWN_PROCESS = """
import threading, torch
from sampletgp_torch._native.threads import parallel_map, thread_count
print(thread_count())
torch.set_num_threads(2)
def outlive_the_main_thread():
    threading.main_thread().join()
    print(thread_count(), parallel_map(abs, [-1, -2]))
threading.Thread(target=outlive_the_main_thread).start()
"""


def test_omp_num_threads_is_obeyed_and_a_thread_may_outlive_the_main_one():
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "2"}
    environment.pop("MKL_NUM_THREADS", None)  # torch prefers it
    output = subprocess.check_output(
        [sys.executable, "-c", OWN_PROCESS], env=environment, text=True
    )
    assert output.splitlines() == ["1", "2 [1, 2]"]
