"""Kernel values on many 8 × 8 tiles at once.

`points` are `(T, d, 8)`, in groups of eight. Tile `n` is between `points[rows[n]]` and
`points[columns[n]]`. There may be no tiles at all.
"""

import torch

from .._native.autograd import gradients_of
from .._native.registers import WIDTH, new_tiles
from .._native.threads import spans
from .._native.types import Floats, Ints
from .function import KernelFunction, row_by_row

_FORMULA_TILES = 512  # Autograd keeps about 100 numbers for each entry, so these take 26 MB.


def kernel_tiles(
    kernel: KernelFunction, points: Floats, rows: Ints, columns: Ints, out: Floats
) -> None:
    """Fill the first `n` of the `(n or more, 8, 8)` tiles."""
    if len(rows):
        kernel.tiles(points, rows, columns, out)


def pull_back_tiles(
    kernel: KernelFunction, points: Floats, rows: Ints, columns: Ints, cotangent: Floats
) -> Floats | float:
    """`(P,)` gradient of the tiles' sum, weighted by the first `n` of `cotangent`."""
    return kernel.pull_back_tiles(points, rows, columns, cotangent) if len(rows) else 0.0


def num_derivatives(inputs: int, order: int) -> int:
    """The `J` of `derivative_tiles`; the value counts as one."""
    return sum(inputs**power for power in range(order + 1))


def derivative_tiles(
    kernel: KernelFunction,
    points: Floats,
    rows: Ints,
    columns: Ints,
    order: int,
    out: Floats | None = None,
) -> Floats:
    """`(n, J, 8, 8)` derivatives of each entry in its column's point, up to `order` 0, 1 or 2.

    Along `J` come the value, then the `d` first derivatives, then the `d²` second ones row by row.
    What two orders have in common agrees to the last bit. Where two points coincide, a stationary
    kernel's first derivatives are zero, and second ones are those of its `formula`.

    Args:
        out: A C-ordered float64 buffer of any shape with room for the result, which is then a view
            of its start.
    """
    if order not in (0, 1, 2):
        raise ValueError(f"Kernels have derivatives of order 0, 1 and 2, not {order}.")
    inputs = points.shape[1]
    shape = len(rows), num_derivatives(inputs, order)
    if out is None:
        out = new_tiles(*shape)
    elif not out.flags.c_contiguous:
        raise ValueError("The buffer for derivative tiles must be C-ordered.")
    out = out.reshape(-1)[: shape[0] * shape[1] * WIDTH**2].reshape(*shape, WIDTH, WIDTH)
    if len(rows):
        kernel.gradient_tiles(points, rows, columns, order, out)
    for part in spans(len(rows), _FORMULA_TILES) if order == 2 else ():
        out[part, 1 + inputs :] = _second_derivatives(kernel, points, rows[part], columns[part])
    return out


def _second_derivatives(
    kernel: KernelFunction, points: Floats, rows: Ints, columns: Ints
) -> Floats:
    """`(n, d², 8, 8)`, by differentiating the kernel's formula twice."""

    def slopes(values: torch.Tensor) -> torch.Tensor:
        return gradients_of(values.sum(), [right], again=True)[0]

    with torch.inference_mode(False), torch.enable_grad():
        left, right = map(torch.from_numpy, row_by_row(points, rows, columns))
        first = slopes(kernel.formula(left, right.requires_grad_(), torch.tensor(kernel.theta)))
        second = torch.cat([slopes(each).detach() for each in first.unbind(-1)], dim=-1)
    return second.reshape(len(rows), WIDTH, WIDTH, -1).movedim(-1, 1).numpy()
