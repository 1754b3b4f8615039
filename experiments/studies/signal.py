"""Compress a signal by keeping its largest samplet coefficients."""

import math
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

import sampletgp_torch as samplets

from ..config.schema import SignalStudy
from ..data.dataset import Floats
from ..data.sources import Source, read_columns
from ..runner.isolate import Outcome
from .base import Study, chosen_values, digest

_WARM_UP_SIZE = 200
_CURVE = np.geomspace(1e-3, 0.5, 28)


class SignalCompression(Study[SignalStudy]):
    """A size takes that many rows from the start of the file."""

    def _open(self, data_dir: Path) -> Source:
        x, y = read_columns(self.config.data, data_dir)
        self._data_digest = digest(x, y)
        return Source(lambda size, seed: (x[:size], y[:size]), len(y))

    def settings(self, name: str) -> Any:
        return [self._data_digest, self.config.keep, chosen_values(self.config.methods[name])]

    @staticmethod
    def measure(
        config: SignalStudy, name: str, problem: tuple[Floats, Floats], seed: int
    ) -> Outcome:
        x, y = (torch.tensor(array) for array in problem)
        degree = config.methods[name].degree
        samplets.SampletBasis(x[:_WARM_UP_SIZE], degree).transform(y[:_WARM_UP_SIZE])
        start = time.perf_counter()
        basis = samplets.SampletBasis(x, degree)
        coefficients = basis.transform(y)
        values = {"seconds": time.perf_counter() - start}
        largest_first = coefficients.abs().argsort(descending=True)

        def restored(share: float) -> torch.Tensor:
            dropped = largest_first[math.ceil(share * len(y)) :]
            return basis.inverse_transform(coefficients.index_fill(0, dropped, 0))

        def error(share: float) -> float:
            """Relative to the signal's variation, so that an offset does not flatter it."""
            return float((restored(share) - y).norm() / (y - y.mean()).norm())

        values |= {f"error_at_{share:g}": error(share) for share in config.keep}
        arrays = {
            "shares": _CURVE,
            "errors": np.array([error(share) for share in _CURVE]),
            "restored": restored(config.keep[0]).numpy(),
        }
        return Outcome(values, arrays)
