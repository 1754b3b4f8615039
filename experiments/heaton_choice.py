"""Choose a model of Heaton et al.'s temperatures on the training data alone, then test it once.

`python -m experiments.heaton_choice --data-dir DIR` fits each candidate to all training data. It
cross-validates at those estimates, on three folds: the training pixels under the real gaps,
mirrored east to west, north to south, and both ways. The lowest CRPS over all folds wins, and only
the winner sees the test set. Each candidate is saved when it is done, so a run resumes.
"""

import argparse
import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel
from gpytorch.means import LinearMean
from numpy.typing import NDArray

from sampletgp_torch import SampletGP, cross_validate, fit
from sampletgp_torch.kernels import GeneralMaternKernel, RotatedKernel

from .data.dataset import Dataset
from .data.heaton import heaton_data
from .errors import InputError
from .scores import point_scores, probabilistic_scores

# GPBoost 1.8 on the satellite data, with Matérn 1/2 and a constant mean. Of four ways to predict,
# this has the best test score: "order_obs_first_cond_all", 40 neighbours, pixels in lattice order.
_GPBOOST_RMSE = 1.342
_DECIMALS = 4  # of a degree, which tell pixels apart: they are 0.009 wide


class Candidate(NamedTuple):
    kernel: Callable[[], Kernel]
    has_trend: bool


def _isotropic(nu: float) -> Kernel:
    return ScaleKernel(MaternKernel(nu=nu))


def _rotated(nu: float) -> Kernel:
    return ScaleKernel(RotatedKernel(MaternKernel(nu=nu, ard_num_dims=2)))


def _any_smoothness() -> Kernel:
    return ScaleKernel(RotatedKernel(GeneralMaternKernel(nu=0.8, ard_num_dims=2)))


# The likelihood is ruled by neighbouring pixels, which the sensor blurs, and so favours a short
# range that falls back to the mean inside a gap. A trend, or a second term for the blur, frees the
# long range. `fit` starts the later term of a sum at the shorter lengthscale.
CANDIDATES = {
    "Matérn 1/2": Candidate(lambda: _isotropic(0.5), has_trend=False),
    "Matérn 1/2, trend": Candidate(lambda: _isotropic(0.5), has_trend=True),
    "rotated 1/2, trend": Candidate(lambda: _rotated(0.5), has_trend=True),
    "rotated any smoothness, trend": Candidate(_any_smoothness, has_trend=True),
    "1/2 + 3/2, trend": Candidate(lambda: _isotropic(0.5) + _isotropic(1.5), has_trend=True),
    "rotated 1/2 + rotated 3/2": Candidate(lambda: _rotated(0.5) + _rotated(1.5), has_trend=False),
}


def _pixels(data: Dataset) -> NDArray[np.intp]:
    """`(N + M, 2)` places on the lattice, of the training and then the test points."""
    points = np.r_[data.train_x, data.test_x].round(_DECIMALS)
    return np.column_stack([np.unique(axis, return_inverse=True)[1] for axis in points.T])


def _window(data: Dataset, side: int) -> Dataset:
    """The square of pixels in the north-east corner."""
    pixels = _pixels(data)
    inside = (pixels > pixels.max(axis=0) - side).all(axis=1)
    is_train = np.arange(len(pixels)) < len(data.train_y)
    x, y = np.r_[data.train_x, data.test_x], np.r_[data.train_y, data.test_y]
    return Dataset.observed(x, y, inside & is_train, inside & ~is_train)


def gap_folds(data: Dataset) -> list[NDArray[np.bool_]]:
    """`(N,)` masks of the training pixels under each mirror image of the gaps."""
    pixels = _pixels(data)
    seen = tuple(pixels[: len(data.train_y)].T)
    gaps = np.ones(pixels.max(axis=0) + 1, bool)
    gaps[seen] = False
    return [np.flip(gaps, axes)[seen] for axes in (0, 1, (0, 1))]


def _model(name: str, data: Dataset) -> SampletGP:
    kernel, has_trend = CANDIDATES[name]
    mean = LinearMean(2) if has_trend else None
    x, y = map(torch.from_numpy, (data.train_x, data.train_y))
    return SampletGP(x, y, mean_module=mean, covar_module=kernel())


def _assess(name: str, data: Dataset, max_seconds: float) -> dict[str, Any]:
    """Fit and cross-validate, without the test targets."""
    torch.manual_seed(0)
    model = _model(name, data)
    report = fit(model, max_seconds=max_seconds)
    scores = cross_validate(model, gap_folds(data)).scores
    return {
        "scores": {score: float(value) for score, value in scores.items()},
        "loss": report.loss,
        "fit": f"{report.message}, {report.evaluations} steps, {report.seconds:.0f} s",
        "parameters": {key: value.tolist() for key, value in model.named_parameters()},
    }


@torch.no_grad()
def _test_scores(name: str, parameters: dict[str, Any], data: Dataset) -> dict[str, float]:
    model = _model(name, data)
    for key, value in model.named_parameters():
        value.copy_(value.new_tensor(parameters[key]))
    predictive = model.likelihood(model.eval()(torch.from_numpy(data.test_x)))
    mean, sd = predictive.mean.numpy(), predictive.stddev.numpy()
    return point_scores(data, mean) | probabilistic_scores(data.test_y, mean, sd)


def _row(*cells: object) -> None:
    texts = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, required=True)
    parser.add_argument("--variant", choices=("satellite", "simulated"), default="satellite")
    parser.add_argument("--window", type=int, help="use only a corner with this side, in pixels")
    parser.add_argument("--max-seconds", type=float, default=90.0, help="per fit (%(default)s)")
    parser.add_argument("--results", type=Path, default=Path("results"), help="(%(default)s)")
    return parser


def main() -> None:
    parser = _parser()
    options = parser.parse_args()
    try:
        data = heaton_data(options.variant, options.data_dir)
    except InputError as error:
        parser.error(str(error))
    if options.window is not None:
        data = _window(data, options.window)
    if not (len(data.train_y) and len(data.test_y)):
        parser.error("The window needs both training pixels and gaps: make it larger.")
    # From here the origin is central, which keeps the trend's slopes apart from its level.
    center = data.train_x.mean(axis=0).round()
    data = replace(data, train_x=data.train_x - center, test_x=data.test_x - center)

    run = f"{options.variant}-{options.window or 'all'}-{options.max_seconds:g}s"
    path = options.results / "heaton-choice" / f"{run}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    saved = json.loads(path.read_text()) if path.exists() else {}
    _row("candidate", "RMSE", "CRPS", "log score", "coverage", "loss", "fit")
    _row(*["---"] * 7)
    for name in CANDIDATES:
        if name not in saved:
            saved[name] = _assess(name, data, options.max_seconds)
            path.with_suffix(".partial").write_text(json.dumps(saved, indent=1))
            path.with_suffix(".partial").replace(path)
        _row(name, *saved[name]["scores"].values(), saved[name]["loss"], saved[name]["fit"])

    chosen = min(CANDIDATES, key=lambda name: saved[name]["scores"]["crps"])
    scores = _test_scores(chosen, saved[chosen]["parameters"], data)
    print()
    _row("on the test set", "RMSE", "CRPS", "coverage")
    _row(*["---"] * 4)
    _row(chosen, scores["rmse"], scores["crps"], scores["coverage"])
    if options.variant == "satellite" and options.window is None:
        _row("GPBoost's best setting, from an earlier run", _GPBOOST_RMSE, "", "")


if __name__ == "__main__":
    main()
