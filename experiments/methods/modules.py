"""A config's model as GPyTorch modules, and the values that they hold."""

from typing import NamedTuple

import gpytorch
import numpy as np
import torch
from gpytorch.constraints import GreaterThan, Interval, Positive
from gpytorch.kernels import AdditiveKernel, Kernel, MaternKernel, RBFKernel, ScaleKernel

from ..config.model import Bounds, KernelName, Model
from ..data.dataset import Floats
from .interface import Hyperparameters

SMOOTHNESS = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5}
_NOISE_FLOOR = 1e-4  # GPyTorch's own


class Modules(NamedTuple):
    mean: gpytorch.means.Mean
    terms: list[ScaleKernel]
    likelihood: gpytorch.likelihoods.GaussianLikelihood

    @property
    def kernel(self) -> Kernel:
        return self.terms[0] if len(self.terms) == 1 else AdditiveKernel(*self.terms)

    def values(self, dimension: int) -> Hyperparameters:
        with torch.no_grad():
            corners = torch.cat([torch.zeros(1, dimension), torch.eye(dimension)]).double()
            heights = self.mean(corners)
        return Hyperparameters(
            lengthscales=[term.base_kernel.lengthscale.flatten().tolist() for term in self.terms],
            outputscales=[term.outputscale.item() for term in self.terms],
            noise=self.likelihood.noise.item(),
            intercept=heights[0].item(),
            slopes=(heights[1:] - heights[0]).tolist(),
        )

    def load(self, values: Hyperparameters) -> None:
        """The inverse of `values`, for a model that is not trained further."""
        scales = zip(self.terms, values.lengthscales, values.outputscales, strict=True)
        for term, lengthscale, outputscale in scales:  # another method's may lie out of bounds
            term.register_constraint("raw_outputscale", Positive())
            term.outputscale = _scalar(outputscale)
            term.base_kernel.register_constraint("raw_lengthscale", Positive())
            term.base_kernel.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
        self.likelihood.noise_covar.register_constraint("raw_noise", Positive())
        self.likelihood.noise = _scalar(values.noise)
        if isinstance(self.mean, gpytorch.means.LinearMean):
            slopes = torch.tensor(values.slopes, dtype=torch.float64)
            self.mean.initialize(bias=_scalar(values.intercept), weights=slopes[:, None])
        else:
            self.mean.constant = _scalar(values.intercept)


def stationary_kernel(name: KernelName, **options: object) -> Kernel:
    if name == "rbf":
        return RBFKernel(**options).double()
    return MaternKernel(nu=SMOOTHNESS[name], **options).double()


def build_modules(spec: Model, x: Floats, y: Floats, *, guess: bool = True) -> Modules:
    """Modules at the config's values.

    Those that it leaves out are guessed from the data, or else stay at GPyTorch's defaults.
    """
    variance = float(y.var()) or 1.0
    spread = float(x.std(axis=0).mean()) or 1.0

    def start(module: gpytorch.Module, name: str, given: float | None, guessed: float) -> None:
        if given or guess:
            setattr(module, name, _scalar(given or guessed))

    terms = []
    for index, term in enumerate(spec.terms):
        base = stationary_kernel(
            term.kernel,
            ard_num_dims=x.shape[1] if term.ard else None,
            lengthscale_constraint=_interval(spec.lengthscale_bounds),
        )
        scaled = ScaleKernel(base, outputscale_constraint=_interval(spec.outputscale_bounds))
        terms.append(scaled.double())
        start(base, "lengthscale", term.lengthscale, spread / 2 / 10**index)
        start(scaled, "outputscale", term.outputscale, variance / len(spec.terms))
    floor = GreaterThan(min(_NOISE_FLOOR, (spec.noise or variance / 10) / 10))
    likelihood = gpytorch.likelihoods.GaussianLikelihood(
        noise_constraint=_interval(spec.noise_bounds) or floor
    ).double()
    start(likelihood, "noise", spec.noise, variance / 10)
    likelihood.raw_noise.requires_grad_(spec.learn_noise)
    return Modules(_mean(spec, x, y), terms, likelihood)


def _mean(spec: Model, x: Floats, y: Floats) -> gpytorch.means.Mean:
    if spec.mean == "linear":
        solution = torch.from_numpy(np.linalg.lstsq(np.c_[np.ones(len(x)), x], y)[0])
        linear = gpytorch.means.LinearMean(x.shape[1]).double()
        return linear.initialize(bias=solution[:1], weights=solution[1:, None])
    constant = gpytorch.means.ConstantMean().double()
    constant.constant = _scalar(float(y.mean()) if spec.mean == "constant" else spec.mean)
    return constant.requires_grad_(spec.mean == "constant")


def _interval(bounds: Bounds | None) -> Interval | None:
    return Interval(*bounds) if bounds else None


def _scalar(value: float) -> torch.Tensor:
    """GPyTorch would round a plain float to single precision."""
    return torch.tensor(value, dtype=torch.float64)
