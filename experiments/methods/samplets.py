"""This library, through its public names."""

import warnings
from dataclasses import replace
from typing import Any

import gpytorch
import torch

import sampletgp_torch as samplets

from ..config.methods import Samplets
from ..data.dataset import Floats
from .interface import Hyperparameters, Regressor
from .modules import build_modules
from .optimize import minimize

_WARM_UP_SIZE = 500


def paths_taken(compression: samplets.Compression, size: int) -> set[samplets.Compression]:
    """Options under which a few points go through the same code as up to `size` points do."""
    if size < compression.dense_below:
        return {compression}
    small = replace(compression, dense_below=0)
    is_free = small == samplets.Compression(dense_below=0, tolerance=small.tolerance)
    return {compression, small, *([replace(small, solver="multilevel")] if is_free else [])}


class SampletRegressor(Regressor[Samplets]):
    def warm_up(self, x: Floats, y: Floats) -> None:
        """A step and a prediction on a few points, on each path that the run may take."""
        if len(y) <= _WARM_UP_SIZE:
            return
        some = slice(None, None, len(y) // _WARM_UP_SIZE)
        training = self.training.model_copy(update={"steps": 1})
        for compression in paths_taken(self.options.compression, len(y)):
            options = self.options.model_copy(update={"compression": compression})
            trial = SampletRegressor(options, self.spec, training, self.seed)
            with warnings.catch_warnings(action="ignore"):
                trial.fit(x[some].copy(), y[some].copy())
                trial.predict(x[:_WARM_UP_SIZE], variances=True)

    def fit(self, x: Floats, y: Floats) -> int:
        torch.manual_seed(self.seed)
        self.x, self.y = torch.from_numpy(x), torch.from_numpy(y)
        converge = self.training.protocol == "converge"  # `fit` finds its own starting values
        self.modules = build_modules(self.spec, x, y, guess=not converge)
        if self.borrowed:
            self.modules.load(self.borrowed)
        spec = self.spec
        is_open = spec.learn_noise and not (spec.noise or spec.noise_bounds or self.borrowed)
        self.model = samplets.SampletGP(
            self.x,
            self.y,
            None if converge and is_open else self.modules.likelihood,  # None: the default floor
            mean_module=self.modules.mean,
            covar_module=self.modules.kernel,
            compression=self.options.compression,
            prediction_compression=self.options.prediction_compression,
        )
        self.modules = self.modules._replace(likelihood=self.model.likelihood)
        if converge:
            limits = {"max_iterations": self.training.steps, "max_seconds": self.training.seconds}
            given: dict[str, Any] = {name: value for name, value in limits.items() if value}
            self.report = samplets.fit(self.model, progress=False, **given)
            return self.report.iterations
        return minimize(self._loss, self.model.parameters(), self.training, deterministic=False)

    def predict(self, x: Floats, variances: bool) -> tuple[Floats, Floats | None]:
        self.model.eval()
        with torch.no_grad(), gpytorch.settings.skip_posterior_variances(not variances):
            posterior = self.model(torch.from_numpy(x))
            if not variances:
                return posterior.mean.numpy(), None
            variance = posterior.variance + self.modules.likelihood.noise
            return posterior.mean.numpy(), variance.numpy()

    def hyperparameters(self) -> Hyperparameters:
        return self.modules.values(self.x.shape[1])

    def converged(self, steps: int, seconds: float) -> bool:
        return self.report.converged

    def details(self) -> dict[str, Any]:
        names = ("solver", "entries_per_row", "factor_entries_per_row", "estimated_error", "jitter")
        diagnostics = self.model.diagnostics
        if diagnostics is None:
            return {}
        return {"path": diagnostics.method} | {name: getattr(diagnostics, name) for name in names}

    def log_likelihood(self) -> float:
        self.model.train()
        with torch.no_grad():
            return -self._loss().item()

    def _loss(self) -> torch.Tensor:
        mll = samplets.SampletMarginalLogLikelihood(
            self.modules.likelihood, self.model, trace=self.options.trace
        )
        return -mll(self.model(self.x), self.y)
