"""Real ranks on the loopback interface, forked from a process that has done the imports."""

import multiprocessing
import os
import tempfile
import warnings
from contextlib import contextmanager
from multiprocessing.connection import wait

import torch.distributed as dist
from linear_operator.utils.warnings import NumericalWarning

SECONDS = 300  # for anything at all, compiling included


def _rank(function, rank, size, store, pipe):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    if hasattr(os, "SCHED_BATCH"):  # or gloo's poller preempts the thread whose lock it spins on
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    warnings.simplefilter("error", NumericalWarning)
    dist.init_process_group("gloo", init_method=f"file://{store}", rank=rank, world_size=size)
    pipe.send(function(rank, pipe))
    pipe.recv()  # stays alive, so that no other rank learns anything from its end


@contextmanager
def started(function, size):
    """The processes that run `function(rank, pipe)`, and their pipes, which get its result."""
    context = multiprocessing.get_context("fork")
    processes, pipes = [], []
    with tempfile.TemporaryDirectory() as folder:
        try:
            for rank in range(size):
                ours, theirs = context.Pipe()
                arguments = function, rank, size, f"{folder}/store", theirs
                processes.append(context.Process(target=_rank, args=arguments))
                processes[-1].start()
                theirs.close()
                pipes.append(ours)
            yield processes, pipes
        finally:
            for process in processes:
                process.kill()
                process.join()


def received(pipes):
    """One message from each; `EOFError` as soon as a rank has ended without."""
    messages = {}
    while waiting := [pipe for pipe in pipes if pipe not in messages]:
        ready = wait(waiting, SECONDS)
        assert ready, "The ranks hang."
        messages |= {pipe: pipe.recv() for pipe in ready}
    return [messages[pipe] for pipe in pipes]


def on_ranks(function, size):
    """What `function(rank)` returns on each."""
    with started(lambda rank, _: function(rank), size) as (_, pipes):
        return received(pipes)
