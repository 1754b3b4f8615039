"""What may be left out of the matrix."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...._native.types import Floats, Ints, Mask
from ..basis.tree import ClusterTree


@dataclass(frozen=True)
class Truncation:
    """Error control, or the fixed rule where `eta` and `threshold` replace it.

    Attributes:
        row_error: Root mean square norm of a row of the error that the pattern aims at.
        largest: Norm of any one omission, in units of `row_error`.
        expect: Is told of the kernel values and the operations that each level will take.
    """

    row_error: float
    eta: float | None = None
    threshold: float | None = None
    max_memory: float | None = None
    largest: float = 10.0
    expect: Callable[[float, float], None] = lambda values, flops: None

    def negligible(self, squares: Floats, share: float, size: int) -> Mask:
        """The smallest of these squared errors that fit in a share of what `size` rows may have."""
        ascending = np.sort(squares[squares < (self.largest * self.row_error) ** 2])
        count = np.searchsorted(np.cumsum(ascending), share * size * self.row_error**2, "right")
        return squares <= ascending[count - 1] if count else np.zeros(squares.shape, bool)

    def admissible(self, tree: ClusterTree, rows: Ints, columns: Ints) -> Mask:
        """Pairs of clusters that are apart by `eta` times the larger diameter; none without it."""
        if self.eta is None:
            return np.zeros(len(rows), bool)
        distances = tree.distances(rows, tree.low[columns], tree.high[columns])
        diameters = np.maximum(tree.diameters[rows], tree.diameters[columns])
        return (distances > 0) & (distances >= self.eta * diameters)
