"""Dense Cholesky, for problems too small to gain from compression."""

from ...._native.memory import require_memory
from ...interface import Method, System
from ...request import Request
from .system import DenseSystem

_FLOP_RATE = 6e10  # of LAPACK on the benchmark machine


class DenseCholesky:
    name = "lapack"

    def cost(self, request: Request) -> float:
        return request.size**3 / _FLOP_RATE  # a third for the factor, the rest for its inverse

    def factor(self, request: Request, kept: None) -> tuple[System, None]:
        needed = 3 * 8.0 * request.size**2  # the matrix, its factor and the gradient's weights
        require_memory(needed, request.options.max_memory, "Dense Cholesky")
        return DenseSystem(request.points, request.kernel, request.noise), None


METHODS: tuple[Method, ...] = (DenseCholesky(),)
