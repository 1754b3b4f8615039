"""A ready-made model for labels, counts and data with outliers."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from gpytorch import Module, settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood, Likelihood, _OneDimensionalLikelihood
from gpytorch.means import ConstantMean, Mean
from gpytorch.models import GP
from torch import Tensor, nn

from .._gp.kernel import samplet_kernels
from .._gp.likelihood import SampletMultivariateNormal
from .._gp.missing import observed_mask, on_shared_rows
from .._gp.model import training_data, wrapped
from .._gp.operators.samplet import SampletLinearOperator, as_samplet_operator
from .._gp.prediction.observations import Observations
from .._gp.prediction.strategy import SampletPredictionStrategy
from .._gp.tensors import working
from .._gp.validation import as_floating, as_targets
from .._native.types import Floats
from .._system import PREDICTION, Compression, Diagnostics
from .density import Density
from .evidence import Latent
from .likelihoods import SizedLikelihood
from .mode import Memory
from .objective import LaplaceObjective
from .rows import on_rows
from .scores import held_out_scores

_NO_BATCH = "SampletLaplaceGP has one output and no batch. Make a model for each output."


class _PseudoLikelihood(NamedTuple):
    """Gaussian `(n,)` noise, in place of the likelihood that had those `_likelihood_values`."""

    noise: Tensor
    values: Tensor

    def __call__(self, prior: MultivariateNormal, inputs: Any) -> MultivariateNormal:
        return MultivariateNormal(prior.loc, prior.lazy_covariance_matrix.add_diagonal(self.noise))


class SampletLaplaceGP(GP):
    """A Gaussian process for labels, counts, data with outliers, and other non-Gaussian targets.

    The posterior of the latent function is the Laplace approximation. In eval mode `model(x)` is
    that posterior, and `model.likelihood(model(x))` the distribution of new targets. Train it by
    `fit`, or on `SampletMarginalLogLikelihood`. The data are converted as for `SampletGP`.

    Args:
        train_x: `(N, d)` or `(N,)`.
        train_y: `(N,)` or `(N, 1)`; labels may be booleans.
        likelihood: GPyTorch's `BernoulliLikelihood` or `StudentTLikelihood`, one of
            `sampletgp_torch.likelihoods`, or any one-dimensional likelihood whose log density is
            smooth and concave in the latent value.
        mean_module: `ConstantMean()` by default.
        covar_module: A plain GPyTorch kernel, which the model wraps in a `SampletKernel`;
            `ScaleKernel(MaternKernel(nu=2.5))` by default.
        compression: Accuracy and resource options; `Compression()` by default.
    """

    prediction_strategy: SampletPredictionStrategy | None

    def __init__(
        self,
        train_x: Tensor,
        train_y: Tensor,
        likelihood: Likelihood,
        *,
        mean_module: Mean | None = None,
        covar_module: Kernel | None = None,
        compression: Compression | None = None,
    ) -> None:
        if not isinstance(likelihood, _OneDimensionalLikelihood | GaussianLikelihood):
            raise TypeError(
                "likelihood must be a one-dimensional GPyTorch likelihood such as "
                f"BernoulliLikelihood(), not {type(likelihood).__name__}. For known Gaussian "
                "noise, use SampletGP."
            )
        super().__init__()
        x, y = training_data(train_x, train_y)
        if covar_module is None:
            covar_module = ScaleKernel(MaternKernel(nu=2.5))
        self.likelihood = likelihood
        self.mean_module = mean_module or ConstantMean()
        self.covar_module = wrapped(covar_module, compression, None)
        self.train_inputs = (x,)
        self.train_targets = y
        self.to(x)
        self.set_train_data()

    @property
    def diagnostics(self) -> Diagnostics | None:
        """What the latest factorisation at a mode did; `None` before the first."""
        return samplet_kernels(self)[0].diagnostics

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior at `(*batch, n, d)` points."""
        return SampletMultivariateNormal(self.mean_module(x), self.covar_module(x))

    def __call__(self, x: Tensor) -> MultivariateNormal:
        """The latent function at `x`: its prior in train mode, and its posterior in eval mode."""
        x = as_floating("The inputs", x)
        x = x.to(torch.promote_types(x.dtype, self.train_inputs[0].dtype))
        prior = super().__call__(x.unsqueeze(-1) if x.dim() == 1 else x)
        if self.training or settings.prior_mode.on():
            return prior
        if settings.detach_test_caches.off() and torch.is_grad_enabled():
            raise NotImplementedError(
                "Predictions of a SampletLaplaceGP have no gradient through the mode, as "
                "detach_test_caches(False) asks for. Take finite differences in the parameters."
            )
        return self._posterior(prior)

    def train(self, mode: bool = True) -> Self:
        """As for any module. The end of training announces classes that cannot settle a fit."""
        if self.training and not mode and (latest := self._memory.mode):
            self._density().warn_if_degenerate(torch.from_numpy(latest.latent))
        return super().train(mode)

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        """Replace the inputs, the targets or both. With `strict`, their shapes must stay."""
        (old,) = self.train_inputs
        inputs = inputs[0] if isinstance(inputs, tuple) and len(inputs) == 1 else inputs
        x, y = training_data(
            old if inputs is None else inputs, self.train_targets if targets is None else targets
        )
        if x.dim() > 2 or y.dim() > 1:
            raise ValueError(f"The data have shapes {(*x.shape,)} and {(*y.shape,)}. {_NO_BATCH}")
        if strict and x.shape != old.shape:
            raise RuntimeError(
                f"The inputs had shape {(*old.shape,)}, not {(*x.shape,)}. Pass strict=False."
            )
        _observed(Density.of(self.likelihood, y)).require_log_concave()
        self.train_inputs = (x.to(old),)
        self.train_targets = y.to(old)
        self._memory = Memory()
        self._clear_cache()

    def _clear_cache(self) -> None:
        self.prediction_strategy = None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.train_inputs = (fn(self.train_inputs[0]),)
        self.train_targets = fn(self.train_targets)
        self._clear_cache()
        return super()._apply(fn, recurse)

    def _prior(self) -> tuple[Tensor, SampletLinearOperator]:
        """The float64 mean and the covariance, at the rows that have a target."""
        return _observed_prior(Module.__call__(self, *self.train_inputs), self.train_targets)

    def _posterior(self, prior: MultivariateNormal) -> MultivariateNormal:
        strategy = self.prediction_strategy = self.prediction_strategy or self._strategy()
        posterior = strategy.exact_prediction(prior.loc, prior.lazy_covariance_matrix)
        return SampletMultivariateNormal(*posterior)

    def _density(self) -> Density:
        return _observed(Density.of(self.likelihood, self.train_targets))

    def _log_priors(self) -> Tensor:
        terms = [prior.log_prob(of(owner)).sum() for _, owner, prior, of, _ in self.named_priors()]
        return sum(map(working, terms), torch.zeros((), dtype=torch.float64))

    @torch.inference_mode(False)
    @torch.no_grad()
    def _strategy(self) -> SampletPredictionStrategy:
        """That of the regression on the pseudo-data at the mode."""
        latent = Latent(*self._prior(), self._density())
        at = latent.newton(PREDICTION).mode(self._memory)
        latent.density.warn_if_degenerate(torch.from_numpy(at.latent))
        targets = at.latent + at.noise * at.slope
        return SampletPredictionStrategy(*self._regression(targets, at.noise))

    @torch.inference_mode(False)
    @torch.no_grad()
    def _regression(self, targets: Floats, noise: Floats) -> tuple[Any, ...]:
        """The arguments of a prediction strategy, for pseudo-data at the rows with a target."""
        likelihood = _PseudoLikelihood(torch.from_numpy(noise), self._likelihood_values())
        prior = MultivariateNormal(*self._prior())
        return self.train_inputs, prior, torch.from_numpy(targets), likelihood

    @torch.inference_mode(False)
    @torch.no_grad()
    def _pseudo_data(self) -> dict[str, Floats]:
        """For `_regression`, at the present parameters, which may have changed in eval mode."""
        strategy = self.prediction_strategy
        if strategy is None or not self._is_current(strategy):
            strategy = self.prediction_strategy = self._strategy()
        return _pseudo_data_of(strategy)

    def _is_current(self, strategy: SampletPredictionStrategy) -> bool:
        data = Observations.of(*self._regression(**_pseudo_data_of(strategy)))
        values = strategy.likelihood.values
        return strategy.is_for(data) and torch.equal(values, self._likelihood_values())

    @torch.no_grad()
    def _likelihood_values(self) -> Tensor:
        """Log densities at some latent values, by which to tell one likelihood from another."""
        density = self._density()
        return density(torch.arange(1, len(density.targets) + 1, dtype=torch.float64).cos())

    def _log_marginal(self, prior: MultivariateNormal, targets: Any) -> Tensor:
        """For `SampletMarginalLogLikelihood`: the approximation per point, priors included."""
        targets = as_targets("The targets", targets, prior.loc.shape)
        density = _observed(Density.of(self.likelihood, targets))
        evidence = Latent(*_observed_prior(prior, targets), density).log_evidence(self._memory)
        return ((evidence + self._log_priors()) / len(density.targets)).to(prior.loc)

    def _fit_objective(self) -> LaplaceObjective:
        return LaplaceObjective(self)

    def _predict_held_out(
        self, train: Tensor, test: Tensor, refit: Callable[[nn.Module], object] | None
    ) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        """For `cross_validate`: means, variances and scores at `test`, from a copy on `train`."""
        (x,) = self.train_inputs
        model = copy.deepcopy(self)
        whole = Density.of(model.likelihood, self.train_targets)  # it follows the copy's refit
        if isinstance(self.likelihood, SizedLikelihood):
            model.likelihood.sizes = self.likelihood.sizes.expand(len(x))[train]
        model.likelihood = on_rows(model.likelihood, whole.targets, train)
        model.set_train_data(x[train], self.train_targets[train], strict=False)
        if refit is not None:
            refit(model)
        with torch.no_grad():
            return held_out_scores(whole.subset(test), model.eval()(x[test]))


def _pseudo_data_of(strategy: SampletPredictionStrategy) -> dict[str, Floats]:
    return {"targets": strategy.train_labels.numpy(), "noise": strategy.likelihood.noise.numpy()}


def _observed_prior(
    prior: MultivariateNormal, targets: Tensor
) -> tuple[Tensor, SampletLinearOperator]:
    if prior.batch_shape or targets.dim() > 1:
        raise ValueError(f"The mean, the kernel or the data have a batch shape. {_NO_BATCH}")
    covariance = as_samplet_operator(prior.lazy_covariance_matrix)
    covariance, mean = on_shared_rows(covariance, working(prior.loc), observed_mask(targets))
    return mean, covariance


def _observed(density: Density) -> Density:
    observed = observed_mask(density.targets)
    return density if observed is None else density.subset(observed)
