"""What several outputs, a lasting term and groups cost, against one kernel on as many rows.

`python -m experiments.speed.structure [CASE ...]` prints, for each model of a case, the times of a
first and a later training step, of the first variance, and of 1,000 further ones. The later step is
also given as a multiple of the case's first model. `stations` needs `--data-dir`.
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from gpytorch.kernels import IndexKernel, Kernel, MaternKernel, ScaleKernel
from linear_operator.utils.warnings import PerformanceWarning
from torch import Tensor

from sampletgp_torch import SampletGP, SampletKernel, SampletMarginalLogLikelihood

from ..data.dataset import locate

_NOISE, _CORRELATION, _KEPT = 0.01, 0.8, 0.9
_TEST_POINTS = 1000

Models = Iterator[tuple[str, Tensor, Tensor, Kernel]]


def _matern(lengthscales: list[float], nu: float = 1.5, outputscale: float = 1.0) -> Kernel:
    """On the first columns."""
    count = len(lengthscales)
    kernel = ScaleKernel(MaternKernel(nu, ard_num_dims=count, active_dims=range(count))).double()
    kernel.base_kernel.lengthscale = torch.tensor(lengthscales)
    return kernel.initialize(outputscale=outputscale)


def _table(count: int, column: int, correlation: float) -> Kernel:
    kernel = IndexKernel(count, rank=int(correlation > 0), active_dims=[column]).double()
    kernel.covar_factor.data.fill_(correlation**0.5)
    return kernel.initialize(var=torch.full((count,), 1 - correlation))


def _drawn(name: str, x: Tensor, kernel: Kernel) -> tuple[str, Tensor, Tensor, Kernel]:
    with torch.no_grad():
        y = SampletKernel(kernel)(x).evaluate_kernel().zero_mean_mvn_samples(1)[0]
    return name, x, y + _NOISE**0.5 * torch.randn_like(y), kernel


def _outputs(dimension: int, count: int, options: argparse.Namespace) -> Models:
    size, space = options.size, partial(_matern, [0.1 if dimension == 2 else 0.3] * dimension)
    points = torch.rand(size, dimension, dtype=torch.float64)
    yield _drawn("one output", points, space())
    rows = {"shared points": torch.arange(size // count * count)}
    if count == 3:
        rows["a tenth missing"] = torch.randperm(int(size / _KEPT))[:size]
        rows["each on its own points"] = count * torch.arange(size) + torch.arange(size) % count
    for layout, own in rows.items():
        x = torch.cat([points[own // count], own[:, None] % count], dim=1)
        yield _drawn(
            f"{count} outputs, {layout}", x, space() * _table(count, dimension, _CORRELATION)
        )


def _groups(options: argparse.Namespace) -> Models:
    points = torch.rand(options.size, 2, dtype=torch.float64)
    _, _, y, space = _drawn("", points, _matern([0.1, 0.1]))
    yield "no groups", points, y, space
    for count in (300, 1000, 3000):
        groups = torch.randint(count, (options.size,))
        x, effects = torch.cat([points, groups[:, None]], dim=1), torch.randn(count).double()
        yield f"{count} groups, at random", x, y + effects[groups], space + _table(count, 2, 0.0)
    sites = torch.rand(3000, 2, dtype=torch.float64)
    x = torch.cat([points, torch.cdist(points, sites).argmin(dim=1, keepdim=True)], dim=1)
    yield "3000 groups, by place", x, y + effects[x[:, 2].long()], space + _table(3000, 2, 0.0)


def _stations(options: argparse.Namespace) -> Models:
    """The first year of daily maximum temperatures, at about the fitted hyperparameters."""
    path = locate("noaa_daily_1990_1993.csv.gz", options.data_dir, "the R package STRbook")
    table = np.genfromtxt(path, delimiter=",", names=True)
    table = table[(table["day"] < table["day"].min() + 365) & ~np.isnan(table["Tmax"])]
    x = torch.tensor(
        np.column_stack([table["lon"], table["lat"], table["day"] - table["day"].min()])
    )
    y = torch.tensor((table["Tmax"] - table["Tmax"].mean()) / table["Tmax"].std())
    weather = _matern([12.0, 9.0, 2.5], outputscale=0.6)
    yield "space-time", x, y, weather
    yield "and a lasting term", x, y, weather + _matern([5.0, 5.0], 0.5, 0.05)


_CASES: dict[str, Callable[[argparse.Namespace], Models]] = {
    "outputs": partial(_outputs, 2, 3),
    "outputs-3d": partial(_outputs, 3, 3),
    "ten-outputs": partial(_outputs, 2, 10),
    "groups": _groups,
    "stations": _stations,
}


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _variance(model: SampletGP, test: Tensor) -> Tensor:
    return model.eval()(test).variance


def _measure(x: Tensor, y: Tensor, kernel: Kernel, steps: int, predicts: bool) -> list[float]:
    model = SampletGP(x, y, covar_module=kernel)
    model.likelihood.noise = _NOISE
    mll = SampletMarginalLogLikelihood(model.likelihood, model)
    first, *later = (_seconds(lambda: mll(model(x), y).backward()) for _ in range(1 + steps))
    if not predicts:
        return [first, statistics.median(later)]
    test = x[torch.randperm(len(x))[: 1 + _TEST_POINTS]]
    test[:, :2] += 0.01 * x[:, :2].std() * torch.randn(len(test), 2)
    with torch.no_grad():
        queries = [_seconds(partial(_variance, model, own)) for own in (test[:1], test[1:])]
    return [first, statistics.median(later), *queries]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(_CASES), help=f"of {', '.join(_CASES)}")
    parser.add_argument("--size", type=int, default=60_000)
    parser.add_argument("--steps", type=int, default=3, help="later ones, of which the median")
    parser.add_argument("--no-prediction", action="store_true")
    parser.add_argument("--data-dir", type=Path, default=Path())
    options = parser.parse_args()
    if unknown := set(options.cases) - set(_CASES):
        parser.error(f"there is no case {', '.join(sorted(unknown))}")
    for case in options.cases:
        torch.manual_seed(0)
        plain = 0.0
        for name, x, y, kernel in _CASES[case](options):
            with warnings.catch_warnings(record=True, action="always") as told:
                seconds = _measure(x, y, kernel, options.steps, not options.no_prediction)
            plain = plain or seconds[1]
            note = (
                ", announced" if any(each.category is PerformanceWarning for each in told) else ""
            )
            times = ", ".join(f"{each:.2f}" for each in seconds)
            print(
                f"{case}, {name}, {len(x):,} rows: {times} s; {seconds[1] / plain:.1f} times{note}",
                flush=True,
            )


if __name__ == "__main__":
    main()
