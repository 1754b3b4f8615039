"""Kernels that adapt to the points they are given, and so cannot be evaluated block by block."""

import torch
from gpytorch.kernels import InducingPointKernel, Kernel, RFFKernel
from torch import Tensor


def settle(kernel: Kernel, points: Tensor) -> None:
    """Make the kernel one fixed function of a pair of points, or refuse it."""
    for part in kernel.modules():
        if isinstance(part, InducingPointKernel) or getattr(part, "grid_is_dynamic", False):
            raise NotImplementedError(
                f"{type(part).__name__} adapts to the points that it is given, so SampletKernel "
                "cannot evaluate it block by block. Wrap its base kernel in its place: "
                "SampletKernel needs no inducing points or grid."
            )
        if isinstance(part, RFFKernel) and not hasattr(part, "randn_weights"):
            with torch.no_grad():  # it draws its frequencies at the first call
                kernel.forward(points[..., :1, :], points[..., :1, :]).to_dense()
