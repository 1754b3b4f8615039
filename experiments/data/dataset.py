"""A regression problem, and finding the file that holds one."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Dataset:
    """Inputs are `(N, d)` and `(M, d)`; the rest are vectors.

    Attributes:
        truth: The noise-free function at the test points, or the test targets if it is unknown.
        weights: Quadrature weights of the test points in the L² norm.
    """

    train_x: Floats
    train_y: Floats
    test_x: Floats
    test_y: Floats
    truth: Floats
    weights: Floats

    @classmethod
    def observed(cls, x: Floats, y: Floats, train: NDArray, test: NDArray) -> Self:
        """Split measurements by two index arrays or masks."""
        return cls(x[train], y[train], x[test], y[test], y[test], np.ones_like(y[test]))

    def subsample(self, size: int, seed: int) -> Self:
        """Keep `size` random training points; a smaller sample lies inside a larger one."""
        keep = _random_subset(len(self.train_y), size, seed)
        return replace(self, train_x=self.train_x[keep], train_y=self.train_y[keep])

    def subsample_test(self, size: int, seed: int) -> Self:
        keep = _random_subset(len(self.test_y), size, seed)
        names = ("test_x", "test_y", "truth", "weights")
        return replace(self, **{name: getattr(self, name)[keep] for name in names})


def _random_subset(total: int, size: int, seed: int) -> NDArray[np.intp]:
    return np.sort(np.random.default_rng(seed).permutation(total)[:size])


def locate(file: str, data_dir: Path, published: str | None) -> Path:
    path = data_dir / Path(file).expanduser()
    if not path.is_file():
        source = f" It is published at {published}" if published else ""
        raise InputError(f"There is no file {path}. Give its directory with --data-dir.{source}")
    return path
