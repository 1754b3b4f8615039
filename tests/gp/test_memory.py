"""Nothing goes dense unannounced, and nothing accumulates."""

import gc
import importlib.util
import os
import subprocess
import sys
import tracemalloc
from pathlib import Path

import pytest
from gp.helpers import COMPRESSED, PlainGP, data, host_settings, log_likelihood, matern, samplet_gp
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator.utils.warnings import PerformanceWarning

from sampletgp_torch import SampletKernel


@pytest.mark.parametrize("arguments", [[], ["botorch"]], ids=["alone", "with botorch"])
def test_no_route_allocates_a_dense_matrix(arguments):
    if arguments and importlib.util.find_spec("botorch") is None:
        pytest.skip("botorch is not installed")
    result = subprocess.run(
        [sys.executable, "-m", "gp.tripwire", *arguments],
        cwd=Path(__file__).parents[1],
        env={**os.environ, "OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr


def test_a_dense_route_of_moderate_size_is_announced():
    x, y = data(1100)
    model = PlainGP(x, y, SampletKernel(matern(), COMPRESSED))
    with host_settings(botorch=True), pytest.warns(PerformanceWarning, match="bypasses"):
        ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)


def training_step(model):
    log_likelihood(model).backward()
    model.covar_module.base_kernel.raw_outputscale.data += 1e-4


def acquisition_call(model):
    """At the same points each time, since new ones may enlarge a reused buffer."""
    candidates = data(16, seed=1)[0].view(8, 2, 2).requires_grad_()
    posterior = model.eval()(candidates)
    (posterior.mean.sum() + posterior.covariance_matrix.sum()).backward()


@pytest.mark.parametrize("call", [training_step, acquisition_call])
def test_memory_is_flat_without_the_cycle_collector(call):
    model = samplet_gp(*data(60))
    call(model)
    only_arrays = [tracemalloc.DomainFilter(inclusive=False, domain=0)]

    def arrays_after(count):
        for _ in range(count):
            call(model)
        traces = tracemalloc.take_snapshot().filter_traces(only_arrays).traces
        return sum(trace.size for trace in traces)

    gc.disable()
    tracemalloc.start()
    try:
        assert arrays_after(10) + 200 > arrays_after(40)
    finally:
        tracemalloc.stop()
        gc.enable()
