"""The Matérn function of any smoothness ν, as a table in the squared distance `s`.

With `z = √(2 ν s)` it is `f = 2 (z / 2)^ν K_ν(z) / Γ(ν)`, which is a mixture of Gaussians:

    f(s) = ∫ w(u) exp(−s λ) du,    λ = e⁻ᵘ / 2,    w = ν^ν exp(ν (u − eᵘ)) / Γ(ν).

The trapezoidal rule gives that integral to rounding. Only the weights depend on ν and only the
Gaussians on `s`, so each derivative is the same sum with one more factor. A table holds a
polynomial for each sixteenth of each power of two, which the leading bits of `s` select.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from .._native.compile import compiled
from .._native.threads import serial_blas
from .._native.types import Floats

# The powers of two that the table covers. Below them `s` counts as zero, and above them `f` is
# under 1e-25 for any ν above 1e-4.
_OCTAVES = np.arange(-128, 24)
# The singularity at zero lies 33 half-widths from a piece's centre, so 8 terms err by 66⁻⁸.
_PIECE_BITS = 4
_TERMS = 8
_PIECES = 2**_PIECE_BITS
_FREE_BITS = 52 - _PIECE_BITS  # The bits of a float64 that give the position within a piece.
# A row's index is the leading bits of `s` less this. The first row is for zero.
_ROW_OFFSET = (1023 + int(_OCTAVES[0])) * _PIECES - 1
_NODES = np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)
# The range of log₂(s λ) in the quadrature. The weights vanish below it, and the Gaussians above it.
_PRODUCT_OCTAVES = (-150, 8)
TABLE_SHAPE = (len(_OCTAVES) * _PIECES + 2, _TERMS)


@lru_cache(maxsize=64)
def matern_table(nu: float, in_square: int = 0, in_nu: int = 0) -> Floats:
    """The table of `f`, differentiated that often in `s` and at most twice in ν.

    Where a derivative is infinite at zero, it has its value at the smallest `s` there.
    """
    table = np.zeros(TABLE_SHAPE)
    if not 0 < nu < math.inf:
        return table + math.nan
    with serial_blas():
        values = _at_nodes(nu, in_square, in_nu)
        table[1:-1] = np.linalg.solve(np.vander(_NODES, increasing=True), values.T).T
    table[0, 0] = table[1, 0] if in_square else float(not in_nu)
    return table


def _at_nodes(nu: float, in_square: int, in_nu: int) -> Floats:
    """`(pieces, terms)` values at the Chebyshev nodes of every piece.

    The step in `u` divides an octave evenly, so all octaves of `s` share one matrix of Gaussians.
    """
    steps = math.ceil(3 + math.sqrt(nu))  # Per octave. The weights' peak is 1 / √ν wide.
    powers = np.arange(_PRODUCT_OCTAVES[0] * steps, _PRODUCT_OCTAVES[1] * steps) / steps
    mantissas = 1 + (np.arange(_PIECES)[:, None] + (_NODES + 1) / 2).ravel() / _PIECES
    gaussians = np.exp(-np.exp2(powers - 1)[:, None] * mantissas)
    u = (_OCTAVES[:, None] - powers) * math.log(2)
    shape = u - np.expm1(u)
    logarithm = nu * shape + (nu * math.log(nu) - nu - math.lgamma(nu))
    weights = np.exp(logarithm.clip(-400)) * (logarithm > -400) * (math.log(2) / steps)
    score = shape + (math.log(nu) - special.digamma(nu))
    if in_nu == 1:
        weights *= score
    elif in_nu == 2:
        weights *= score**2 + (1 / nu - special.polygamma(1, nu))
    if in_square:
        weights *= (-np.exp(-u) / 2) ** in_square
    return (weights @ gaussians).reshape(-1, _TERMS)


def matern_values(nu: float, squares: Floats, in_square: int = 0, in_nu: int = 0) -> Floats:
    """`f` or a derivative, at squared distances in lengthscales of any shape."""
    flat = np.require(squares, np.float64, ["C", "W"]).reshape(-1)
    out = np.empty(len(flat))
    look_up(matern_table(nu, in_square, in_nu), flat, len(flat), out)
    return out.reshape(squares.shape)


@compiled
def look_up(table: Floats, squares: Floats, count: int, out: Floats) -> None:
    """Evaluate a table at the first `count` of `squares`."""
    words = squares.view(np.int64)
    for j in range(count):
        row = np.uint64(min(max((words[j] >> _FREE_BITS) - _ROW_OFFSET, 0), len(table) - 1))
        t = (words[j] & (2**_FREE_BITS - 1)) * (2 / 2**_FREE_BITS) - 1
        square = t * t
        even = ((table[row, 6] * square + table[row, 4]) * square + table[row, 2]) * square
        odd = ((table[row, 7] * square + table[row, 5]) * square + table[row, 3]) * square
        value = (even + table[row, 0]) + (odd + table[row, 1]) * t
        out[j] = math.nan if math.isnan(squares[j]) else value
