"""What three ranks are told when one of them differs, fails, dies or falls silent."""

import time
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, repeat
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import torch
import torch.distributed as dist
from agreement import OPTIONS, data, likelihood_of, model_for
from gpytorch.kernels import MaternKernel
from launch import on_ranks, received, started
from linear_operator.utils.warnings import PerformanceWarning
from prediction_routes import local_route, solved_route
from reference import DenseGP, assert_prediction_promise

from sampletgp_torch import Compression, SampletGP, fit
from sampletgp_torch._fit import journal, search
from sampletgp_torch._native import deadline
from sampletgp_torch._system import choice
from sampletgp_torch._system.multilevel import factor
from sampletgp_torch.distributed import RankError, distribute


def differences(rank):
    x, y = data("uniform", 200)
    with pytest.raises(ValueError, match=r"Ranks 0 and 2 differ in train_targets\. "):
        distribute(SampletGP(x, y + 1e-12 * (rank == 2)))
    with pytest.raises(ValueError, match=r"Ranks 0 and 1 differ in train_inputs\[0\], train_t"):
        distribute(SampletGP(x[rank::3], y[rank::3]))
    with pytest.raises(ValueError, match=r"differ in the kernel's values\. "):
        likelihood_of(model_for("uniform", 200, kernel=MaternKernel(1.5 if rank else 0.5)))

    model = model_for("uniform", 200)
    test = data("uniform", 20)[0] + 0.1 * rank
    with local_route(), torch.no_grad():  # each rank has the whole prepared posterior
        posterior = model.eval()(test)
        assert_prediction_promise(posterior.mean, posterior.variance, DenseGP(model).predict(test))
    with solved_route(), pytest.raises(ValueError, match="differ in the right-hand sides"):
        model(test).variance  # noqa: B018
    model.likelihood.noise = 0.1 + rank
    with pytest.raises(ValueError, match=r"differ in the noise\. "):
        likelihood_of(model)
    with pytest.raises(ValueError, match=r"differ in likelihood\.noise_covar\.raw_noise\. "):
        fit(model, progress=False)


def exceptions(rank):
    """An error on rank 1 reaches all, and they can go on; a breakdown there is repaired by all."""
    model = model_for("uniform", 400)
    expected = likelihood_of(model).item()
    original = factor._factor_sets
    for raised, told in ((KeyError, RankError), (MemoryError, MemoryError)):
        failing = patch.object(factor, "_factor_sets", side_effect=raised("mine"))
        if rank == 1:
            with failing, pytest.raises(raised, match="mine"):
                likelihood_of(model)
        else:
            with pytest.raises(told, match=f"Rank 1 failed with {raised.__name__}: .?mine"):
                likelihood_of(model)
    assert likelihood_of(model).item() == expected

    breakdowns = [np.nan] * (rank == 1)
    with patch.object(factor, "_factor_sets", lambda *a: (breakdowns or [original(*a)]).pop()):
        assert likelihood_of(model).item() == pytest.approx(expected, abs=1e-4)
    assert not breakdowns and not model.diagnostics.reused_pattern


def limits(rank):
    model = model_for("uniform", 200)
    with model.covar_module._ranks.together("a call"), ThreadPoolExecutor(1) as pool:
        assert "several threads" in str(pool.submit(likelihood_of, model).exception())
    sparse = model_for("uniform", 200, options=Compression(dense_below=0, solver="supernodal"))
    warned = pytest.warns(PerformanceWarning, match='"supernodal" is not distributed')
    with patch.object(choice, "_WORTH_SHARING", 200), warned:
        likelihood_of(sparse)

    # Only the clock of rank 0 counts, and there every evaluation takes a thousand seconds.
    with patch.object(search, "time") as clock:
        start = time.perf_counter()
        clock.perf_counter.side_effect = (start + 1e3 * tick * (not rank) for tick in range(999))
        report = fit(model, max_seconds=7500, progress=False)
    assert (report.message, report.evaluations) == ("reached max_seconds", 4)

    # That clock runs out within an evaluation, and all ranks can go on together.
    for checks in (0, 7, 20):
        ticks = chain([0.0] * checks, repeat(np.inf))
        with patch.object(deadline, "perf_counter", ticks.__next__):
            report = fit(model, max_seconds=1e6, warm_start=True, progress=False)
        assert report.message == "reached max_seconds"
        model.covar_module._ranks.require_same({"evaluations": report.evaluations})
        assert likelihood_of(model).isfinite()

    report = fit(distribute(SampletGP(*data("uniform", 50))), tolerance=0.1, progress=False)
    if rank == 0:
        assert report.converged and "standard error" not in str(report)


def out_of_step(rank):
    model = model_for("uniform", 200)
    value = likelihood_of(model)
    with pytest.raises(RankError, match=r"out of step: rank 0 is at gradient .* rank 1 at check"):
        value.backward() if rank == 0 else likelihood_of(model)
    with pytest.raises(RankError, match="out of step"):
        likelihood_of(model)


def silence(rank):
    dist.barrier()
    model = distribute(SampletGP(*data("uniform", 200)), timeout=3)
    if rank < 2:
        with pytest.raises(RankError, match=r"lost another rank .* within 3 s"):
            likelihood_of(model)
    dist.barrier()


def without_the_group(rank):
    model = model_for("uniform", 200).eval()
    test = data("clustered", 300)[0]
    with torch.no_grad():
        expected = model(test).mean
        dist.barrier()
        dist.destroy_process_group()
        assert torch.equal(model(test).mean, expected)  # prepared, so it needs no other rank
        with pytest.raises(RankError, match=r"destroyed.*model\.train\(\)"):
            model(test).variance  # noqa: B018  (the first one needs draws from the shared factor)
        torch.testing.assert_close(model.train().eval()(test).mean, expected)


def survivable(rank):
    for scenario in (differences, exceptions, limits, out_of_step, silence, without_the_group):
        scenario(rank)


def fitted(stop=None):
    """The loss after a fit with a checkpoint, and how many results were new."""
    x, y = data("uniform", 250)
    model = SampletGP(x, y, covar_module=MaternKernel(1.5), compression=OPTIONS)
    model.mean_module.requires_grad_(False)
    original = journal.Journal._append
    new = []

    def append(self, entry):
        original(self, entry)
        new.append(entry)
        if stop and len(new) == 8:
            stop()

    with patch.object(journal.Journal, "_append", append):
        report = fit(distribute(model), tolerance=1e-3, checkpoint="fit.jsonl", progress=False)
    assert report.converged
    return report.loss, len(new)


def until_killed(rank, pipe):
    def wait_for_it():
        pipe.send("fitting")
        if rank == 1:
            pipe.recv()

    with pytest.raises(RankError, match="lost another rank during fit") as caught:
        fitted(wait_for_it)
    return str(caught.value)


def main():
    loss, evaluations = fitted()
    Path("fit.jsonl").unlink()
    on_ranks(survivable, 3)

    with started(until_killed, 3) as (processes, pipes):
        received(pipes)
        processes[1].kill()
        assert all("checkpoint=" in message for message in received(pipes[::2]))
    for resumed, new in on_ranks(lambda rank: fitted(), 2):
        assert resumed == pytest.approx(loss, abs=1e-4)  # the promise, as the plans are new
        assert 0 < new < evaluations - 4  # eight were recorded
    print("all faults were told")
