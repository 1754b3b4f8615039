"""`max_seconds` holds within an evaluation. The clock here counts how often it is read."""

import itertools
import math
import threading
from unittest.mock import patch

import pytest
from gp.helpers import assert_compressed, data, log_likelihood

from sampletgp_torch import Compression, SampletGP, fit
from sampletgp_torch._fit.objective import Objective
from sampletgp_torch._native import deadline
from sampletgp_torch._native.deadline import OutOfTime, until
from sampletgp_torch._native.threads import parallel_map


@pytest.mark.parametrize("parallel", [False, True])
def test_no_task_starts_after_the_deadline(parallel):
    done = []
    clock = patch.object(deadline, "perf_counter", itertools.count(1).__next__)
    with clock, until(5), pytest.raises(OutOfTime):
        parallel_map(done.append, range(100), parallel=parallel)
    assert len(done) == 5
    assert parallel_map(abs, [-1, -2]) == [1, 2]


def test_a_long_task_is_called_off():
    started, called_off = threading.Event(), threading.Event()

    def task(_):
        started.set()
        called_off.wait(60)

    clock = patch.object(deadline, "perf_counter", lambda: 2 * started.is_set())
    with clock, until(1), pytest.raises(OutOfTime):
        parallel_map(task, [0], call_off=called_off.set)
    assert called_off.is_set()


@pytest.mark.parametrize("solver", ["supernodal", "multilevel"])
@pytest.mark.parametrize("checks", [0, 5])
def test_fit_stops_within_an_evaluation_with_the_best_parameters(solver, checks):
    losses, evaluate, left = [], Objective.__call__, itertools.count(checks, -1)

    def record(objective):
        loss = evaluate(objective)
        losses.append(loss.item())
        return loss

    def clock():
        return math.inf if calls.call_count == 3 and next(left) <= 0 else 0.0

    model = SampletGP(*data(400), compression=Compression(dense_below=0, solver=solver))
    with (
        patch.object(Objective, "__call__", autospec=True, side_effect=record) as calls,
        patch.object(deadline, "perf_counter", clock),
    ):
        report = fit(model, max_seconds=1e6, warm_start=True, progress=False)
    assert (report.message, report.evaluations, calls.call_count) == ("reached max_seconds", 2, 3)
    assert report.loss == min(losses[:2])
    assert -log_likelihood(model).item() == pytest.approx(report.loss, abs=1e-4)
    assert_compressed(model)
    assert model.diagnostics.solver == solver
