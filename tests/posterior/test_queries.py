"""What a query costs and leaves behind, and that neither history nor threads change its answer."""

import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from unittest.mock import Mock, PropertyMock

import pytest
import torch
from gp.helpers import data, matern, samplet_gp
from gpytorch.kernels import LinearKernel
from prediction_routes import local_route
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from sampletgp_torch import Compression
from sampletgp_torch._gp.operators.lazy import LazySystem
from sampletgp_torch._h2.clusters import Clusters
from sampletgp_torch._posterior import kriging, sets, treecode

SOLVERS = ["supernodal", "multilevel"]


@pytest.fixture(autouse=True)
def no_solves():
    with local_route():
        yield


def model_of(size=1500, dimension=2, solver="multilevel", kernel=None):
    options = Compression(dense_below=0, solver=solver)
    kernel = kernel or matern(1.5, 0.1)
    return samplet_gp(*data(size, dimension), kernel, compression=options).eval()


def queries(count, size=3, dimension=2):
    return data(count * size, dimension, seed=1)[0].view(count, size, dimension)


def answer(model, test):
    """All moments and a gradient, as one vector."""
    test = test.clone().requires_grad_()
    posterior = model(test)
    values = torch.cat(
        [posterior.mean, posterior.variance, model(test).covariance_matrix.flatten()]
    )
    return torch.cat([values.detach(), torch.autograd.grad(values.sum(), test)[0].flatten()])


def recent_factors(model):
    (training,) = model.samplet_strategy().posterior.covariance.training_sets
    return training.prepared.kriging().recent


@pytest.mark.parametrize("solver", SOLVERS)
def test_threads_get_the_answers_of_one_and_prepare_once(monkeypatch, set_threads, solver):
    tests = queries(8).repeat(2, 1, 1)
    alone, shared = (model_of(solver=solver) for _ in range(2))
    expected = [answer(alone, test) for test in tests]
    shared(tests[0])  # factors, and leaves the variances' preparation to the threads
    build, barrier = Mock(wraps=kriging.LocalKriging.build), threading.Barrier(4, timeout=60)
    monkeypatch.setattr(kriging.LocalKriging, "build", build)
    set_threads(2)
    with ThreadPoolExecutor(4, initializer=barrier.wait) as pool:
        found = list(pool.map(lambda test: answer(shared, test), tests))
    torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-12)
    assert build.call_count == 1 and shared.diagnostics.solver == solver


@torch.no_grad()
def test_many_points_get_the_same_from_any_number_of_threads(set_threads):
    model, found = model_of(), []
    for count in (1, 3):
        set_threads(count)
        posterior = model(queries(1, 1500)[0])
        found.append((posterior.mean, posterior.variance))
    torch.testing.assert_close(*found, rtol=1e-9, atol=1e-12)


@torch.no_grad()
def test_few_points_get_what_each_gets_alone():
    model, test = model_of(), queries(1, 24)[0]
    together, alone = model(test), [model(point[None]) for point in test]
    for name in ("mean", "variance"):
        expected = torch.cat([getattr(each, name) for each in alone])
        torch.testing.assert_close(getattr(together, name), expected, rtol=1e-9, atol=1e-12)


def test_recent_factors_save_work_and_change_no_answer(monkeypatch):
    model, tests = model_of(), queries(6)
    recent, factor = recent_factors(model), Mock(wraps=sets._factor)
    monkeypatch.setattr(sets, "_factor", factor)
    room, recent.room = recent.room, 0
    expected = [answer(model, test) for test in tests]
    recent.room = room
    first = [answer(model, test) for test in tests.flip(0)][::-1]
    assert factor.called
    factor.reset_mock()
    again = [answer(model, test) for test in tests]
    assert not factor.called
    torch.testing.assert_close([first, again], [expected, expected], rtol=1e-9, atol=1e-12)


@torch.no_grad()
def test_recent_factors_stay_within_their_bound():
    model = model_of()
    recent = recent_factors(model)
    recent.room = 10**6
    tests = queries(12, 8)
    model(tests.flatten(0, 1)).variance  # noqa: B018  (the scratch memory reaches its size)
    tracemalloc.start()
    for test in tests:
        model(test).variance  # noqa: B018
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert 0.5 * recent.room < held < 1.5 * recent.room


class LargestTensor(TorchDispatchMode):
    """Notes the most entries that any operation of torch makes, views aside."""

    entries = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        out = function(*arguments, **(options or {}))
        tensors = [each for each in tree_leaves(out) if torch.is_tensor(each)]
        if not function.is_view:
            self.entries = max([self.entries, *(each.numel() for each in tensors)])
        return out


def work_of_a_query(monkeypatch, model):
    """After a first query: the tiles of kernel values, the peak bytes and the largest tensor."""
    first, second = queries(2, dimension=1)
    answer(model, first)
    planned, plan = [], treecode.plan_covers
    with monkeypatch.context() as patched, LargestTensor() as largest:
        patched.setattr(treecode, "plan_covers", lambda *a: planned.append(plan(*a)) or planned[-1])
        # Every pass over the data starts from the factor or by putting them in the tree's order.
        patched.setattr(Clusters, "to_tiles", Mock(side_effect=AssertionError))
        patched.setattr(LazySystem, "system", PropertyMock(side_effect=AssertionError))
        tracemalloc.start()
        answer(model, second)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    tiles = sum(len(covers.tiles) for covers in planned)
    return SimpleNamespace(tiles=tiles, peak=peak, entries=largest.entries)


def test_a_later_query_does_no_work_like_the_number_of_points(monkeypatch):
    """For 32 times the data, the tree is twice as deep."""
    small, large = (
        work_of_a_query(monkeypatch, model_of(size, 1, kernel=matern(0.5, 0.1) + LinearKernel()))
        for size in (2000, 64_000)
    )
    assert 0 < large.tiles < 4 * small.tiles and large.entries == small.entries
    assert large.peak - small.peak < 8 * 64_000  # a vector over the training points


@torch.no_grad()
def test_many_points_in_one_cell_take_little_memory_each():
    model, test = model_of(300, 1, kernel=matern(2.5, 3.0)), queries(1, 100_000, 1)[0]
    expected, posterior = model(test[-5:]).variance, model(test)
    tracemalloc.start()
    found = posterior.variance
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 800 * len(test)  # one task for all would take 1.7 kB a point
    torch.testing.assert_close(found[-5:], expected, rtol=0.01, atol=0)
