"""SciPy's BLAS and LAPACK for compiled loops, in place on row-major views.

Numba's own `@` copies strided views and allocates its result. Fortran reads a row-major matrix
as its transpose, which is why sides, triangles and operands look swapped below.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address

from .compile import compiled, intrinsic
from .types import Floats

_N, _T, _L, _R, _U = (ord(flag) for flag in "NTLRU")


def _routine(library: str, name: str) -> Any:
    """A callable for compiled code that takes the routine's arguments as one tuple.

    It links by symbol name rather than by address, so that callers can be cached on disk.
    """
    symbol = f"sampletgp_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        pointers = []
        values = cgutils.unpack_tuple(builder, packed[0])
        for kind, value in zip(signature.args[0], values, strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            else:  # a flag is the low byte of an integer
                passed = types.float64 if isinstance(kind, types.Float) else types.int32
                scalar = context.cast(builder, value, kind, passed)
                pointer = cgutils.alloca_once_value(builder, scalar)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)
        return context.get_dummy_value()

    return intrinsic(lambda typing_context, arguments: (types.void(arguments), generate))


_dgemm, _dgemv, _dtrsm, _dtrmm = (
    _routine("blas", f"d{n}") for n in ("gemm", "gemv", "trsm", "trmm")
)
_dpotrf, _dtrtri, _dgesv = (_routine("lapack", f"d{n}") for n in ("potrf", "trtri", "gesv"))


@compiled
def _pitch(matrix: Floats) -> int:
    """Entries from one row to the next."""
    return max(matrix.strides[0] // 8, matrix.shape[1], 1)


@compiled
def gemm(
    alpha: float, a: Floats, flip_a: bool, b: Floats, flip_b: bool, beta: float, c: Floats
) -> None:
    """`c ← alpha a b + beta c`, with `a` or `b` transposed where flipped."""
    rows, columns = c.shape
    inner = a.shape[0] if flip_a else a.shape[1]
    op_a, op_b = _T if flip_a else _N, _T if flip_b else _N
    if columns == 1 and inner > 0:
        op, step = _N if flip_a else _T, 1 if flip_b else _pitch(b)
        _dgemv((op, a.shape[1], a.shape[0], alpha, a, _pitch(a), b, step, beta, c, _pitch(c)))
    else:
        shape = (columns, rows, inner)
        _dgemm((op_b, op_a, *shape, alpha, b, _pitch(b), a, _pitch(a), beta, c, _pitch(c)))


@compiled
def solve_triangle(lower: Floats, flip: bool, b: Floats) -> None:
    """`b ← lower⁻¹ b`, or `lower⁻ᵀ b` if flipped."""
    op = _T if flip else _N
    _dtrsm((_R, _U, op, _N, b.shape[1], b.shape[0], 1.0, lower, _pitch(lower), b, _pitch(b)))


@compiled
def times_triangle(b: Floats, lower: Floats, flip: bool) -> None:
    """`b ← b lower`, or `b lowerᵀ` if flipped."""
    op = _T if flip else _N
    _dtrmm((_L, _U, op, _N, b.shape[1], b.shape[0], 1.0, lower, _pitch(lower), b, _pitch(b)))


@compiled
def cholesky(matrix: Floats) -> bool:
    """Overwrite the lower triangle with its Cholesky factor; whether there is one."""
    status = np.zeros(1, np.int32)
    _dpotrf((_U, len(matrix), matrix, _pitch(matrix), status))
    return status[0] == 0


@compiled
def invert_triangle(lower: Floats) -> None:
    """Overwrite a regular lower triangle with its inverse."""
    _dtrtri((_U, _N, len(lower), lower, _pitch(lower), np.zeros(1, np.int32)))


@compiled
def divide(b: Floats, a: Floats) -> None:
    """`b ← b a⁻¹` for a regular `a`, which is destroyed."""
    pivots, status = np.zeros(len(a), np.int32), np.zeros(1, np.int32)
    _dgesv((len(a), len(b), a, _pitch(a), pivots, b, _pitch(b), status))


@compiled
def copy(source: Floats, target: Floats) -> None:
    """`target[:] = source`, without the overlap checks and broadcasting of Numba's own."""
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j] = source[i, j]
