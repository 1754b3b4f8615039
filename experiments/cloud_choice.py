"""Choose a model of the MODIS cloud mask on the training pixels alone, then test it once.

`python -m experiments.cloud_choice --data-dir DIR` fits each candidate to 6,000 random pixels, and
cross-validates on those at its estimates. With labels this clean, Laplace's mode lies much nearer
to zero than the posterior's mean, so a factor on the latent mean is chosen too. The lowest Brier
score wins, and only the winner sees the other pixels. With `--block`, the sample avoids the central
block, the folds are made of such blocks, and the winner predicts it from all pixels outside.
"""

import argparse
import copy
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel
from gpytorch.likelihoods import BernoulliLikelihood, Likelihood
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from sampletgp_torch import SampletLaplaceGP, fit
from sampletgp_torch.kernels import RotatedKernel
from sampletgp_torch.likelihoods import LogitLikelihood

from .errors import InputError
from .speed.laplace import BLOCK, CASES, area_under_curve

_FOLDS = 5
_STRETCHES = (0.75, 1.0, 1.25, 1.5, 1.75, 2.0, 2.5, 3.0)


def _rotated(nu: float) -> Kernel:
    return ScaleKernel(RotatedKernel(MaternKernel(nu=nu, ard_num_dims=2)))


_CANDIDATES: dict[str, Callable[[], tuple[Kernel, Likelihood]]] = {
    "Matérn 1/2, logit": lambda: (ScaleKernel(MaternKernel(nu=0.5)), LogitLikelihood()),
    "rotated 1/2, logit": lambda: (_rotated(0.5), LogitLikelihood()),
    "rotated 1/2, probit": lambda: (_rotated(0.5), BernoulliLikelihood()),
    "rotated 3/2 + rotated 1/2, logit": lambda: (_rotated(1.5) + _rotated(0.5), LogitLikelihood()),
}


class _Assessed(NamedTuple):
    brier: float
    name: str
    stretch: float
    model: SampletLaplaceGP


@torch.no_grad()
def _latent(model: SampletLaplaceGP, x: Tensor) -> Tensor:
    """`(2, n)` means and variances."""
    posterior = model(x)
    return torch.stack([posterior.mean, posterior.variance])


def _probabilities(model: SampletLaplaceGP, latent: Tensor, stretch: float) -> Tensor:
    mean, variance = latent
    return model.likelihood(MultivariateNormal(stretch * mean, DiagLinearOperator(variance))).probs


def _brier(probabilities: Tensor, labels: Tensor) -> float:
    return float((probabilities - labels).square().mean())


def _assess(name: str, x: Tensor, y: Tensor, folds: Tensor) -> _Assessed:
    """Fit, cross-validate and print a row."""
    kernel, likelihood = _CANDIDATES[name]()
    model = SampletLaplaceGP(x, y, likelihood, covar_module=kernel)
    report = fit(model, progress=False)
    latent = x.new_empty(2, len(y))
    for fold in range(_FOLDS):
        is_held_out = folds == fold
        twin = copy.deepcopy(model)
        twin.set_train_data(x[~is_held_out], y[~is_held_out], strict=False)
        latent[:, is_held_out] = _latent(twin, x[is_held_out])
    scores = [_brier(_probabilities(model, latent, stretch), y) for stretch in _STRETCHES]
    best = int(np.argmin(scores))
    plain = scores[_STRETCHES.index(1.0)]
    figures = f"{report.loss:.4f} | {plain:.4f} | {scores[best]:.4f} | {_STRETCHES[best]}"
    print(f"| {name} | {figures} | {report.message}, {report.seconds:.0f} s |", flush=True)
    return _Assessed(scores[best], name, _STRETCHES[best], model)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, required=True, help="holds MODIS_cloud_df.rda")
    parser.add_argument("--block", action="store_true", help="test on the central block")
    options = parser.parse_args()
    case = CASES["clouds-block" if options.block else "clouds"]
    try:
        data = replace(case, data_dir=options.data_dir).data()
    except InputError as error:
        parser.error(str(error))
    x, y, test_x, test_y = map(torch.from_numpy, data)
    sample = slice(CASES["clouds"].size)  # the pixels are in random order
    column, row = (x[sample] // BLOCK).long().T
    # Blocks of one fold do not touch.
    folds = (column + 2 * row if options.block else torch.arange(len(row))) % _FOLDS
    print("| candidate | loss | Brier | with the best factor | factor | fit |\n" + "|---" * 6 + "|")
    _, name, stretch, model = min(_assess(n, x[sample], y[sample], folds) for n in _CANDIDATES)
    model.set_train_data(x, y, strict=False)

    print("\n| on the test pixels | factor | Brier | AUC |\n" + "|---" * 4 + "|")
    latent = _latent(model, test_x)
    for factor in sorted({1.0, stretch}):
        found = _probabilities(model, latent, factor)
        area = area_under_curve(data.test_y, found.numpy())
        print(f"| {name} | {factor} | {_brier(found, test_y):.4f} | {area:.4f} |")


if __name__ == "__main__":
    main()
