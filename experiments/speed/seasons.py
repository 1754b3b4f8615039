"""What a decaying season costs, as a factor of a kernel of time or of space and time.

`python -m experiments.speed.seasons` times the first and a later training step of each case, with
the periodic factor and without. The targets are drawn from each model. The last case is the one
before it, with the phase's cosine and sine as inputs.
"""

import argparse
import math
import time
import warnings
from collections.abc import Iterator

import torch
from gpytorch.kernels import Kernel, MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from sampletgp_torch import SampletGP, SampletKernel, SampletMarginalLogLikelihood

_NOISE = 0.2  # standard deviation
_YEAR, _DAYS, _DAY, _WEEK, _HOURS = 365.25, 1096, 24.0, 168.0, 720


def _stations(size: int, times: int) -> Tensor:
    """About `(size, 3)` places in the unit square, each at all of so many regular times."""
    count = max(size // times, 1)
    places = torch.rand(count, 2, dtype=torch.float64).repeat_interleave(times, 0)
    return torch.cat([places, torch.arange(times).double().repeat(count)[:, None]], dim=1)


def _matern(lengthscale: float, *columns: int) -> Kernel:
    return MaternKernel(1.5, active_dims=columns).initialize(lengthscale=lengthscale)


def _season(period: float, column: int) -> Kernel:
    kernel = PeriodicKernel(active_dims=[column]).double()
    return kernel.initialize(period_length=period, lengthscale=1.0)


def _cases(size: int) -> Iterator[tuple[str, Tensor, Kernel, Kernel]]:
    """A name, the inputs, the periodic factor and the others."""
    years = RBFKernel(active_dims=[2]).initialize(lengthscale=4 * _YEAR)
    yield "daily-stations", _stations(size, _DAYS), _season(_YEAR, 2), _matern(0.3, 0, 1) * years
    rest = _matern(0.3, 0, 1) * _matern(_WEEK, 2)
    yield "hourly-stations", _stations(size, _HOURS), _season(_DAY, 2), rest
    hours = torch.arange(size, dtype=torch.float64)[:, None]
    yield "hourly-series", hours, _season(_DAY, 0), _matern(_WEEK, 0)
    phase = hours * (math.tau / _DAY)
    circle = RBFKernel(active_dims=[1, 2]).initialize(lengthscale=1.0)
    yield (
        "hourly-circle",
        torch.cat([hours, phase.cos(), phase.sin()], 1),
        circle,
        _matern(_WEEK, 0),
    )


def _steps(x: Tensor, kernel: Kernel) -> str:
    kernel = ScaleKernel(kernel).double().initialize(outputscale=1.0)
    with torch.no_grad():
        y = SampletKernel(kernel)(x).evaluate_kernel().zero_mean_mvn_samples(1)[0]
    y += _NOISE * torch.randn_like(y)
    model = SampletGP(x, y, covar_module=kernel)
    model.likelihood.noise = _NOISE**2
    mll, seconds = SampletMarginalLogLikelihood(model.likelihood, model), []
    with warnings.catch_warnings(record=True, action="always", category=PerformanceWarning) as told:
        for _ in range(2):
            start = time.perf_counter()
            mll(model(x), y).backward()
            seconds.append(time.perf_counter() - start)
    assert model.diagnostics
    note = ", announced" if any(each.category is PerformanceWarning for each in told) else ""
    return f"{seconds[0]:.2f} s, then {seconds[1]:.2f} s ({model.diagnostics.solver}{note})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=20_000)
    parser.add_argument("--cases", nargs="*", help="the names of some; all by default")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    for name, x, season, rest in _cases(arguments.size):
        if not arguments.cases or name in arguments.cases:
            print(f"{name}, {len(x):,} rows, without the season: {_steps(x, rest)}", flush=True)
            print(f"{name}, {len(x):,} rows, with it: {_steps(x, season * rest)}", flush=True)


if __name__ == "__main__":
    main()
