"""Fit and predict labels and counts beside GPBoost's Vecchia-Laplace approximation.

`python -m experiments.speed.laplace [CASE ...] --data-dir DIR`. Both sides learn a constant mean,
a variance and a lengthscale from their own starting values, and predict with the latent variance.
GPBoost's fit takes minutes on the large cases. With `--share-estimates` it skips that and predicts
at our estimates, which gives its score and a lower bound on its time.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rdata
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import MaternKernel, ScaleKernel
from linear_operator.operators import DiagLinearOperator
from scipy.special import expit
from scipy.stats import mannwhitneyu

from sampletgp_torch import Compression, SampletLaplaceGP, fit
from sampletgp_torch.likelihoods import LogitLikelihood, PoissonLikelihood

from ..data.dataset import Floats, locate
from ..errors import InputError
from ..methods.interface import require
from ..runner.isolate import Outcome, peak_memory_gb, run_isolated

_MEMORY_GB = 20
_PUBLISHED = "https://cran.r-project.org/package=FRK"
BLOCK = 30  # pixels along a side
_TEST_COUNTS = 10_000
_WAVES = 2000  # of the simulated field
_LENGTHSCALE = 0.05
_REHEARSAL = 2500  # points: enough for the compressed path, whose loops are then loaded
# GPBoost's default is 1,000. On 3,000 cloud pixels, these give Cholesky's Brier score to 2e-4.
_SIMULATIONS = 100


class Data(NamedTuple):
    x: Floats
    y: Floats
    test_x: Floats
    test_y: Floats


class Estimates(NamedTuple):
    mean: float
    covariance: list[float]  # the variance, and then the lengthscales

    def __str__(self) -> str:
        variance, *lengthscales = (f"{each:.3g}" for each in self.covariance)
        return f"variance {variance}, lengthscale {' × '.join(lengthscales)}"


@dataclass(frozen=True)
class Case:
    """`size` training points. Without `are_counts`, they are cloud pixels.

    Attributes:
        peer: GPBoost's fastest way, extrapolated from runs on 3,000 to 15,000 points.
        given: Estimates for GPBoost to use in place of its own.
    """

    size: int
    peer: str
    nu: float = 0.5
    are_counts: bool = False
    has_block: bool = False
    ard: bool = False
    data_dir: Path = Path()
    given: Estimates | None = None

    def data(self) -> Data:
        random = np.random.default_rng(0)
        if self.are_counts:
            x, y = _counts(self.size + _TEST_COUNTS, self.nu, random)
        else:
            x, y = _clouds(self.data_dir)
        order = random.permutation(len(y))
        train, test = np.split(order, [min(self.size, len(y) - 1)])
        if self.has_block:
            centre = np.floor(x.mean(axis=0)) + 0.5
            is_inside = (np.abs(x - centre) < BLOCK / 2).all(axis=1)
            train = order[~is_inside[order]][: self.size]
            test = np.flatnonzero(is_inside)
        return Data(x[train], y[train], x[test], y[test])

    def likelihood(self) -> Any:
        return PoissonLikelihood() if self.are_counts else LogitLikelihood()


CASES = {
    "clouds": Case(6000, "gpboost-cholesky"),
    "clouds-block": Case(32_850, "gpboost-cholesky", has_block=True),
    "clouds-large": Case(30_000, "gpboost-cholesky"),
    "counts": Case(100_000, "gpboost-fitc", nu=1.5, are_counts=True),
}


def _clouds(data_dir: Path) -> tuple[Floats, Floats]:
    (frame,) = rdata.read_rda(locate("MODIS_cloud_df.rda", data_dir, _PUBLISHED)).values()
    return frame[["x", "y"]].to_numpy(dtype=np.float64), frame["z"].to_numpy(dtype=np.float64)


def _counts(size: int, nu: float, random: np.random.Generator) -> tuple[Floats, Floats]:
    """Poisson counts in the unit square. The log rate is a Matérn field of mean and variance 1."""
    x = random.random((size, 2))
    scales = np.sqrt(2 * nu / random.chisquare(2 * nu, (_WAVES, 1))) / _LENGTHSCALE
    frequencies = scales * random.normal(size=(_WAVES, 2))
    phases = random.uniform(0, 2 * np.pi, _WAVES)
    parts = np.array_split(x, size // 1000)
    field = np.concatenate([np.cos(part @ frequencies.T + phases).sum(axis=1) for part in parts])
    return x, random.poisson(np.exp(1 + field * np.sqrt(2 / _WAVES))).astype(np.float64)


Predict = Callable[[Floats], tuple[Floats, Floats]]
Fitted = tuple[Predict, Estimates, str]
"""What gives latent means and variances, the estimates, and how they were found."""


def _samplets(case: Case, x: Floats, y: Floats, solver: str = "auto") -> Fitted:
    kernel = ScaleKernel(MaternKernel(nu=case.nu, ard_num_dims=2 if case.ard else None))
    model = SampletLaplaceGP(
        torch.tensor(x),
        torch.tensor(y),
        case.likelihood(),
        covar_module=kernel,
        compression=Compression(solver=solver),
    )
    report = fit(model, progress=False)

    @torch.no_grad()
    def predict(test: Floats) -> tuple[Floats, Floats]:
        posterior = model(torch.tensor(test))
        return posterior.mean.numpy(), posterior.variance.numpy()

    covariance = [kernel.outputscale.item(), *kernel.base_kernel.lengthscale[0].tolist()]
    estimates = Estimates(model.mean_module.constant.item(), covariance)
    solver = getattr(model.diagnostics, "solver", solver)
    return predict, estimates, f"{solver}, {report.evaluations} evaluations, {report.message}"


def _gpboost(case: Case, x: Floats, y: Floats, preconditioner: str | None) -> Fitted:
    """With its default 20 neighbours; iterative, or by Cholesky if there is no preconditioner."""
    model = require("gpboost", "gpboost").GPModel(
        gp_coords=x,
        cov_function="matern_ard" if case.ard else "matern",
        cov_fct_shape=case.nu,
        likelihood="poisson" if case.are_counts else "bernoulli_logit",
        gp_approx="vecchia",
        matrix_inversion_method="iterative" if preconditioner else "cholesky",
    )
    options = {"cg_preconditioner_type": preconditioner} if preconditioner else {}
    model.set_optim_params(options)
    model.set_prediction_data(nsim_var_pred=_SIMULATIONS)
    if case.given is None:
        model.fit(y=y, X=np.ones((len(y), 1)))
    estimates = case.given or Estimates(
        np.ravel(model.get_coef())[0], np.ravel(model.get_cov_pars()).tolist()
    )

    def predict(test: Floats) -> tuple[Floats, Floats]:
        inputs: dict[str, Any] = {"X_pred": np.ones((len(test), 1))}
        if case.given:
            inputs = {
                "y": y,
                "cov_pars": np.array(estimates.covariance),
                "offset": np.full(len(y), estimates.mean),
                "offset_pred": np.full(len(test), estimates.mean),
            }
        out = model.predict(gp_coords_pred=test, predict_response=False, predict_var=True, **inputs)
        return out["mu"], out["var"]

    origin = "ours, not fitted" if case.given else f"{model._get_num_optim_iter()} iterations"
    return predict, estimates, origin


_SIDES: dict[str, Callable[[Case, Floats, Floats], Fitted]] = {
    "samplets": _samplets,
    "gpboost-vadu": partial(_gpboost, preconditioner="vadu"),
    "gpboost-fitc": partial(_gpboost, preconditioner="fitc"),
    "gpboost-cholesky": partial(_gpboost, preconditioner=None),
    "samplets-multilevel": partial(_samplets, solver="multilevel"),
    "samplets-supernodal": partial(_samplets, solver="supernodal"),
}


def area_under_curve(labels: Floats, probabilities: Floats) -> float:
    ones, zeros = probabilities[labels == 1], probabilities[labels == 0]
    return mannwhitneyu(ones, zeros).statistic / (len(ones) * len(zeros))


def _scores(case: Case, y: Floats, mean: Floats, variance: Floats) -> str:
    """Of either side's latent posterior, by the same integrals."""
    latent = MultivariateNormal(torch.tensor(mean), DiagLinearOperator(torch.tensor(variance)))
    predictive = case.likelihood()(latent)
    expected = predictive.mean.numpy()
    text = f"log score {-predictive.log_prob(torch.tensor(y)).mean():.4f}"
    square = np.square(expected - y).mean()
    if case.are_counts:
        return f"{text}, RMSE {np.sqrt(square):.4f}"
    area = area_under_curve(y, expected)
    at_mean = np.square(expit(mean) - y).mean()
    return f"{text}, Brier {square:.4f} ({at_mean:.4f} at the latent mean), AUC {area:.4f}"


def _measure(name: str, case: Case, data: Data) -> Outcome:
    side = _SIDES[name]
    if name.startswith("samplets"):
        side(case, data.x[:_REHEARSAL], data.y[:_REHEARSAL])[0](data.test_x[:_REHEARSAL])
    started = time.perf_counter()
    predict, estimates, origin = side(case, data.x, data.y)
    fitted = time.perf_counter()
    latent = predict(data.test_x)
    ended = time.perf_counter()
    figures = fitted - started, ended - fitted, ended - started, peak_memory_gb()
    cells = [f"{figure:.3g}" for figure in figures]
    cells += [_scores(case, data.test_y, *latent), f"{estimates}; {origin}"]
    return Outcome({"cells": cells, "estimates": estimates})


def run_case(case: Case, data: Data, sides: list[str], seconds: float, shares: bool) -> None:
    """Print a Markdown table, a row as each side's process ends."""
    print("| method | fit, s | prediction, s | both, s | peak GB | scores | estimates | remarks |")
    print("|---" * 8 + "|")
    for name in sides:
        outcome = run_isolated(partial(_measure, name, case, data), seconds, _MEMORY_GB)
        cells = outcome.values.get("cells", [f"{outcome.status}: {outcome.message}", *["–"] * 5])
        if shares and name.startswith("samplets"):
            case = replace(case, given=outcome.values.get("estimates"))
        remarks = "; ".join([f"other load {outcome.values['other_load']}", *outcome.warnings])
        print("| " + " | ".join([name, *cells, remarks]) + " |", flush=True)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; default all")
    parser.add_argument("--data-dir", type=Path, default=Path(), help="holds MODIS_cloud_df.rda")
    parser.add_argument("--size", type=int, help="replaces each case's training points")
    parser.add_argument("--nu", type=float, choices=[0.5, 1.5, 2.5], help="of the Matérn kernel")
    parser.add_argument("--ard", action="store_true", help="a lengthscale for each input")
    parser.add_argument("--sides", nargs="+", choices=list(_SIDES), help="default: ours and a peer")
    parser.add_argument("--seconds", type=float, default=3600, help="the limit for each side")
    parser.add_argument("--share-estimates", action="store_true", help="spare GPBoost its fit")
    options = parser.parse_args(arguments)
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"unknown case {', '.join(unknown)}; choose from {', '.join(CASES)}")
    for name in options.cases or CASES:
        case = CASES[name]
        case = replace(case, size=options.size or case.size, nu=options.nu or case.nu)
        case = replace(case, ard=options.ard, data_dir=options.data_dir)
        try:
            data = case.data()
        except InputError as error:
            parser.error(str(error))
        print(f"\n## {name}, N = {len(data.y):,}, {len(data.test_y):,} held out\n", flush=True)
        sides = options.sides or ["samplets", case.peer]
        run_case(case, data, sides, options.seconds, options.share_estimates)


if __name__ == "__main__":
    main()
