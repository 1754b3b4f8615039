"""Which input columns each part of a composite kernel sees."""

from collections.abc import Iterator

from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel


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
