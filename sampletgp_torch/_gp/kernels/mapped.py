"""What the kernels that hand other coordinates to a base kernel share."""

from typing import Any

import torch
from gpytorch.kernels import Kernel


class MappedKernel(Kernel):
    """Like a `ScaleKernel`, it takes over the `active_dims` of `base_kernel`, and its batch."""

    def __init__(self, base_kernel: Kernel, active_dims: Any = None) -> None:
        name = type(self).__name__
        if not isinstance(base_kernel, Kernel):
            raise TypeError(
                f"The base_kernel of a {name} must be a GPyTorch kernel such as MaternKernel(), "
                f"not {base_kernel!r}."
            )
        if any(hasattr(part, "prediction_compression") for part in base_kernel.modules()):
            raise ValueError(f"The SampletKernel goes around the {name}, not inside it.")
        if active_dims is not None and base_kernel.active_dims is not None:
            raise ValueError(f"Give active_dims to the {name} or to its base_kernel, not to both.")
        super().__init__(
            active_dims=base_kernel.active_dims if active_dims is None else active_dims
        )
        self.base_kernel = base_kernel

    @property
    def batch_shape(self) -> torch.Size:
        return self.base_kernel.batch_shape

    @batch_shape.setter
    def batch_shape(self, value: torch.Size) -> None:
        """GPyTorch sets that of `base_kernel` too, whenever it sets this."""

    def num_outputs_per_input(self, x1: torch.Tensor, x2: torch.Tensor) -> int:
        return self.base_kernel.num_outputs_per_input(x1, x2)
