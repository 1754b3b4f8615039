"""GPyTorch's kernels with several outputs, and their equivalents on stacked rows.

`SampletKernel` repeats each point for each output, appends the output's number, and evaluates a
product with the `IndexKernel` on that column. The layers below know only such rows.
"""

import warnings

import torch
from gpytorch.kernels import (
    AdditiveKernel,
    Kernel,
    LCMKernel,
    MultitaskKernel,
    ProductKernel,
    ScaleKernel,
)
from torch import Tensor, nn

from .tree import active_columns, view


def stacked_points(points: Tensor, num_outputs: int) -> Tensor:
    """From `(*batch, n, d)` to `(*batch, n T, d + 1)`, with the outputs of a point together."""
    rows = points.repeat_interleave(num_outputs, dim=-2)
    outputs = torch.arange(num_outputs).repeat(points.size(-2)).to(points)
    return torch.cat([rows, outputs.expand(rows.shape[:-1]).unsqueeze(-1)], dim=-1)


def stacked_kernel(kernel: Kernel, num_inputs: int, num_outputs: int) -> Kernel:
    """A kernel of `stacked_points` with the same values and parameters."""

    def moved(part: Kernel, columns: list[int]) -> Kernel:
        """What `part.forward` does to these columns, as a kernel to be called on all of them."""
        formula = type(part).forward
        if formula is ScaleKernel.forward:
            return view(part, base_kernel=moved(part.base_kernel, columns), active_dims=None)
        if formula in (AdditiveKernel.forward, ProductKernel.forward):
            parts = [moved(each, active_columns(each, columns)) for each in part.kernels]
            return view(part, kernels=nn.ModuleList(parts), active_dims=None)
        if formula is LCMKernel.forward:
            return AdditiveKernel(*(moved(each, columns) for each in part.covar_module_list))
        if formula is not MultitaskKernel.forward and not any(
            isinstance(each, MultitaskKernel) for each in part.modules()
        ):
            some = torch.zeros(1, len(columns))
            if part.num_outputs_per_input(some, some) != 1:
                raise NotImplementedError(
                    f"SampletKernel needs one output per input, which a {type(part).__name__} has "
                    "not. For correlated outputs, use a MultitaskKernel or an LCMKernel."
                )
        if formula is not MultitaskKernel.forward:
            raise NotImplementedError(
                "For several outputs per input, SampletKernel takes a MultitaskKernel or an "
                f"LCMKernel, and their sums, products and scales, but not a {type(part).__name__} "
                "beside or around them. Put it inside, as in MultitaskKernel(kernel, num_tasks)."
            )
        if part.num_tasks != num_outputs:
            raise ValueError(
                f"One part of the kernel has {num_outputs} outputs and another {part.num_tasks}. "
                "Give all the same num_tasks."
            )
        data = part.data_covar_module
        # An outer selection of the same columns has done what the inner one was meant to.
        is_selected = data.active_dims is None or (
            part.active_dims is not None and part.active_dims.equal(data.active_dims)
        )
        if not is_selected and data.active_dims.tolist() != list(range(len(columns))):
            warnings.warn(
                "GPyTorch's MultitaskKernel and LCMKernel ignore the active_dims of the kernel "
                "that they are given, and so does SampletKernel. Write MultitaskKernel(kernel, "
                "num_tasks, active_dims=...) instead, and add several such kernels with +.",
                stacklevel=2,
            )
        return product_on(data, columns, part.task_covar_module, [num_inputs])

    return moved(kernel, list(range(num_inputs)))


def product_on(first: Kernel, columns: list[int], second: Kernel, others: list[int]) -> Kernel:
    """The product of `first.forward` on some columns and `second.forward` on others."""
    return ProductKernel(
        view(first, active_dims=torch.tensor(columns)),
        view(second, active_dims=torch.tensor(others)),
    )
