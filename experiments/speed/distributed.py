"""Memory, time and traffic of a step on ranks: `python -m experiments.speed.distributed`.

The ranks are fresh processes on this machine. The problem is the rough one of `steps`. Traffic is
the loopback interface's own count, with TCP's overhead, so nothing else should be using it.
"""

import argparse
import multiprocessing
import os
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import psutil
import torch
import torch.distributed as dist
from gpytorch.kernels import MaternKernel, ScaleKernel

from sampletgp_torch import Compression, SampletGP, SampletMarginalLogLikelihood
from sampletgp_torch.distributed import distribute

from .sides import Problem

_ROUGH = Problem(nu=0.5, lengthscale=3.0, noise=0.003)
_WARM_UP_SIZE = 3000
_LOOPBACK = "lo"
_TIMEOUT = 3600.0  # seconds; ranks may share a core


class Step(NamedTuple):
    """One rank's view of a step. `traffic` is in bytes, between all ranks."""

    seconds: float
    cpu_seconds: float
    traffic: int
    value: float


class Run(NamedTuple):
    """One rank's steps, and its peak resident bytes less those it had after its imports."""

    steps: list[Step]
    memory: float


def _status(field: str) -> int:
    """Bytes, from Linux's own account; `getrusage` would inherit the parent's peak."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def _clocks() -> tuple[float, float, int]:
    dist.barrier()
    traffic = psutil.net_io_counters(pernic=True)[_LOOPBACK].bytes_sent
    now = time.perf_counter(), time.process_time(), traffic
    dist.barrier()
    return now


def _steps(problem: Problem) -> list[Step]:
    x, y = map(torch.from_numpy, problem.data())
    matern = MaternKernel(problem.nu)
    kernel = ScaleKernel(matern)
    model = SampletGP(x, y, covar_module=kernel, compression=Compression(solver="multilevel"))
    mll = SampletMarginalLogLikelihood(model.likelihood, distribute(model, timeout=_TIMEOUT))
    steps = []
    for matern.lengthscale, kernel.outputscale, model.likelihood.noise in problem.settings():
        before = _clocks()
        value = mll(model(x), y)
        value.backward()
        after = _clocks()
        spent = after[0] - before[0], after[1] - before[1], after[2] - before[2]
        steps.append(Step(*spent, value.item()))
    return steps


def _rank(problem: Problem, rank: int, size: int, threads: int, store: str) -> Run:
    imports = _status("VmRSS")
    torch.set_num_threads(threads)
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=size)
    try:
        _steps(replace(problem, size=_WARM_UP_SIZE, repeats=0))  # loads the compiled code
        return Run(_steps(problem), _status("VmHWM") - imports)
    finally:
        dist.destroy_process_group()


def measure(problem: Problem, size: int, threads: int) -> list[Run]:
    """Of each of `size` ranks."""
    os.environ.update(GLOO_SOCKET_IFNAME=_LOOPBACK, OMP_NUM_THREADS=str(threads))
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(size, context) as pool:
        store = Path(folder, "store").as_uri()
        ranks = [pool.submit(_rank, problem, rank, size, threads, store) for rank in range(size)]
        return [rank.result() for rank in ranks]


def _later(run: Run, field: str) -> float:
    """The median of the steps after the first."""
    return statistics.median(getattr(step, field) for step in run.steps[1:] or run.steps)


def _row(runs: list[Run], base: list[Run]) -> dict[str, str]:
    """Of the rank that needs the most, against the same of the first row."""
    memory, base_memory = (max(run.memory for run in each) for each in (runs, base))
    cpu, base_cpu = (max(_later(run, "cpu_seconds") for run in each) for each in (runs, base))
    first, seconds = runs[0], _later(runs[0], "seconds")
    return {
        "GB a rank beyond imports": f"{memory / 1e9:.3g}",
        "share": f"{memory / base_memory:.2f}",
        "first step, s": f"{first.steps[0].seconds:.3g}",
        "step, s": f"{seconds:.3g}",
        "speed-up": f"{_later(base[0], 'seconds') / seconds:.2f}",
        "CPU s a rank": f"{cpu:.3g}",
        "speed-up by CPU": f"{base_cpu / cpu:.2f}",
        "MB sent a step, all ranks": f"{_later(first, 'traffic') / 1e6:.1f}",
        "value's difference": f"{abs(first.steps[-1].value - base[0].steps[-1].value):.0e}",
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[600_000], help="points")
    parser.add_argument(
        "--ranks", type=int, nargs="+", default=[1, 2, 3], help="ratios are to the first"
    )
    parser.add_argument("--threads", type=int, default=1, help="of each rank")
    parser.add_argument("--repeats", type=int, default=3, help="steps after the first")
    options = parser.parse_args(arguments)
    if min(*options.sizes, *options.ranks, options.threads, options.repeats + 1) < 1:
        parser.error("sizes, ranks and threads must be 1 or more, and repeats 0 or more")
    for size in options.sizes:
        problem = replace(_ROUGH, size=size, repeats=options.repeats)
        print(f"\n## {size:,} points, {options.threads} thread(s) a rank\n", flush=True)
        base: list[Run] = []
        for ranks in options.ranks:
            runs = measure(problem, ranks, options.threads)
            row = {"ranks": str(ranks), **_row(runs, base or runs)}
            if not base:
                print("| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
                base = runs
            print("| " + " | ".join(row.values()) + " |", flush=True)


if __name__ == "__main__":
    main()
