"""Run one measurement in its own process, under a time and a memory cap."""

import contextlib
import multiprocessing
import os
import resource
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from typing import Any, Literal

import psutil
from numpy.typing import NDArray

from ..errors import Unavailable

Status = Literal["ok", "timeout", "memory", "failed", "unavailable", "skipped"]

_POLL_SECONDS = 0.02
_EXIT_SECONDS = 2.0
# Children are forked from a server that has imported these and computed nothing.
_PRELOAD = ["torch._dynamo", "experiments.studies.registry"]


@dataclass
class Outcome:
    """`values` go to the results file; `arrays`, for the plots, to a file beside it."""

    values: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, NDArray] = field(default_factory=dict)
    status: Status = "ok"
    message: str = ""
    warnings: list[str] = field(default_factory=list)


def peak_memory_gb() -> float:
    """The most resident memory of this process so far, the interpreter and libraries included."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def run_isolated(task: Callable[[], Outcome], seconds: float, memory_gb: float) -> Outcome:
    """Whatever happens to the picklable `task` comes back as an outcome."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_PRELOAD)
    ours, theirs = context.Pipe()
    process = context.Process(target=_child, args=(task, theirs))
    process.start()
    theirs.close()
    try:
        return _watch(process, ours, seconds, memory_gb)
    finally:
        process.kill()
        process.join()
        ours.close()


def _watch(process: Any, pipe: Connection, seconds: float, memory_gb: float) -> Outcome:
    start, busy_before, own = time.monotonic(), _busy_seconds(), 0.0
    outcome = None
    with contextlib.suppress(psutil.NoSuchProcess):  # whatever it sent is still in the pipe
        child = psutil.Process(process.pid)
        while outcome is None and not pipe.poll(_POLL_SECONDS):
            own = sum(child.cpu_times()[:2])
            if child.memory_info().rss > memory_gb * 1e9:
                outcome = Outcome(status="memory", message=f"over {memory_gb:g} GB")
            elif time.monotonic() - start > seconds:
                outcome = Outcome(status="timeout", message=f"over {seconds:g} s")
    others = (_busy_seconds() - busy_before - own) / (time.monotonic() - start)
    outcome = outcome or _receive(process, pipe)
    outcome.values["other_load"] = round(max(others, 0.0), 2)
    return outcome


def _receive(process: Any, pipe: Connection) -> Outcome:
    try:
        outcome = pipe.recv()
        process.join(_EXIT_SECONDS)  # lets it release its semaphores
        return outcome
    except (EOFError, ConnectionError):
        process.join()
        code = process.exitcode
        cause = signal.Signals(-code).name if code < 0 else f"exit code {code}"
        return Outcome(status="failed", message=f"the process ended with {cause}")


def _busy_seconds() -> float:
    """Processor time of the whole machine; other programs' share of it spoils a timing."""
    times = psutil.cpu_times()
    return times.user + times.nice + times.system


def _child(task: Callable[[], Outcome], pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the runner decides what an interrupt ends
    threading.Thread(target=_end_with_runner, args=(pipe,), daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # compiled peers print their progress
    with warnings.catch_warnings(record=True) as caught:
        try:
            outcome = task()
        except Unavailable as error:
            outcome = Outcome(status="unavailable", message=str(error))
        except Exception as error:
            exhausted = isinstance(error, MemoryError) or "can't allocate memory" in str(error)
            outcome = Outcome(status="memory" if exhausted else "failed", message=_brief(error))
    first_of_kind = {item.category: _brief(item.message) for item in reversed(caught)}
    outcome.warnings = list(first_of_kind.values())
    pipe.send(outcome)


def _end_with_runner(pipe: Connection) -> None:
    """The runner never writes, so the pipe stirs only when the runner is gone."""
    pipe.poll(None)
    os._exit(1)


def _brief(problem: object) -> str:
    return f"{type(problem).__name__}: {' '.join(str(problem).split())[:300]}"
