"""What many test points cost jointly: products, averages, samples and added observations.

`python -m experiments.speed.joint [CASE ...]` prints each call's time on the clock and on the CPU,
and the process's peak memory so far. The cases are `added`, `space_time` and `grid`.
"""

import argparse
import resource
import time
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel
from torch import Tensor

from sampletgp_torch import SampletGP, aggregate

_NOISE = 0.05


@contextmanager
def _timed(label: str) -> Iterator[None]:
    clock, cpu = time.perf_counter(), time.process_time()
    yield
    clock, cpu = time.perf_counter() - clock, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"  {label:<52}{clock:7.2f} s {cpu:7.2f} s CPU {peak:5.1f} GB", flush=True)


def _data(size: int, inputs: int) -> tuple[Tensor, Tensor]:
    x = torch.rand(size, inputs, dtype=torch.float64)
    return x, torch.sin(8 * x).sum(-1) + _NOISE**0.5 * torch.randn(size)


def _matern(nu: float, lengthscale: float, *columns: int) -> Kernel:
    return MaternKernel(nu=nu, active_dims=columns).initialize(lengthscale=lengthscale)


def _model(size: int, inputs: int, kernel: Kernel) -> SampletGP:
    """With its posterior prepared. A small one goes first, to load the compiled loops."""
    for count in (3000, size):
        x, y = _data(count, inputs)
        model = SampletGP(x, y, covar_module=ScaleKernel(kernel)).eval()
        model.likelihood.noise = _NOISE
        with _timed(f"factor and first variances, N = {count:,}"):
            model(_data(10, inputs)[0]).variance  # noqa: B018
    return model


def _added() -> None:
    model, test = _model(50_000, 2, _matern(1.5, 0.2, 0, 1)), _data(1000, 2)[0]
    for count in (3, 25, 500):
        with _timed(f"add {count} points"):
            fantasy = model.get_fantasy_model(*_data(count, 2))
        for rows in (slice(10), slice(10, 20), slice(1000)):
            with _timed(f"  variances at {len(test[rows]):,}"):
                fantasy(test[rows]).variance  # noqa: B018
    with _timed("add 10 more, and variances at 10"):
        fantasy.get_fantasy_model(*_data(10, 2))(test[:10]).variance  # noqa: B018


def _space_time() -> None:
    model = _model(32_000, 3, _matern(1.5, 0.3, 0, 1, 2))
    for count in (20, 200, 3000):
        with _timed(f"20 samples at {count:,} points"):
            model(_data(count, 3)[0]).sample(torch.Size([20]))
    for count in (100, 12_400):
        with _timed(f"covariance @ weights at {count:,} points"):
            test, weights = _data(count, 3)
            model(test).lazy_covariance_matrix @ weights.abs()


def _grid() -> None:
    side = torch.linspace(0, 1, 1000, dtype=torch.float64)
    grid = torch.cartesian_prod(side, side)
    regions = (3.999 * grid).long() @ torch.tensor([4, 1])
    product = _matern(1.5, 0.2, 0) * _matern(1.5, 0.5, 1)
    for size, kernel in ((20_000, product), (100_000, _matern(1.5, 0.2, 0, 1))):
        print(f" {type(kernel).__name__}")
        model = _model(size, 2, kernel)
        with _timed("means at a million cells"):
            posterior = model(grid)
        with _timed("8 samples there"):
            posterior.sample(torch.Size([8]))
        with _timed("their averages over 16 regions"):
            aggregate(model, grid, groups=regions)


_CASES = {"added": _added, "space_time": _space_time, "grid": _grid}


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", default=list(_CASES))
    cases = parser.parse_args().cases
    if unknown := set(cases) - set(_CASES):
        parser.error(f"there is no case {', '.join(sorted(unknown))}")
    for name in cases:
        print(name)
        torch.manual_seed(0)
        _CASES[name]()


if __name__ == "__main__":
    main()
