"""A kernel whose amplitude and range vary, and its equivalent on points with further columns.

`SampletKernel` evaluates the modules once, in torch, and appends their values to its points. The
fused loops then see a plain kernel, and the gradient in those columns goes back by autograd.
"""

from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel
from linear_operator import to_dense
from torch import Tensor, nn

from ..kernels.amplified import Amplitude
from ..kernels.mapped import MappedKernel
from ..kernels.tree import active_columns, leaves, rewired
from .values import factors, require_module, warped


class NonstationaryKernel(MappedKernel):
    """`s(x) base_kernel(w(x), w(x')) s(x')`, for an amplitude `s` and a warp `w`.

    The modules get `(*batch, n, d)` points, and must treat each on its own: no dropout, and no
    batch normalisation.

    Args:
        base_kernel: Any kernel. Its `active_dims` count the columns of `w(x)`.
        log_amplitude: Gives `log s`, as `(*batch, n)` or `(*batch, n, 1)`; see `SmoothField`.
        warp: Gives `(*batch, n, k)` coordinates. The range is short where it stretches the inputs;
            see `SmoothWarp`.
        active_dims: The input columns to use.
    """

    def __init__(
        self,
        base_kernel: Kernel,
        log_amplitude: nn.Module | None = None,
        warp: nn.Module | None = None,
        active_dims: Any = None,
    ) -> None:
        super().__init__(base_kernel)
        self.active_dims = None if active_dims is None else torch.as_tensor(active_dims).long()
        for name, module in (("log_amplitude", log_amplitude), ("warp", warp)):
            if module is not None:
                require_module(name, module)
        self.log_amplitude = log_amplitude
        self.warp = warp

    @property
    def is_stationary(self) -> bool:
        return False

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Any:
        """The `(*batch, n, k)` matrix, or with `diag` its `(*batch, n)` diagonal."""
        left, rows = self._fields(x1)
        right, columns = (left, rows) if x2 is x1 else self._fields(x2)
        values = to_dense(self.base_kernel(left, right, diag=diag, **params))
        if rows is None or columns is None:
            return values
        return values * ((rows * columns).squeeze(-1) if diag else rows * columns.mT)

    def _fields(self, points: Tensor) -> tuple[Tensor, Tensor | None]:
        """`w`, and the column `s` if there is one."""
        images = points if self.warp is None else warped(self.warp, points)
        if self.log_amplitude is None:
            return images, None
        return images, factors("log_amplitude", self.log_amplitude, points)


def base_inputs(kernel: NonstationaryKernel, points: Tensor) -> Tensor:
    """What `forward` of its base kernel sees."""
    images = kernel._fields(points.to(next(kernel.parameters(), points)))[0].to(points)
    return images[..., active_columns(kernel.base_kernel, list(range(images.size(-1))))]


def with_fields(kernel: Kernel, sides: list[Tensor]) -> tuple[Kernel, list[Tensor]]:
    """An equivalent kernel without modules, and each set of points with its new columns."""
    inputs = list(range(sides[0].size(-1)))
    if not any(isinstance(leaf, NonstationaryKernel) for leaf, _ in leaves(kernel, inputs)):
        return kernel, sides
    sides = sides.copy()
    moves = any(side.requires_grad for side in sides) or _has_moving_columns(kernel)

    def append(values: list[Tensor]) -> list[int]:
        first = sides[0].size(-1)
        sides[:] = [torch.cat(pair, dim=-1) for pair in zip(sides, values, strict=True)]
        return list(range(first, sides[0].size(-1)))

    def replace(leaf: Kernel, columns: list[int]) -> Kernel | None:
        if not isinstance(leaf, NonstationaryKernel):
            return None
        images, amplitudes = zip(*(leaf._fields(side[..., columns]) for side in sides), strict=True)
        if leaf.warp is not None:
            columns = append(list(images))
        base = rewired(leaf.base_kernel, active_columns(leaf.base_kernel, columns), replace)
        if leaf.log_amplitude is None:
            return base
        return ProductKernel(base, Amplitude(append(list(amplitudes))[0], moves))

    return AdditiveKernel(rewired(kernel, inputs, replace)), sides


def _has_moving_columns(kernel: Kernel) -> bool:
    """Whether training needs the gradient in other columns than one amplitude's."""
    parts = [part for part in kernel.modules() if isinstance(part, NonstationaryKernel)]
    warps = nn.ModuleList(part.warp for part in parts if part.warp is not None)
    return len(parts) > 1 or any(parameter.requires_grad for parameter in warps.parameters())
