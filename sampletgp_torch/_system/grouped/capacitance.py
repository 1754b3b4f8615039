"""The small matrices of Woodbury's identity for `R Rᵀ + Z K Zᵀ`.

Let `Zᵀ R⁻ᵀ R⁻¹ Z = T Tᵀ`, where `T` has full column rank `ρ` and the left inverse `T⁺`. The
columns of `Q = R⁻¹ Z T⁺ᵀ` are then orthonormal, and in that basis

    R Rᵀ + Z K Zᵀ = R (I + Q (M − I) Qᵀ) Rᵀ,    M = I + Tᵀ K T = L Lᵀ.

`M` is the capacitance matrix, and `Π = I − M⁻¹` is the share of each direction that the effects
explain. `K` is never inverted, so it may be singular; so may `Z`, as it is for two terms.
"""

from functools import cached_property

import numpy as np
import scipy.linalg as linalg
from linear_operator.utils.errors import NotPSDError

from ..._native.types import Floats
from ..design import Design
from .levels import pivoted_root

_DEPENDENT = 1e-12  # of a diagonal entry; the sums over the rows round to a hundredth of that


class Capacitance:
    """For the `(r, r)` matrices `Zᵀ R⁻ᵀ R⁻¹ Z` and `K`.

    Attributes:
        lower: `L`.
        inverse: `M⁻¹`.
    """

    def __init__(self, design: Design, gram: Floats, prior: Floats) -> None:
        self.design = design
        self._matrix = design.matrix()
        self._root, self._order = pivoted_root(gram, _DEPENDENT)
        self.rank = self._root.shape[1]
        self._triangle = np.asfortranarray(self._root[: self.rank])
        square = np.pad(self._root, ((0, 0), (0, design.size - self.rank)))
        permuted = prior[np.ix_(self._order, self._order)].T
        matrix = linalg.lapack.dsygst(permuted, square, 2, lower=True, overwrite_a=True)[0]
        matrix = matrix[: self.rank, : self.rank]
        np.fill_diagonal(matrix, 1 + matrix.diagonal())
        self.lower, failure = linalg.lapack.dpotrf(matrix, lower=True, overwrite_a=True)
        if failure:
            raise NotPSDError(
                "The variance of a term for stations or groups is too far above the noise for "
                "float64. Bound its outputscale from above, or the noise from below."
            )
        self.logdet = 2 * float(np.log(self.lower.diagonal()).sum())

    @cached_property
    def inverse(self) -> Floats:
        lower = linalg.lapack.dpotri(self.lower, lower=True)[0]
        return lower + np.tril(lower, -1).T

    def solve(self, columns: Floats) -> Floats:
        """`M⁻¹ columns`."""
        return linalg.cho_solve((self.lower, True), columns, check_finite=False)

    def explained(self, columns: Floats) -> Floats:
        """`Π columns`."""
        return columns - self.solve(columns)

    def gather(self, columns: Floats) -> Floats:
        """`T⁺ Zᵀ columns`, from `(N, k)` to `(ρ, k)`."""
        return self._divide((self._matrix.T @ columns)[self._order[: self.rank]], "N")

    def scatter(self, columns: Floats) -> Floats:
        """Its transpose."""
        effects = np.zeros((self.design.size, columns.shape[1]))
        effects[self._order[: self.rank]] = self._divide(columns, "T")
        return self._matrix @ effects

    def on_levels(self, columns: Floats) -> Floats:
        """`T columns`, from `(ρ, k)` to `(r, k)`."""
        out = np.empty((self.design.size, columns.shape[1]))
        out[self._order[: self.rank]] = linalg.blas.dtrmm(1.0, self._triangle, columns, lower=True)
        out[self._order[self.rank :]] = self._root[self.rank :] @ columns
        return out

    def as_gram_weights(self, matrix: Floats) -> Floats:
        """`T⁺ᵀ matrix T⁺`, for a symmetric `(ρ, ρ)` matrix."""
        out, used = np.zeros((self.design.size,) * 2), self._order[: self.rank]
        out[np.ix_(used, used)] = self._divide(self._divide(matrix, "T").T, "T")
        return out

    def _divide(self, columns: Floats, trans: str) -> Floats:
        return linalg.solve_triangular(
            self._triangle, columns, trans, lower=True, check_finite=False
        )
