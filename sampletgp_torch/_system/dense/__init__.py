"""Dense Cholesky, for problems too small to gain from compression."""

from ..._native.memory import require_memory
from ..effort import CORES, Effort, dense_seconds
from ..interface import Method, System
from ..request import Request
from .system import DenseSystem


class DenseCholesky:
    name = "lapack"

    def cost(self, request: Request) -> float:
        return dense_seconds(request) / CORES

    def factor(self, request: Request, kept: None, effort: Effort) -> tuple[System, None]:
        require_memory(dense_bytes(request), request.options.max_memory, "Dense Cholesky")
        return DenseSystem(request.points, request.kernel, request.noise), None


def dense_bytes(request: Request) -> float:
    """Of the matrix, its factor and the gradient's weights."""
    return 3 * 8.0 * request.size**2


METHODS: tuple[Method, ...] = (DenseCholesky(),)
