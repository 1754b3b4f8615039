"""Choose a model of Heaton et al.'s temperatures on the training data alone, then test it once.

`python -m experiments.heaton_choice --data-dir DIR` fits each candidate to a sample of the training
pixels. At those estimates it cross-validates on all of them: a fold hides the pixels under a mirror
image of the real gaps. The best candidate is also fitted to all training pixels, and competes in
that form too. The lowest RMSE wins, and only the winner sees the test set. Each row is saved when
it is done, so a run resumes.
"""

import argparse
import json
import time
from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel
from gpytorch.means import LinearMean
from numpy.typing import NDArray

from sampletgp_torch import SampletGP, fit
from sampletgp_torch.kernels import GeneralMaternKernel, RotatedKernel

from .data.dataset import Dataset
from .data.heaton import heaton_data
from .errors import InputError
from .scores import point_scores, probabilistic_scores

# GPBoost 1.8 on the satellite data, with Matérn 1/2 and a constant mean. Of four ways to predict,
# this has the best test score: "order_obs_first_cond_all", 40 neighbours, pixels in lattice order.
_GPBOOST_RMSE = 1.342
_DECIMALS = 4  # of a degree, which tell pixels apart: they are 0.009 wide
_SAMPLE = 8000  # pixels: half in patches, which show the short range, and half scattered
_PATCH = 16  # pixels along a side

Parameters = dict[str, Any]
"""Raw values by name, as nested lists."""


class Candidate(NamedTuple):
    kernel: Callable[[], Kernel]
    has_trend: bool = True


def _isotropic(nu: float) -> Kernel:
    return ScaleKernel(MaternKernel(nu=nu))


def _along_axes(nu: float) -> Kernel:
    return ScaleKernel(MaternKernel(nu=nu, ard_num_dims=2))


def _rotated(nu: float) -> Kernel:
    return ScaleKernel(RotatedKernel(MaternKernel(nu=nu, ard_num_dims=2)))


def _any_smoothness() -> Kernel:
    return ScaleKernel(RotatedKernel(GeneralMaternKernel(nu=0.8, ard_num_dims=2)))


# The likelihood is ruled by neighbouring pixels, which the sensor blurs, and so favours a short
# range that falls back to the mean inside a gap. A trend, or a second term for the blur, frees the
# long range. `fit` starts the later term of a sum at the shorter lengthscale.
CANDIDATES = {
    "Matérn 1/2": Candidate(lambda: _isotropic(0.5), has_trend=False),
    "Matérn 1/2, trend": Candidate(lambda: _isotropic(0.5)),
    "anisotropic 1/2, trend": Candidate(lambda: _along_axes(0.5)),
    "rotated 1/2, trend": Candidate(lambda: _rotated(0.5)),
    "rotated any smoothness, trend": Candidate(_any_smoothness),
    "1/2 + 3/2, trend": Candidate(lambda: _isotropic(0.5) + _isotropic(1.5)),
    "rotated 1/2 + rotated 3/2": Candidate(lambda: _rotated(0.5) + _rotated(1.5), has_trend=False),
    "rotated 1/2 + rotated 3/2, trend": Candidate(lambda: _rotated(0.5) + _rotated(1.5)),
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
    """`(N,)` masks of the training pixels under the gaps, mirrored north to south and both ways."""
    pixels = _pixels(data)
    seen = tuple(pixels[: len(data.train_y)].T)
    gaps = np.ones(pixels.max(axis=0) + 1, bool)
    gaps[seen] = False
    return [np.flip(gaps, axes)[seen] for axes in (1, (0, 1))]


def _sample(data: Dataset) -> Dataset:
    """With about `_SAMPLE` of the training pixels."""
    size = len(data.train_y)
    patches = np.unique(_pixels(data)[:size] // _PATCH, axis=0, return_inverse=True)[1].ravel()
    random = np.random.default_rng(0)
    keep = np.zeros(size, bool)
    for ranks in (random.permutation(patches.max() + 1)[patches], random.random(size)):
        keep[np.argsort(ranks, kind="stable")[: _SAMPLE // 2]] = True
    return replace(data, train_x=data.train_x[keep], train_y=data.train_y[keep])


def _model(name: str, data: Dataset, parameters: Parameters | None = None) -> SampletGP:
    kernel, has_trend = CANDIDATES[name]
    mean = LinearMean(2) if has_trend else None
    x, y = map(torch.from_numpy, (data.train_x, data.train_y))
    model = SampletGP(x, y, mean_module=mean, covar_module=kernel())
    if parameters is not None:
        for key, value in model.named_parameters():
            value.data.copy_(value.new_tensor(parameters[key]))
    return model


@torch.no_grad()
def _predictive(name: str, data: Dataset, parameters: Parameters) -> MultivariateNormal:
    model = _model(name, data, parameters).eval()
    return model.likelihood(model(torch.from_numpy(data.test_x)))


def _assess(name: str, data: Dataset, seconds: float, start: Parameters | None) -> dict[str, Any]:
    """Fit to the sample, or from `start` to all pixels, and cross-validate the means.

    `cross_validate` would add the variances, which in gaps cost several times as much.
    """
    torch.manual_seed(0)
    model = _model(name, data if start else _sample(data), start)
    report = fit(model, max_seconds=seconds, warm_start=bool(start), progress=False)
    parameters = {key: value.tolist() for key, value in model.named_parameters()}
    started = time.perf_counter()
    errors = []
    for hidden in gap_folds(data):
        fold = Dataset.observed(data.train_x, data.train_y, ~hidden, hidden)
        errors.append(fold.test_y - _predictive(name, fold, parameters).mean.numpy())
    return {
        "candidate": name,
        "pixels": len(model.train_targets),
        "rmse": [float(np.sqrt(np.mean(each**2))) for each in (np.concatenate(errors), *errors)],
        "fit": f"{report.message}, {report.evaluations} steps, {report.seconds:.0f} s",
        "seconds": round(time.perf_counter() - started),
        "parameters": parameters,
    }


def _choose(data: Dataset, seconds: float, path: Path) -> dict[str, Any]:
    """The best of all assessments, which are printed and kept in `path`. No test target is read."""
    saved = json.loads(path.read_text()) if path.exists() else {}

    def assessed(name: str, start: Parameters | None = None) -> dict[str, Any]:
        key = f"{name}; {'all' if start else 'sample'}"
        if key not in saved:
            saved[key] = _assess(name, data, seconds, start)
            path.with_suffix(".partial").write_text(json.dumps(saved, indent=1))
            path.with_suffix(".partial").replace(path)
        found = saved[key]
        _row(name, f"{found['pixels']:,}", *found["rmse"], found["fit"], found["seconds"])
        return found

    _row("candidate", "fitted to", "RMSE", "fold 1", "fold 2", "fit", "folds, s")
    _row(*["---"] * 7)
    best = min(map(assessed, CANDIDATES), key=itemgetter("rmse"))
    return min(best, assessed(best["candidate"], best["parameters"]), key=itemgetter("rmse"))


def _row(*cells: object) -> None:
    texts = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, required=True)
    parser.add_argument("--variant", choices=("satellite", "simulated"), default="satellite")
    parser.add_argument("--window", type=int, help="use only a corner with this side, in pixels")
    parser.add_argument("--max-seconds", type=float, default=60.0, help="per fit (%(default)s)")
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
    chosen = _choose(data, options.max_seconds, path)

    print()
    _row("on the test set", "RMSE", "CRPS", "coverage", "prediction, s")
    _row(*["---"] * 5)
    started = time.perf_counter()
    with torch.no_grad():
        predictive = _predictive(chosen["candidate"], data, chosen["parameters"])
        mean, sd = predictive.mean.numpy(), predictive.stddev.numpy()
    scores = point_scores(data, mean) | probabilistic_scores(data.test_y, mean, sd)
    figures = [scores[name] for name in ("rmse", "crps", "coverage")]
    label = f"{chosen['candidate']}, fitted to {chosen['pixels']:,} pixels"
    _row(label, *figures, round(time.perf_counter() - started))
    if options.variant == "satellite" and options.window is None:
        _row("GPBoost's best setting, from an earlier run", _GPBOOST_RMSE, "", "", "")


if __name__ == "__main__":
    main()
