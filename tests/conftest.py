"""Settings that every test shares."""

import numba
import pytest
import scipy.linalg  # noqa: F401  (loads the BLAS that is limited below)
import torch
from threadpoolctl import threadpool_limits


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
