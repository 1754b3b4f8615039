"""A `System` that is factored on first use, and whose memory autograd can give back."""

import threading
from collections.abc import Callable

from torch import Tensor

from ..._native.types import Floats
from ..._system import Request, System
from ..tensors import as_tensor


class LazySystem:
    """The `System` of a request: built when first needed, and again after `release`.

    Attributes:
        points, kernel: The request's.
        announce: Is called before factoring, where the user would not expect that.
    """

    def __init__(self, request: Request, factor: Callable[[Request], System]) -> None:
        self.request = request
        self.points = request.points
        self.kernel = request.kernel
        self.announce: Callable[[Request], None] = lambda request: None
        self._factor = factor
        self._system: System | None = None
        self._lock = threading.Lock()

    @property
    def is_built(self) -> bool:
        return self._system is not None

    @property
    def is_dense(self) -> bool:
        """Whether it has been factored, and by dense Cholesky."""
        return (system := self._system) is not None and system.diagnostics.method == "dense"

    @property
    def system(self) -> System:
        with self._lock:
            if self._system is None:
                self.announce(self.request)
                self._system = self._factor(self.request)
            return self._system

    def release(self) -> None:
        with self._lock:
            self._system = None

    def gradients(
        self, logdet_weight: float, left: Floats, right: Floats, needs: tuple[bool, ...]
    ) -> tuple[Tensor | None, ...]:
        """`System.gradient` in the points, `theta` and the noise, where `needs` asks for any."""
        if not any(needs):
            return None, None, None
        gradient = self.system.gradient(logdet_weight, left, right, wrt_points=needs[0])
        return as_tensor(gradient.points), as_tensor(gradient.kernel), as_tensor(gradient.noise)
