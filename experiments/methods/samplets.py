"""This library, through its public names."""

import warnings
from dataclasses import replace
from typing import Any

import gpytorch
import torch

import sampletgp_torch as samplets

from ..config.methods import Samplets
from ..config.model import Training
from ..data.dataset import Floats
from .interface import Hyperparameters, Regressor
from .modules import build_modules
from .optimize import minimize

_WARM_UP_SIZE = 600


class SampletRegressor(Regressor[Samplets]):
    def warm_up(self, x: Floats, y: Floats) -> None:
        if len(y) < self.options.compression.dense_below or len(y) <= _WARM_UP_SIZE:
            return
        compression = replace(self.options.compression, dense_below=0)
        options = self.options.model_copy(update={"compression": compression})
        trial = SampletRegressor(options, self.spec, Training(protocol="adam", steps=1), self.seed)
        stride = len(y) // _WARM_UP_SIZE
        with warnings.catch_warnings(action="ignore"):
            trial.fit(x[::stride].copy(), y[::stride].copy())
            trial.predict(x[:_WARM_UP_SIZE], variances=True)

    def fit(self, x: Floats, y: Floats) -> int:
        torch.manual_seed(self.seed)
        self.x, self.y = torch.from_numpy(x), torch.from_numpy(y)
        converge = self.training.protocol == "converge"  # `fit` finds its own starting values
        self.modules = build_modules(self.spec, x, y, guess=not converge)
        self.model = samplets.SampletGP(
            self.x,
            self.y,
            self.modules.likelihood,
            mean_module=self.modules.mean,
            covar_module=self.modules.kernel,
            compression=self.options.compression,
            prediction_compression=self.options.prediction_compression,
        )
        if converge:
            limits = {"max_iterations": self.training.steps, "max_seconds": self.training.seconds}
            given: dict[str, Any] = {name: value for name, value in limits.items() if value}
            return samplets.fit(self.model, progress=False, **given).iterations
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

    def details(self) -> dict[str, Any]:
        names = ("entries_per_row", "factor_entries_per_row", "estimated_error", "jitter")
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
