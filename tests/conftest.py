"""Settings that every test shares."""

import gc
import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest
import scipy.linalg  # noqa: F401  (loads the BLAS that is limited below)
import torch
from threadpoolctl import threadpool_limits


def pytest_collection_finish():
    """Spare every later collection of garbage the walk through all that has been imported."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def serial_libraries():
    """Test problems are small, and idle BLAS and torch threads spin on a busy machine's cores."""
    torch.set_num_threads(1)
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def set_threads(monkeypatch):
    """`set_threads(n)` gives our parallel regions `n` threads, up to 4 whatever the machine has.

    Without it they follow torch, and have one.
    """
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 4)
    yield torch.set_num_threads
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def run_script(tmp_path_factory):
    """`run_script(source)` runs it in a new process and folder, and gives a `CompletedProcess`."""
    command = [sys.executable, Path(__file__).with_name("script_server.py")]
    environment = {**os.environ, "OMP_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}

    def run(source):
        script = tmp_path_factory.mktemp("script") / "script.py"
        script.write_text(source, encoding="utf-8")
        print(script, file=server.stdin, flush=True)
        code = int(server.stdout.readline())
        output = (script.with_name(name).read_text("utf-8") for name in ("stdout", "stderr"))
        return subprocess.CompletedProcess(script, code, *output)

    with subprocess.Popen(command, env=environment, **pipes) as server:
        yield run
