"""The parts of a composite kernel: which input columns each sees, and how to swap one."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel

_REGISTRIES = ("_parameters", "_buffers", "_modules")


def active_columns(kernel: Kernel, columns: list[int]) -> list[int]:
    """The columns that `kernel.__call__` passes to `kernel.forward`."""
    if kernel.active_dims is None:
        return columns
    return [columns[int(index)] for index in kernel.active_dims.reshape(-1)]


def leaves(kernel: Kernel, columns: list[int]) -> Iterator[tuple[Kernel, list[int]]]:
    """The kernels below all scales, sums and products, if `kernel.forward` sees `columns`."""
    if isinstance(kernel, ScaleKernel):
        yield from leaves(kernel.base_kernel, columns)
    elif isinstance(kernel, AdditiveKernel | ProductKernel):
        for part in kernel.kernels:
            yield from leaves(part, active_columns(part, columns))
    else:
        yield kernel, columns


def rewired(
    kernel: Kernel, columns: list[int], replace: Callable[[Kernel, list[int]], Kernel | None]
) -> Kernel:
    """What `kernel.forward` does to these columns, as a kernel to be called on all of them.

    Args:
        replace: Gives such a kernel for a leaf and its columns, or `None` to keep the leaf.
    """
    if isinstance(kernel, ScaleKernel):
        base = rewired(kernel.base_kernel, columns, replace)
        return view(kernel, base_kernel=base, active_dims=base.active_dims)
    if isinstance(kernel, AdditiveKernel | ProductKernel):
        parts = [rewired(part, active_columns(part, columns), replace) for part in kernel.kernels]
        return view(kernel, kernels=torch.nn.ModuleList(parts), active_dims=None)
    return replace(kernel, columns) or view(kernel, active_dims=torch.tensor(columns))


def view(module: Any, **members: Any) -> Any:
    """A shallow copy of the module, with these parameters, buffers or other members replaced."""
    twin = object.__new__(type(module))
    registries = {name: getattr(module, name).copy() for name in _REGISTRIES}
    vars(twin).update(vars(module), **registries)
    for name, value in members.items():
        next((each for each in registries.values() if name in each), vars(twin))[name] = value
    return twin
