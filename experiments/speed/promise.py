"""Check the accuracy promise beyond the reach of dense Cholesky, against sparse Cholesky.

`python -m experiments.speed.promise` fits 2-D Rastrigin and compares at the optimum, where the
gradient's absolute bound is the one that holds. The reference has a ten times tighter tolerance.
"""

import argparse

import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

from sampletgp_torch import Compression, SampletGP, SampletMarginalLogLikelihood, fit

from ..data.synthetic import rastrigin_data

_TIGHT = Compression(tolerance=1e-4, solver="supernodal")
_KERNELS = {"Matérn 5/2": lambda: MaternKernel(nu=2.5), "RBF": RBFKernel}


def _quantities(model: SampletGP, test: torch.Tensor) -> list[torch.Tensor]:
    """Log likelihood per point, its gradient, and the posterior means and variances."""
    model.train()
    mll = SampletMarginalLogLikelihood(model.likelihood, model)
    value = mll(model(*model.train_inputs), model.train_targets)
    gradient = torch.cat([g.flatten() for g in torch.autograd.grad(value, [*model.parameters()])])
    with torch.no_grad():
        posterior = model.eval()(test)
        return [value.detach(), gradient, posterior.mean, posterior.variance]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=100_000, help="N (%(default)s)")
    data = rastrigin_data(parser.parse_args().size, dimension=2)
    x, y = torch.from_numpy(data.train_x), torch.from_numpy(data.train_y)
    test = torch.cat([torch.from_numpy(data.test_x), x[:200]])
    print(
        "| kernel | solver | value | gradient | its norm | mean, sd | variance |\n"
        + "|---" * 7
        + "|"
    )
    for name, kernel in _KERNELS.items():
        model = SampletGP(x, (y - y.mean()) / y.std(), covar_module=ScaleKernel(kernel()))
        fit(model, progress=False, tolerance=2e-5)
        model.covar_module.compression = _TIGHT
        value, gradient, mean, variance = _quantities(model, test)
        for solver in ("supernodal", "multilevel"):
            model.covar_module.compression = Compression(solver=solver)
            found = _quantities(model, test)
            errors = (
                (found[0] - value).abs(),
                (found[1] - gradient).norm(),
                gradient.norm(),
                ((found[2] - mean) / variance.sqrt()).abs().max(),
                (found[3] / variance - 1).abs().max(),
            )
            cells = " | ".join(f"{error:.1e}" for error in errors)
            print(f"| {name} | {solver} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
