"""The user's accuracy and resource options."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

# The budgets are scaled so that this tolerance keeps the accuracy that the manual promises.
DEFAULT_TOLERANCE = 1e-3
SOLVERS = ("auto", "supernodal", "cholmod", "multilevel")


@dataclass(frozen=True, kw_only=True)
class Compression:
    """How the kernel matrix is compressed and factored. The defaults keep the accuracy promise.

    Args:
        tolerance: Error allowed in the matrix, relative to its small eigenvalues. Lower is more
            accurate and slower; 0 keeps every entry.
        degree: Samplets annihilate polynomials up to this degree (the thesis's q). Chosen from
            the kernel and the number of inputs by default.
        eta: Drop the entries of clusters whose distance is at least `eta` times the larger
            diameter, in place of choosing them by error control.
        threshold: Drop tiles whose entries are all below this absolute size, in place of
            choosing them by error control. With `degree` and `eta`, the thesis's fixed rule.
        solver: `"multilevel"`, the linear-time factor of the inverse; `"supernodal"` or
            `"cholmod"`, sparse Cholesky; or `"auto"`, which chooses by estimated cost, and
            turns to another, with a warning, if its choice fails or proves far too slow.
        dense_below: Use dense Cholesky on fewer points than this; 0 always compresses.
        max_memory: Bytes that any one large allocation may take; not a cap on the process. By
            default, what is free.
        progress: Show a progress bar on standard error for any phase that takes a few seconds.
    """

    tolerance: float = DEFAULT_TOLERANCE
    degree: int | None = None
    eta: float | None = None
    threshold: float | None = None
    solver: str = "auto"
    dense_below: int = 2048
    max_memory: float | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        self._require("tolerance", Real, "a number from 0 to 1", most=1)
        self._require("dense_below", Integral, "a whole number, 0 or more")
        if self.degree is not None:
            self._require("degree", Integral, "a whole number from 0 to 12", most=12)
        if self.eta is not None:
            self._require("eta", Real, "a positive number", least=math.ulp(0))
        if self.threshold is not None:
            self._require("threshold", Real, "a number, 0 or more")
        if self.max_memory is not None:
            self._require("max_memory", Real, "a positive number of bytes, such as 8e9", least=1)
        if self.solver not in SOLVERS:
            raise ValueError(f"Compression: solver must be one of {SOLVERS}, not {self.solver!r}.")
        if self.solver == "multilevel" and self._is_for_sparse_cholesky:
            raise ValueError(
                "Compression: degree, eta and threshold shape the matrix of sparse Cholesky, which "
                'solver="multilevel" does not form. Leave them unset, and use tolerance.'
            )
        if not isinstance(self.progress, bool):
            raise ValueError(f"Compression: progress must be True or False, not {self.progress!r}.")

    @property
    def _is_for_sparse_cholesky(self) -> bool:
        return any(value is not None for value in (self.degree, self.eta, self.threshold))

    @property
    def _needs_sparse_cholesky(self) -> bool:
        return self._is_for_sparse_cholesky or not self.tolerance

    def _require(
        self, name: str, kind: type, expected: str, least: float = 0, most: float = math.inf
    ) -> None:
        value = getattr(self, name)
        is_number = isinstance(value, kind) and not isinstance(value, bool)
        if not (is_number and least <= getattr(self, name) <= most):
            raise ValueError(f"Compression: {name} must be {expected}, not {value!r}.")
