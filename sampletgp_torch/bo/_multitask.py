"""`MultiTaskGP` and `KroneckerMultiTaskGP` on the compressed factor."""

from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models import KroneckerMultiTaskGP, MultiTaskGP
from botorch.models.transforms.outcome import Standardize, StratifiedStandardize
from botorch.models.utils.assorted import _make_X_full, gpt_posterior_settings
from botorch.posteriors import GPyTorchPosterior, TransformedPosterior
from botorch.sampling import MCSampler
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, HadamardGaussianLikelihood
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from .. import Compression
from .._extension import (
    RescaledOperator,
    SampletMultitaskNormal,
    SampletMultivariateNormal,
    as_floating,
    samplet_kernels,
    wrapped,
)
from ._base import BoTorchMixin, as_noise, stages

_Posterior = GPyTorchPosterior | TransformedPosterior


class _SeveralTasks(BoTorchMixin):
    covar_module: Kernel

    def _wrap_kernel(self, compression: Compression | None) -> None:
        if samplet_kernels(self.covar_module):
            raise ValueError(
                f"{type(self).__name__} wraps the whole kernel itself. Pass the plain kernel, and "
                "any Compression as compression=."
            )
        self.covar_module = wrapped(self.covar_module, compression, None)

    @property
    def batch_shape(self) -> torch.Size:
        return self.train_batch_shape

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """A model that has also seen new observations, and shares the factor and the data.

        Args:
            X, Y: As the constructor's, and `Y` possibly with further batch dimensions in front.
            noise: `(*batch, q, 1)` variances for a model with `train_Yvar`, in the units of the
                transformed outcomes.
        """
        self.eval()
        X, Y, noise = as_floating("X", X), as_floating("Y", Y), as_noise("noise", noise)
        if hasattr(self, "outcome_transform"):
            Y = self.outcome_transform(Y, X=X)[0]
        return self._fantasy(X, Y, None if noise is None else noise.squeeze(-1), **kwargs)

    def _unstandardized(self, normal: MultivariateNormal, X: Tensor) -> tuple[Tensor, Any, list]:
        """The flat mean and the covariance at `X`, and the outcome transforms that remain.

        `Standardize` would hide the covariance in an operator that needs a dense root to sample.
        """
        mean, covariance = normal.loc, normal.lazy_covariance_matrix
        transforms = stages(getattr(self, "outcome_transform", None))
        while transforms and type(transforms[-1]) in (Standardize, StratifiedStandardize):
            if transforms[-1]._outputs is not None:
                break
            offset, scale, _ = transforms.pop()._get_per_input_means_stdvs(X, False)
            offset, scale = (
                values.expand(*values.shape[:-2], X.size(-2), -1).flatten(-2)
                for values in (offset, scale)
            )
            mean, covariance = offset + scale * mean, RescaledOperator(covariance, scale)
        return mean, covariance, transforms


def _finished(
    normal: MultivariateNormal, transforms: list, last: PosteriorTransform | None, X: Tensor
) -> _Posterior:
    posterior: Any = GPyTorchPosterior(normal)
    for transform in reversed(transforms):
        posterior = transform.untransform_posterior(posterior, X=X)
    return posterior if last is None else last(posterior=posterior, X=X)


class SampletMultiTaskGP(_SeveralTasks, MultiTaskGP):  # type: ignore[misc]
    """BoTorch's `MultiTaskGP`, with its arguments, defaults and `state_dict`, for many points.

    Args:
        train_X: `(N, d + 1)`, with the tasks' numbers in the column `task_feature`.
        train_Y: `(N, 1)`.
        train_Yvar: `(N, 1)` known noise variances.
        args, kwargs: The other arguments of `MultiTaskGP`. `covar_module` is a plain kernel.
        compression: Accuracy and resource options; `Compression()` by default.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        task_feature: int,
        train_Yvar: Tensor | None = None,
        *args: Any,
        compression: Compression | None = None,
        **kwargs: Any,
    ) -> None:
        X, Y = as_floating("train_X", train_X), as_floating("train_Y", train_Y)
        noise = None if train_Yvar is None else as_floating("train_Yvar", train_Yvar)
        if Y.shape != (*X.shape[:-1], 1):
            raise ValueError(
                f"train_Y must have one value per row of train_X, shape {(*X.shape[:-1], 1)}, but "
                f"has shape {tuple(Y.shape)}. For a column per task, use "
                "SampletKroneckerMultiTaskGP."
            )
        super().__init__(X, Y, task_feature, noise, *args, **kwargs)
        if self._task_mapper is not None and type(self.likelihood) is HadamardGaussianLikelihood:
            raise ValueError(
                f"The tasks are {sorted(self._expected_task_values)}, but the noise per task is "
                f"looked up by the numbers 0 to {self.num_tasks - 1}, and would be zero for the "
                "others. Number the tasks from 0, without gaps."
            )
        self._wrap_kernel(compression)

    def _split_inputs(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """BoTorch's would round a task's number down, and so merge tasks."""
        tasks = x[..., self._task_feature].detach()
        if len(wrong := tasks[tasks != tasks.round()]):
            raise ValueError(
                f"Column {self._task_feature} must hold the tasks' whole numbers, not "
                f"{wrong[0].item():g}. Leave it out of any input transform, as by "
                "Normalize(indices=...), and fix it while optimising."
            )
        return super()._split_inputs(x)

    def _rows(self, X: Tensor, output_indices: list[int] | None = None) -> tuple[Tensor, int]:
        """`(*batch, m q, d + 1)` rows, task by task, and `m`; one if `X` names its own tasks."""
        width = self.num_non_task_features
        if X.dim() < 2 or X.size(-1) not in (width, width + 1):
            raise ValueError(
                f"X must have shape (*batch, q, {width}), or one more column for the task, not "
                f"{tuple(X.shape)}."
            )
        if X.size(-1) > width:
            if output_indices is not None:
                raise ValueError("output_indices must be None when X has a column for the task.")
            return X, 1
        tasks = self._output_tasks if output_indices is None else output_indices
        if not len(tasks):
            raise ValueError("output_indices must name at least one task.")
        return _make_X_full(X, tasks, self._task_feature), len(tasks)

    def posterior(  # type: ignore[override]  # BoTorch's base classes disagree on it
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> _Posterior:
        """As in `MultiTaskGP`: of the output tasks, or with a task column of each row's own.

        Given noise is `(*batch, q, m)`, in transformed units.
        """
        X, noise = as_floating("X", X), as_noise("observation_noise", observation_noise)
        rows, count = self._rows(X, output_indices)
        self.eval()
        rows = self.transform_inputs(rows)
        with gpt_posterior_settings():
            normal = self(rows)
            if torch.is_tensor(noise):
                each = _by_task(noise, rows.size(-2) // count, count)[..., 0]
                noisy = normal.lazy_covariance_matrix.add_diagonal(each.expand_as(normal.loc))
                normal = SampletMultivariateNormal(normal.loc, noisy)
            else:
                normal = self._apply_noise(rows, normal, noise)
        mean, covariance, transforms = self._unstandardized(normal, rows)
        if count == 1:
            normal = SampletMultivariateNormal(mean, covariance)
        else:
            by_task = mean.unflatten(-1, (count, -1))
            normal = SampletMultitaskNormal(by_task.mT, covariance, interleaved=False)
        return _finished(normal, transforms, posterior_transform, X)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """A model that has also seen new observations, and shares the factor and the data.

        Args:
            X: As for `posterior`, with or without a column for the task.
            Y: Shaped like the posterior's mean, possibly with further batch dimensions in front.
            noise: Likewise, for a model with `train_Yvar`, in transformed units.
        """
        X, Y, noise = as_floating("X", X), as_floating("Y", Y), as_noise("noise", noise)
        (rows, count), size = self._rows(X), X.size(-2)
        if Y.shape[-2:] != (size, count):
            raise ValueError(f"Y must have shape (*batch, {size}, {count}), not {tuple(Y.shape)}.")
        noise = None if noise is None else _by_task(noise, size, count)
        return super().condition_on_observations(rows, _by_task(Y, size, count), noise, **kwargs)

    def fantasize(
        self,
        X: Tensor,
        sampler: MCSampler,
        observation_noise: Tensor | None = None,
        **kwargs: Any,
    ) -> Self:
        """As in BoTorch. With `train_Yvar`, the noise is by default each task's mean."""
        if observation_noise is None and isinstance(self.likelihood, FixedNoiseGaussianLikelihood):
            rows, count = self._rows(as_floating("X", X))
            zeros = rows.new_zeros(rows.shape[:-1])
            noisy = self._apply_noise(
                rows, MultivariateNormal(zeros, DiagLinearOperator(zeros)), True
            )
            variances = noisy.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
            observation_noise = variances.unflatten(-1, (count, -1)).mT
        return super().fantasize(X, sampler, observation_noise, **kwargs)


def _by_task(values: Tensor, size: int, count: int) -> Tensor:
    """From values that broadcast to `(*batch, q, m)` to `(*batch, m q, 1)`, task by task."""
    return values.expand(*values.shape[:-2], size, count).mT.flatten(-2).unsqueeze(-1)


class SampletKroneckerMultiTaskGP(_SeveralTasks, KroneckerMultiTaskGP):  # type: ignore[misc]
    """BoTorch's `KroneckerMultiTaskGP`, with its arguments, defaults and `state_dict`.

    Its posterior is a `GPyTorchPosterior`, with the covariances between points and tasks.

    Args:
        train_X: `(*batch, N, d)`.
        train_Y: `(*batch, N, m)`. NaN is a gap.
        args, kwargs: The other arguments of `KroneckerMultiTaskGP`. `data_covar_module` is a plain
            kernel, and the likelihood has rank 0.
        compression: Accuracy and resource options; `Compression()` by default.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        *args: Any,
        compression: Compression | None = None,
        **kwargs: Any,
    ) -> None:
        X, Y = as_floating("train_X", train_X), as_floating("train_Y", train_Y)
        super().__init__(X, Y, *args, **kwargs)
        self._wrap_kernel(compression)

    def posterior(  # type: ignore[override]  # BoTorch's base classes disagree on it
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> _Posterior:
        """At `(*batch, q, d)` points. Given noise is `(*batch, q, m)`, in transformed units."""
        self.eval()
        X = self.transform_inputs(as_floating("X", X))
        noise = as_noise("observation_noise", observation_noise)
        with gpt_posterior_settings():
            normal = self(X)
            if torch.is_tensor(noise):
                each = noise.expand_as(normal.mean).flatten(-2)
                noisy = normal.lazy_covariance_matrix.add_diagonal(each)
                normal = SampletMultitaskNormal(normal.mean, noisy)
            elif noise:
                normal = self.likelihood(normal)
        mean, covariance, transforms = self._unstandardized(normal, X)
        normal = SampletMultitaskNormal(mean.unflatten(-1, normal.event_shape), covariance)
        if output_indices is not None:
            if transforms:
                raise ValueError("output_indices needs Standardize or no outcome transform.")
            normal = normal[..., torch.tensor(output_indices)]
        return _finished(normal, transforms, posterior_transform, X)

    # For `load_state_dict`. BoTorch's own take several outputs for a batch, and transpose them.

    def _extract_targets_and_noise(self) -> tuple[Tensor, None]:
        return self.train_targets, None

    def _restore_targets_and_noise(self, Y: Tensor, Yvar: Tensor | None, strict: bool) -> None:
        self.set_train_data(targets=Y, strict=strict)
