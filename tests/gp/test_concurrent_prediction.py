"""Several threads predict from one model."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from gp.helpers import LOSSLESS, assert_compressed, data, matern, samplet_gp
from gpytorch.kernels import RQKernel

from sampletgp_torch._gp.prediction import exact


class YieldingKernel(RQKernel):
    def forward(self, *args, **kwargs):
        time.sleep(1e-3)  # lets another thread in while GPyTorch has unset `active_dims`
        return super().forward(*args, **kwargs)


def predict(model, test):
    test = test.clone().requires_grad_()
    posterior = model(test)
    values = torch.stack([posterior.mean, posterior.variance], dim=1)
    return torch.cat([values.detach(), *torch.autograd.grad(values.sum(), test)], dim=1)


def test_the_remembered_rows_stay_bounded_when_threads_miss_together(monkeypatch):
    model = samplet_gp(*data(200), compression=LOSSLESS).eval()
    tests = data(24, seed=1)[0].view(12, 2, 2)
    with torch.no_grad():
        expected = [model(test).variance for test in tests]
    barrier, evaluate = threading.Barrier(2, timeout=30), exact.exact_matrix

    def evaluate_together(*arguments):
        barrier.wait()
        return evaluate(*arguments)

    monkeypatch.setattr(exact, "exact_matrix", evaluate_together)
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda test: model(test).variance, tests))
    assert all(map(torch.equal, found, expected))
    (training,) = model.samplet_strategy().posterior.covariance.training_sets
    assert len(training.exact.cross._recent) == exact._REMEMBERED
    assert_compressed(model)


@pytest.mark.parametrize("general", [False, True])
def test_threads_get_the_answers_of_one(general):
    kernel = matern() * YieldingKernel(active_dims=[1]) if general else matern()
    model = samplet_gp(*data(200), kernel).eval()
    tests = data(36, seed=1)[0].view(12, 3, 2).repeat(2, 1, 1)
    expected = [predict(model, test) for test in tests]
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda test: predict(model, test), tests))
    assert all(map(torch.equal, found, expected))
    assert_compressed(model)
