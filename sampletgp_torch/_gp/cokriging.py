"""The modules of a `SampletGP` with correlated outputs."""

from typing import Any

import torch
from gpytorch.kernels import Kernel, MaternKernel, MultitaskKernel
from gpytorch.likelihoods import Likelihood, MultitaskGaussianLikelihood
from gpytorch.means import ConstantMean, Mean, MultitaskMean
from torch import Tensor

from .kernel import samplet_kernels
from .layout import has_columns
from .noise import default_constraint
from .operators.bypass import CORRELATED_NOISE


def _counts(kernel: Any) -> set[int]:
    parts = kernel.modules() if isinstance(kernel, Kernel) else ()
    return {part.num_tasks for part in parts if isinstance(part, MultitaskKernel)}


def count_outputs(kernel: Any, likelihood: Any) -> int:
    """The columns of the targets, by either module; zero if neither has several outputs."""
    counts = _counts(kernel)
    if has_columns(likelihood):
        counts.add(likelihood.num_tasks)
    elif counts == {1}:
        return 0
    elif counts and likelihood is not None:
        raise TypeError(
            "A kernel with several outputs needs a MultitaskGaussianLikelihood, not a "
            f"{type(likelihood).__name__}. For known noise, stack the outputs as rows with a "
            "column for their number, and multiply the kernel by an IndexKernel on that column."
        )
    if len(counts) > 1:
        raise ValueError(
            f"The kernels and the likelihood disagree on the number of outputs: {sorted(counts)}. "
            "Give all the same num_tasks."
        )
    return counts.pop() if counts else 0


def output_modules(
    x: Tensor, y: Tensor, likelihood: Any, mean: Mean | None, kernel: Kernel | None
) -> tuple[Likelihood, Mean, Kernel]:
    """Those for `(*batch, N, T)` targets, from the user's, which may be for one output."""
    count, batch_shape = y.size(-1), torch.broadcast_shapes(x.shape[:-2], y.shape[:-2])
    if likelihood is None:
        bound = min(map(default_constraint, y.unbind(-1)), key=lambda each: each.default_bound)
        likelihood = MultitaskGaussianLikelihood(
            count, batch_shape=batch_shape, noise_constraint=bound, has_global_noise=False
        )
    if likelihood.has_task_noise and likelihood.rank:
        raise NotImplementedError(CORRELATED_NOISE)
    mean = mean or ConstantMean(batch_shape=batch_shape)
    if isinstance(mean, MultitaskMean) and mean.num_tasks != count:
        raise ValueError(f"mean_module has {mean.num_tasks} outputs, but train_y has {count}.")
    with torch.no_grad():
        if mean.to(x)(x[..., :1, :]).shape[-2:] != (1, count):
            mean = MultitaskMean(mean, count)
    if kernel is None:
        kernel = MaternKernel(nu=2.5, batch_shape=batch_shape)
    if isinstance(kernel, Kernel) and not _counts(kernel):
        if samplet_kernels(kernel):
            raise ValueError(
                "For several outputs, pass the plain kernel, or "
                "SampletKernel(MultitaskKernel(kernel, num_tasks))."
            )
        # With the diagonal, this rank gives every covariance between the outputs.
        rank = max(count - 1, 1)
        kernel = MultitaskKernel(
            kernel, count, rank, batch_shape=batch_shape, active_dims=kernel.active_dims
        )
    return likelihood, mean, kernel
