"""Gaussian draws from a generator of the caller's choice; `None` stands for torch's global one."""

from inspect import signature

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import LinearOperator
from torch import Tensor

_NO_SHAPE = torch.Size()


def white_like(tensor: Tensor, generator: torch.Generator | None) -> Tensor:
    """`torch.randn_like`, with a generator that may be on another device."""
    device = tensor.device if generator is None else generator.device
    return torch.empty_like(tensor, device=device).normal_(generator=generator).to(tensor.device)


def root_samples(
    covariance: LinearOperator, num_samples: int, generator: torch.Generator | None
) -> Tensor:
    """`(num_samples, *batch, n)` zero-mean draws by a root of the `(*batch, n, n)` covariance."""
    if generator is None:
        return LinearOperator.zero_mean_mvn_samples(covariance, num_samples)
    is_scalar = covariance.size(-1) == 1
    root = covariance.to_dense().sqrt() if is_scalar else covariance.root_decomposition().root
    shape = (*covariance.batch_shape, root.size(-1), num_samples)
    white = white_like(torch.empty(shape, dtype=root.dtype, device=root.device), generator)
    return (root @ white).movedim(-1, 0).contiguous()


class SeedableNormal(MultivariateNormal):
    """A `MultivariateNormal` whose samples can come from a given `torch.Generator`."""

    def rsample(
        self,
        sample_shape: torch.Size = _NO_SHAPE,
        base_samples: Tensor | None = None,
        *,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """`(*sample_shape, *batch, n)` draws. With a generator, the global one is left alone."""
        if generator is None:
            return super().rsample(sample_shape, base_samples)
        if not isinstance(generator, torch.Generator):
            raise TypeError(
                "generator must be a torch.Generator, such as torch.Generator().manual_seed(0), "
                f"not {generator!r}."
            )
        if base_samples is not None:
            raise ValueError("base_samples are the random numbers: give them or a generator.")
        covariance = self.lazy_covariance_matrix.evaluate_kernel()
        count = torch.Size(sample_shape).numel()
        if "generator" in signature(covariance.zero_mean_mvn_samples).parameters:  # ours
            draws = covariance.zero_mean_mvn_samples(count, generator=generator)
        else:
            draws = root_samples(covariance, count, generator)
        return (draws + self.loc).view((*sample_shape, *self.loc.shape))

    def sample(
        self,
        sample_shape: torch.Size = _NO_SHAPE,
        base_samples: Tensor | None = None,
        *,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """As `rsample`, without gradients."""
        with torch.no_grad():
            return self.rsample(sample_shape, base_samples, generator=generator)
