"""celerite2: exact in linear time, for one input and the Matérn 1/2 and 3/2 kernels."""

from typing import Any

import numpy as np
import torch
from scipy.optimize import approx_fprime

from ..config.methods import Celerite
from ..config.model import Model, Training
from ..data.dataset import Floats
from ..errors import InputError
from .interface import Hyperparameters, Regressor, require, single_term
from .modules import build_modules
from .optimize import minimize, with_gradient

_BLOCK_ENTRIES = 20_000_000  # its variances form a dense train-by-test block
_MATERN32_EPSILON = 1e-5  # its Matérn 3/2 is a limit as this goes to zero
_DIFFERENCE = 1e-6


class CeleriteRegressor(Regressor[Celerite]):
    """Gradients are finite differences, as in celerite2's tutorial for its NumPy interface."""

    def __init__(self, options: Celerite, model: Model, training: Training, seed: int) -> None:
        super().__init__(options, model, training, seed)
        self.celerite = require("celerite2", "celerite2")
        self.term = single_term(model, "celerite2", ("matern12", "matern32"))

    def fit(self, x: Floats, y: Floats) -> int:
        if x.shape[1] != 1 or self.spec.mean == "linear":
            raise InputError("celerite2 needs one input and a constant mean")
        order = np.argsort(x[:, 0])
        self.times, self.y = x[order, 0], y[order]
        self.modules = build_modules(self.spec, x, y)
        owner = torch.nn.ModuleList([self.modules.mean, self.modules.kernel])
        owner.append(self.modules.likelihood)
        return minimize(self._loss, owner.parameters(), self.training, deterministic=True)

    def predict(self, x: Floats, variances: bool) -> tuple[Floats, Floats | None]:
        process = self._process(self._coordinates().detach().numpy())
        order = np.argsort(x[:, 0])
        times, restore = x[order, 0], np.argsort(order)
        mean = process.predict(self.y, t=times)[restore]
        if not variances:
            return mean, None
        count = min(len(times), 1 + len(times) * len(self.times) // _BLOCK_ENTRIES)
        parts = [process.condition(self.y, t).variance for t in np.array_split(times, count)]
        return mean, np.concatenate(parts)[restore] + self.hyperparameters().noise

    def hyperparameters(self) -> Hyperparameters:
        return self.modules.values(dimension=1)

    def _coordinates(self) -> torch.Tensor:
        """Logarithms of lengthscale, outputscale and noise, then the mean."""
        kernel, noise = self.modules.kernel, self.modules.likelihood.noise
        positive = [kernel.base_kernel.lengthscale[0], kernel.outputscale[None], noise]
        return torch.cat([torch.cat(positive).log(), self.modules.mean.constant[None]])

    def _process(self, coordinates: Floats) -> Any:
        lengthscale, outputscale, noise = np.exp(coordinates[:3])
        if self.term.kernel == "matern12":
            kernel = self.celerite.terms.RealTerm(a=outputscale, c=1 / lengthscale)
        else:
            kernel = self.celerite.terms.Matern32Term(
                sigma=outputscale**0.5, rho=lengthscale, eps=_MATERN32_EPSILON / lengthscale
            )
        return self.celerite.GaussianProcess(kernel, t=self.times, mean=coordinates[3], diag=noise)

    def _loss(self) -> torch.Tensor:
        def value(point: Floats) -> float:
            return float(-self._process(point).log_likelihood(self.y) / len(self.y))

        coordinates = self._coordinates()
        point = coordinates.detach().numpy()
        return with_gradient(value(point), coordinates, approx_fprime(point, value, _DIFFERENCE))
