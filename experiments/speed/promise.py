"""Check the accuracy promise beyond the reach of dense Cholesky, against sparse Cholesky.

`python -m experiments.speed.promise` fits 2-D Rastrigin and compares at the optimum, where the
gradient's absolute bound is the one that holds. The reference has a ten times tighter tolerance,
and predicts by exact kernel rows and a solve for each point. The exit status is 1 on a miss.
"""

import argparse
import sys
from typing import NamedTuple

import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from torch import Tensor

from sampletgp_torch import Compression, SampletGP, SampletMarginalLogLikelihood, aggregate, fit

from ..data.synthetic import RASTRIGIN_RADIUS, rastrigin_data

_TIGHT = Compression(tolerance=1e-4, solver="supernodal")
_KERNELS = {"Matérn 5/2": lambda: MaternKernel(nu=2.5), "RBF": RBFKernel}
_BOUNDS = {
    "likelihood": 1e-4,
    "its gradient": 1e-4,
    "mean, sd": 0.1,
    "variance": 0.02,
    "after more data": 0.02,
    "covariance": 0.02,
    "of averages": 0.02,
    "mean's gradient": 0.05,
    "variance's gradient": 0.05,
}
_BATCH, _BATCHES, _GROUPS, _ADDED = 4, 64, 8, 16


class _Answers(NamedTuple):
    """The likelihood per point and its gradient, and the posterior at the test points.

    Attributes:
        updated: The variances after observing the last few points.
        blocks: `(B, 4, 4)` covariances of the first points, in batches.
        averages: The covariance of the means over runs of those.
        slopes: Of their means and of their variances.
    """

    value: Tensor
    gradient: Tensor
    mean: Tensor
    variance: Tensor
    updated: Tensor
    blocks: Tensor
    averages: Tensor
    slopes: list[Tensor]


def _test_points(train: Tensor, scattered: Tensor) -> Tensor:
    """Batches from tight to wide, training points, points outside the data, and scattered ones."""
    spreads = torch.logspace(-2.5, 0, _BATCHES, dtype=torch.float64)[:, None, None]
    steps = torch.randn(_BATCHES, _BATCH, 2, dtype=torch.float64)
    batches = scattered[:_BATCHES, None] + spreads * steps
    border = scattered[:100] / scattered[:100].abs().amax(1, keepdim=True) * RASTRIGIN_RADIUS
    outside = border * (1 + torch.logspace(-3, 0, 100, dtype=torch.float64)[:, None])
    return torch.cat([batches.flatten(0, 1), train[:200], outside, scattered[_BATCHES:]])


def _step(model: SampletGP) -> tuple[Tensor, Tensor]:
    mll = SampletMarginalLogLikelihood(model.likelihood, model.train())
    value = mll(model(*model.train_inputs), model.train_targets)
    gradient = torch.autograd.grad(value, [*model.parameters()])
    return value.detach(), torch.cat([part.flatten() for part in gradient])


def _slopes(points: Tensor, *values: Tensor) -> list[Tensor]:
    return [torch.autograd.grad(each.sum(), points, retain_graph=True)[0] for each in values]


def _averaging() -> Tensor:
    """`(groups, n)` weights on the batches' points."""
    size = _BATCH * _BATCHES // _GROUPS
    return torch.eye(_GROUPS, dtype=torch.float64).repeat_interleave(size, 1) / size


def _answers(model: SampletGP, test: Tensor) -> _Answers:
    step, first = _step(model), test[: _BATCH * _BATCHES]
    points = first.clone().requires_grad_()
    posterior = model.eval()(points)
    slopes = _slopes(points, posterior.mean, posterior.variance)
    with torch.no_grad():
        posterior = model(test)
        fantasy = model.get_fantasy_model(test[-_ADDED:], posterior.mean[-_ADDED:])
        blocks = model(first.view(_BATCHES, _BATCH, 2)).covariance_matrix
        averages = aggregate(model, first, groups=_averaging().argmax(0)).covariance_matrix
        marginals = posterior.mean, posterior.variance, fantasy(test).variance
    return _Answers(*step, *marginals, blocks, averages, slopes)


def _reference(model: SampletGP, test: Tensor) -> _Answers:
    step, count, weights = _step(model), _BATCH * _BATCHES, _averaging()
    strategy = model.eval().samplet_strategy()
    exact = strategy.posterior.covariance.training_sets[0].exact
    mean = exact.kernel_sum(strategy.mean_cache[:, None])
    points = test[:count].clone().requires_grad_()
    slopes = _slopes(points, mean(points), exact.variance(points))
    with torch.no_grad():
        variance, joint = exact.variance(test), exact.covariance(test[None, :count])[0]
        across = exact.covariance(test[None], test[None, -_ADDED:])[0]
        among = across[-_ADDED:] + model.likelihood.noise * torch.eye(_ADDED)
        updated = variance - (torch.linalg.solve(among, across.T).T * across).sum(1)
        blocks = joint.view(_BATCHES, _BATCH, _BATCHES, _BATCH).diagonal(0, 0, 2).movedim(2, 0)
        marginals = model.mean_module(test) + mean(test)[:, 0], variance, updated
    return _Answers(*step, *marginals, blocks, weights @ joint @ weights.T, slopes)


def _covariance_error(found: Tensor, exact: Tensor) -> Tensor:
    deviations = exact.diagonal(0, -2, -1).sqrt()
    return ((found - exact) / deviations[..., None] / deviations[..., None, :]).abs().max()


def _errors(found: _Answers, exact: _Answers) -> list[Tensor]:
    """In the order of the bounds."""
    return [
        (found.value - exact.value).abs(),
        (found.gradient - exact.gradient).norm(),
        ((found.mean - exact.mean) / exact.variance.sqrt()).abs().max(),
        (found.variance / exact.variance - 1).abs().max(),
        (found.updated / exact.updated - 1).abs().max(),
        _covariance_error(found.blocks, exact.blocks),
        _covariance_error(found.averages, exact.averages),
        *((a - b).norm() / b.norm() for a, b in zip(found.slopes, exact.slopes, strict=True)),
    ]


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=100_000, help="N (%(default)s)")
    data = rastrigin_data(parser.parse_args(arguments).size, dimension=2)
    x, y = torch.from_numpy(data.train_x), torch.from_numpy(data.train_y)
    torch.manual_seed(0)
    test, misses = _test_points(x, torch.from_numpy(data.test_x)), []
    print(f"| kernel | solver | {' | '.join(_BOUNDS)} |\n" + "|---" * (2 + len(_BOUNDS)) + "|")
    for name, kernel in _KERNELS.items():
        model = SampletGP(x, (y - y.mean()) / y.std(), covar_module=ScaleKernel(kernel()))
        fit(model, progress=False, tolerance=2e-5)
        model.covar_module.compression = _TIGHT
        exact = _reference(model, test)
        bounds = _BOUNDS | {"its gradient": max(1e-4, 0.01 * float(exact.gradient.norm()))}
        for solver in ("supernodal", "multilevel"):
            model.covar_module.compression = Compression(solver=solver)
            errors = dict(zip(bounds, _errors(_answers(model, test), exact), strict=True))
            cells = " | ".join(f"{error:.1e}" for error in errors.values())
            print(f"| {name} | {solver} | {cells} |", flush=True)
            misses += [f"{name}, {solver}: {k}" for k in bounds if not errors[k] <= bounds[k]]
    print(f"| promised | | {' | '.join(f'{bound:.1e}' for bound in _BOUNDS.values())} |")
    print("\n".join(["\nMissed:", *misses]) if misses else "\nThe promise holds.")
    return int(bool(misses))


if __name__ == "__main__":
    sys.exit(main())
