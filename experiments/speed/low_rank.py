"""What a weekly period and six covariates cost beside a Matérn trend.

`python -m experiments.speed.low_rank` times a training step with the trend alone and with all the
terms. It then fits all the terms, predicts held-out points, and prints the peak memory. Last, it
times a step of a field in two inputs, with and without ten covariates.
"""

import argparse
import math
import resource
import time

import torch
from gpytorch.kernels import Kernel, LinearKernel, MaternKernel, PeriodicKernel, ScaleKernel
from torch import Tensor

from sampletgp_torch import Compression, SampletGP, SampletMarginalLogLikelihood, fit

_COVARIATES = 6
_FIELD_COVARIATES = 10
_DAYS = 3650.0
_WEEK = 7.0
_NOISE = 0.2  # standard deviation
_TEST_POINTS = 5000
_STEPS = 3


def _series(size: int) -> tuple[Tensor, Tensor]:
    """`(N, 7)` days and covariates, and `(N,)` noisy values."""
    day = _DAYS * torch.rand(size, dtype=torch.float64)
    covariates = torch.randn(size, _COVARIATES, dtype=torch.float64)
    trend = torch.sin(day / 200) + 0.5 * torch.sin(day / 23) + 0.2 * torch.sin(day / 5)
    weekly = torch.sin(2 * math.pi * day / _WEEK).exp()
    effects = covariates @ torch.linspace(-1, 1, _COVARIATES, dtype=torch.float64)
    x = torch.cat([day[:, None], covariates], dim=1)
    return x, trend + weekly + effects + _NOISE * torch.randn(size)


def _trend() -> Kernel:
    return ScaleKernel(MaternKernel(nu=1.5, active_dims=[0]).initialize(lengthscale=50.0))


def _all_terms() -> Kernel:
    weekly = PeriodicKernel(active_dims=[0]).double().initialize(period_length=_WEEK)
    weekly.raw_period_length.requires_grad_(False)
    linear = LinearKernel(ard_num_dims=_COVARIATES, active_dims=range(1, 1 + _COVARIATES))
    return _trend() + ScaleKernel(weekly) + linear


def _step_seconds(x: Tensor, y: Tensor, kernel: Kernel, compression: Compression) -> float:
    """The fastest of some steps; the first also plans the factor. The noise is the true one."""
    model = SampletGP(x, y, covar_module=kernel, compression=compression)
    model.likelihood.noise = _NOISE**2
    mll = SampletMarginalLogLikelihood(model.likelihood, model)
    seconds = []
    for _ in range(1 + _STEPS):
        start = time.perf_counter()
        mll(model(x), y).backward()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def _time_field(size: int, compression: Compression) -> None:
    place = torch.rand(size, 2, dtype=torch.float64)
    covariates = torch.randn(size, _FIELD_COVARIATES, dtype=torch.float64)
    x = torch.cat([place, covariates], dim=1)
    y = torch.sin(12 * place).sum(-1) + _NOISE * torch.randn(size)

    def field() -> Kernel:
        return ScaleKernel(MaternKernel(nu=0.5, active_dims=[0, 1]).initialize(lengthscale=0.5))

    linear = LinearKernel(ard_num_dims=_FIELD_COVARIATES, active_dims=range(2, x.size(1)))
    print(f"step, field alone: {_step_seconds(x, y, field(), compression):.2f} s")
    seconds = _step_seconds(x, y + covariates.sum(-1), field() + linear, compression)
    print(f"step, field and covariates: {seconds:.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=80_000)
    parser.add_argument("--solver", default="auto")
    arguments = parser.parse_args()
    compression = Compression(solver=arguments.solver)
    torch.manual_seed(0)
    x, y = _series(arguments.size)
    test_x, test_y = _series(_TEST_POINTS)

    # Alone, the trend gets targets that it explains, since others would need a tighter factor.
    plain = torch.sin(x[:, 0] / 23) + _NOISE * torch.randn(len(x))
    print(f"step, trend alone: {_step_seconds(x, plain, _trend(), compression):.2f} s")
    print(f"step, all terms: {_step_seconds(x, y, _all_terms(), compression):.2f} s")

    model = SampletGP(x, y, covar_module=_all_terms(), compression=compression)
    start = time.perf_counter()
    report = fit(model, progress=False)
    print(f"fit: {time.perf_counter() - start:.1f} s, converged: {report.converged}")

    start = time.perf_counter()
    with torch.no_grad():
        prediction = model.likelihood(model.eval()(test_x))
        errors = test_y - prediction.mean
        coverage = (errors.abs() < 1.96 * prediction.stddev).double().mean()
    print(f"prediction at {_TEST_POINTS:,} points: {time.perf_counter() - start:.1f} s")
    print(f"RMSE {errors.square().mean().sqrt():.4f} (noise {_NOISE}), coverage {coverage:.3f}")
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9:.2f} GB")
    _time_field(arguments.size, compression)


if __name__ == "__main__":
    main()
