"""`SingleTaskGP` on the compressed factor."""

from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from botorch.models.utils.assorted import (
    add_output_dim,
    fantasize,
    gpt_posterior_settings,
    multioutput_to_batch_mode_transform,
)
from botorch.posteriors import GPyTorchPosterior, TransformedPosterior
from botorch.utils.types import DEFAULT
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from linear_operator.operators import BlockDiagLinearOperator
from torch import Tensor

from .. import Compression
from .._extension import (
    SampletMultivariateNormal,
    as_floating,
    wrapped,
)
from ._base import BoTorchMixin, as_noise, stages


class SampletSingleTaskGP(BoTorchMixin, SingleTaskGP):  # type: ignore[misc]
    """BoTorch's `SingleTaskGP`, with its arguments and defaults, for many points in few inputs.

    The two classes have the same `state_dict`. Arrays, masked arrays, pandas and xarray objects
    are converted; a masked or missing entry is NaN.

    Args:
        train_X: `(*batch, N, d)`.
        train_Y: `(*batch, N, m)`. Each output has a factor of its own.
        train_Yvar: `(*batch, N, m)` known noise variances.
        covar_module: A plain GPyTorch kernel, which the model wraps in a `SampletKernel`.
        compression: Accuracy and resource options; `Compression()` by default.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        likelihood: Likelihood | None = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        outcome_transform: Any = DEFAULT,
        input_transform: InputTransform | None = None,
        *,
        compression: Compression | None = None,
    ) -> None:
        super().__init__(
            as_floating("train_X", train_X),
            as_floating("train_Y", train_Y),
            None if train_Yvar is None else as_floating("train_Yvar", train_Yvar),
            likelihood,
            covar_module,
            mean_module,
            outcome_transform,
            input_transform,
        )
        self.covar_module: Kernel = wrapped(self.covar_module, compression, None)
        if covar_module is None:  # `subset_output` finds parameters by name
            names = self._subset_batch_dict
            names["covar_module.base_kernel.raw_lengthscale"] = names.pop(
                "covar_module.raw_lengthscale"
            )

    def posterior(  # type: ignore[override]  # BoTorch's base classes disagree on it
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> GPyTorchPosterior | TransformedPosterior:
        """As in `SingleTaskGP`, at `(*batch, q, d)` points.

        `Standardize` and the joining of outputs would each hide the covariance in an operator
        that can only be sampled through a dense root, so both are done here.
        """
        self.eval()
        X = self.transform_inputs(as_floating("X", X))
        observation_noise = as_noise("observation_noise", observation_noise)
        with gpt_posterior_settings():
            if self._num_outputs > 1:
                X = add_output_dim(X, self._input_batch_shape)[0]
            normal = self._apply_noise(X, self(X), observation_noise)
        transforms = stages(getattr(self, "outcome_transform", None))
        while transforms and _is_plain_standardize(transforms[-1]):
            normal = _unstandardized(normal, transforms.pop(), self._num_outputs)
        if self._num_outputs > 1:
            normal = _joined_outputs(normal, output_indices)
        posterior: Any = GPyTorchPosterior(normal)
        for transform in reversed(transforms):
            posterior = transform.untransform_posterior(posterior, X=X)
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=X)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """A model that has also seen new observations, and shares the factor and the data.

        Args:
            X: `(*batch, q, d)`.
            Y: `(*batch, q, m)`, possibly with further batch dimensions in front.
            noise: `(*batch, q, m)` variances for a model with `train_Yvar`. As in
                `SingleTaskGP`, they are in the units of the transformed outcomes.
        """
        self.eval()
        X = as_floating("X", X)
        Y = as_floating("Y", Y)
        noise = as_noise("noise", noise)
        if hasattr(self, "outcome_transform"):
            Y = self.outcome_transform(Y, X=X)[0]
        if fantasize.off():
            self._validate_tensor_args(X=X, Y=Y, Yvar=noise, strict=False)
        if self._num_outputs > 1:
            X, Y, noise = multioutput_to_batch_mode_transform(X, Y, self._num_outputs, noise)
        else:
            Y, noise = Y.squeeze(-1), None if noise is None else noise.squeeze(-1)
        # As a column, since one point's batch of size one would itself be taken for a column.
        column = Y.unsqueeze(-1) if Y.dim() >= X.dim() - 1 else Y
        model = self._fantasy(X, column, noise, **kwargs)
        shape = model._aug_batch_shape = model.train_batch_shape
        model._input_batch_shape = shape[:-1] if self._num_outputs > 1 else shape
        return model


def _is_plain_standardize(transform: OutcomeTransform) -> bool:
    return type(transform) is Standardize and transform._outputs is None


def _unstandardized(
    normal: MultivariateNormal, transform: Standardize, num_outputs: int
) -> MultivariateNormal:
    """Rescale a `(*batch, q)` distribution, or `(*batch, m, q)` for several outputs."""
    offset, scale = (
        values.mT if num_outputs > 1 else values.squeeze(-1)
        for values in (transform.means, transform.stdvs)
    )
    covariance = normal.lazy_covariance_matrix * scale.square().unsqueeze(-1)
    return SampletMultivariateNormal(offset + scale * normal.loc, covariance)


def _joined_outputs(normal: MultivariateNormal, outputs: list[int] | None) -> MultivariateNormal:
    """From `(*batch, m, q)` to independent `(*batch, q, m)` outputs, or a choice of them."""
    mean, covariance = normal.loc, normal.lazy_covariance_matrix
    if outputs:
        index = torch.tensor(outputs, device=mean.device)
        mean, covariance = mean[..., index, :], covariance[..., index, :, :]
    if mean.size(-2) == 1:
        return SampletMultivariateNormal(mean[..., 0, :], covariance[..., 0, :, :])
    blocks = BlockDiagLinearOperator(covariance)
    return _IndependentOutputs(mean.mT, blocks, interleaved=False)


class _IndependentOutputs(MultitaskMultivariateNormal):
    """Floors each output's variances at its own scale, where GPyTorch's floor is absolute."""

    @property
    def variance(self) -> Tensor:
        blocks = self.lazy_covariance_matrix
        if self._interleaved or not isinstance(blocks, BlockDiagLinearOperator):
            return super().variance  # GPyTorch derived this one from ours
        return SampletMultivariateNormal(self.mean.mT, blocks.base_linear_op).variance.mT
