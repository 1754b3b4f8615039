"""The kernel's anisotropy and smoothness, from which the methods shape their cluster trees."""

import numpy as np

from .._kernel.function import KernelFunction
from .._native.types import Floats
from .request import Request

# With more inputs, nearly all clusters are neighbours at any feasible size, and nothing compresses.
MOST_INPUTS = 4
# A term that is this many times longer than wide, across round clusters, doubles the time of a
# step. It is a rough fit to one observation: two crossed terms of 10 : 1 take five times as long.
_DOUBLING = 5.0
# For each row, the kernel's values grow with the number of outputs, and the Cholesky factors with
# its square.
_OUTPUT_POWER = 1.3


def varying_scales(kernel: KernelFunction, points: Floats) -> Floats:
    """`(d,)` the kernel's inverse lengths; 0 for an axis along which the points do not vary."""
    return kernel.axis_scales * [(column != column[0]).any() for column in points.T]


def axis_scales(request: Request) -> Floats:
    """`(d,)` weights, at most 1; 0 for an axis that the kernel ignores or that does not vary."""
    scales = varying_scales(request.kernel, request.points)
    if not 0 < scales.max() < np.inf:
        return np.eye(len(scales))[0]
    dimension = np.count_nonzero(scales)
    if dimension > MOST_INPUTS:
        raise ValueError(
            f"The kernel varies along {dimension} inputs; samplets are made for 1 to 3 and "
            f"refuse more than {MOST_INPUTS}, where the factor is dense "
            f"({8 * request.size**2 / 1e9:.3g} GB for {request.size} points). Select inputs "
            "with active_dims, raise Compression(dense_below=...) to go dense on purpose, or "
            "use an approximation such as SVGP or Vecchia's."
        )
    return scales / scales.max()


def dimension(request: Request) -> int:
    """The inputs that count."""
    return int(np.count_nonzero(axis_scales(request)))


def rounded(scales: Floats) -> Floats:
    """The nearest powers of two, so that close hyperparameters give the same tree."""
    return np.where(scales > 0, np.exp2(np.log2(scales + (scales == 0)).round()), 0.0)


def still_serves(built_with: Floats, scales: Floats, request: Request) -> bool:
    """Whether a tree with those rounded scales may be used for these."""
    if np.array_equal(built_with, rounded(scales)):
        return True
    is_close = np.all((built_with <= 2 * scales) & (scales <= 2 * built_with))
    return bool(is_close) and request.budget.follows_history


def is_rough(request: Request) -> bool:
    """Whether increments have a variance like their length, as for Matérn 1/2, not its square."""
    scales = request.kernel.axis_scales
    step = np.divide(1e-3, scales, out=np.zeros(len(scales)), where=scales > 0)  # lengthscales
    line = (request.points[0] + np.arange(3)[:, None] * step)[None]
    block = request.kernel.blocks(line, line)[0]
    single, double = block[0, 0] + block.diagonal()[1:] - 2 * block[0, 1:]
    return bool(double < 3 * single)  # the ratio is 2 if rough, and 4 if smooth


def decay_order(request: Request, eigenvalue: float) -> float:
    """The power of the scale by which the kernel's detail falls where it meets the noise.

    It is 2ν for a Matérn kernel and up to 8 for RBF: the growth of the variance of a fourth
    difference, along the diagonal of the data, when the step is doubled.
    """
    low, high = request.points.min(axis=0), request.points.max(axis=0)
    steps = np.exp2(np.arange(-30.0, -1.0))
    lines = low + (steps[:, None] * np.arange(5))[..., None] * (high - low)
    weights = np.array([1, -4, 6, -4, 1]) / np.sqrt(70)
    detail = request.kernel.blocks(lines, lines) @ weights @ weights
    # Averages of some dozens of points see this far below the small eigenvalues.
    (seen,) = np.nonzero(detail[:-1] > max(eigenvalue / 100, request.rounding))
    if not len(seen) or detail[seen[0] + 1] <= 0:
        return 0.0
    return float(np.log2(detail[seen[0] + 1] / detail[seen[0]]))


def output_factor(request: Request) -> float:
    """The same for several outputs, whose conditioning sets hold them all."""
    outputs = request.kernel.outputs
    return outputs.size**_OUTPUT_POWER if outputs else 1.0


def ridge_factor(request: Request) -> float:
    """By how much terms that are long across the round clusters raise a method's work.

    Such a term must be resolved along its whole length, and that is at most the data's extent.
    """
    most = request.size ** (1 / dimension(request))
    elongation = min(request.kernel.traits.elongation, most)
    return (1 + (elongation / _DOUBLING) ** 2) / (1 + _DOUBLING**-2)


def season_factor(request: Request) -> float:
    """The same for a periodic factor, which ties a point to all the periods that its term lasts.

    The law was matched to steps on lines and on stations, with 3 to 80 periods.
    """
    periods = request.kernel.traits.periods
    return 1 + periods**2 * request.active_share if periods else 1.0
