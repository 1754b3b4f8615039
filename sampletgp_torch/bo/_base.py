"""What our BoTorch models share: fitting, and fantasies that do not copy the training data."""

import warnings
from typing import Any, Self

import numpy as np
import torch
from botorch.exceptions import OptimizationWarning
from botorch.fit import _fit_fallback
from botorch.models.transforms.outcome import ChainedOutcomeTransform
from botorch.sampling import MCSampler
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor

from .. import SampletMarginalLogLikelihood, fit
from .._extension import (
    SampletModelMixin,
    as_floating,
    concatenate,
    require_finite,
    samplet_kernels,
)

_EXACT_LIKELIHOODS = (ExactMarginalLogLikelihood, SampletMarginalLogLikelihood)


class BoTorchMixin(SampletModelMixin):
    """Goes in front of one of BoTorch's exact models."""

    # A fantasy model keeps its untransformed inputs in pieces, as it does the transformed ones.
    _original_inputs: Tensor | None = None
    _original_fantasies: tuple[Tensor, ...] = ()

    @property
    def _original_train_inputs(self) -> Tensor | None:
        if self._original_inputs is None or not self._original_fantasies:
            return self._original_inputs
        return concatenate([self._original_inputs, *self._original_fantasies], 2)

    @_original_train_inputs.setter
    def _original_train_inputs(self, value: Tensor | None) -> None:
        self._original_inputs, self._original_fantasies = value, ()

    def custom_fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        """The hook of `fit_gpytorch_mll`: on the compressed path, and by default, it runs `fit`.

        That reaches the same optimum in a few passes over the data, where L-BFGS from the priors
        takes dozens. With any option but `max_attempts`, BoTorch's own routine runs.
        """
        is_default = all(v is None for name, v in options.items() if name != "max_attempts")
        is_exact = type(mll) in _EXACT_LIKELIHOODS and getattr(mll, "_probes", None) is None
        dense_below = samplet_kernels(self)[0].compression.dense_below
        rows = self.train_targets.shape[-self._target_dims :].numel()
        if not (is_default and is_exact) or rows < dense_below:
            return _fit_fallback(mll, **options)
        report = fit(self, progress=False)
        if not report.converged:
            warnings.warn(f"The fit {report.message}.", OptimizationWarning, stacklevel=3)
        return mll.eval()

    def _fantasy(self, X: Tensor, targets: Tensor, noise: Tensor | None, **kwargs: Any) -> Self:
        """`get_fantasy_model` at `(*batch, q, d)` points from before the input transform."""
        model = self.get_fantasy_model(self.transform_inputs(X), targets, noise=noise, **kwargs)
        if hasattr(self, "input_transform"):
            model._original_fantasies = (*self._original_fantasies, X.detach().clone())
        return model

    def fantasize(
        self,
        X: Tensor,
        sampler: MCSampler,
        observation_noise: Tensor | None = None,
        **kwargs: Any,
    ) -> Self:
        """As in BoTorch: a batch of models that have seen samples at `(*batch, q, d)`."""
        noise = as_noise("observation_noise", observation_noise)
        return super().fantasize(as_floating("X", X), sampler, noise, **kwargs)


def as_noise(name: str, variances: Any) -> Any:
    """Finite `(*batch, q, m)` or `(m,)` variances as a tensor. `None` and flags pass."""
    if not np.ndim(variances):
        return variances
    noise = as_floating(name, variances)
    require_finite(name, torch.atleast_2d(noise), row_dim=-2)
    return noise


def stages(transform: Any) -> list[Any]:
    """The outcome transforms of a chain, of a single one or of `None`, in order."""
    if isinstance(transform, ChainedOutcomeTransform):
        return [stage for part in transform.values() for stage in stages(part)]
    return [] if transform is None else [transform]
