"""Spoil some real elevations, and fit with and without Student-t noise.

Run it as `python -m experiments.outliers`. The held-out elevations are never spoiled.
"""

import argparse
import time
from collections.abc import Sequence

import numpy as np
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.likelihoods import StudentTLikelihood

from sampletgp_torch import SampletGP, SampletLaplaceGP, fit

from .demo import load_terrain

_HELD_OUT = 5000
_SIZES = (3.0, 10.0)  # of an outlier's error, in standard deviations of the terrain


def main(arguments: Sequence[str] | None = None) -> None:
    x, elevation = load_terrain()
    y = elevation.ravel()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=20_000, help="training elevations")
    parser.add_argument("--share", type=float, default=0.02, help="of them that are spoiled")
    options = parser.parse_args(arguments)
    if not (10 <= options.points <= len(y) - _HELD_OUT and 0 <= options.share < 0.5):
        parser.error(f"--points must be from 10 to {len(y) - _HELD_OUT}, and --share below 0.5")
    generator = np.random.default_rng(0)
    order = generator.permutation(len(y))
    train, test = order[: options.points], order[-_HELD_OUT:]
    spoiled, count = y[train], round(options.share * options.points)
    signs = generator.choice([-1, 1], count)
    spoiled[:count] += signs * generator.uniform(*_SIZES, count) * y.std()

    print(f"{'targets':9}{'noise':11}{'RMSE, m':>9}{'fit, CPU s':>12}  verdict")
    for name, targets, is_robust in [
        ("clean", y[train], False),
        ("clean", y[train], True),
        ("spoiled", spoiled, False),
        ("spoiled", spoiled, True),
    ]:
        data = torch.from_numpy(x[train]), torch.from_numpy(targets)
        kernel = ScaleKernel(MaternKernel(nu=1.5))
        if is_robust:
            model = SampletLaplaceGP(*data, StudentTLikelihood(), covar_module=kernel)
        else:
            model = SampletGP(*data, covar_module=kernel)
        start = time.process_time()
        verdict = fit(model, progress=False).message
        seconds = time.process_time() - start
        with torch.no_grad():
            errors = model(torch.from_numpy(x[test])).mean.numpy() - y[test]
        noise = "Student-t" if is_robust else "Gaussian"
        if is_robust:
            verdict += f", {model.likelihood.deg_free.item():.3g} degrees of freedom"
        print(f"{name:9}{noise:11}{np.sqrt(np.mean(errors**2)):9.2f}{seconds:12.0f}  {verdict}")


if __name__ == "__main__":
    main()
