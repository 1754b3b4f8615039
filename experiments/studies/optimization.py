"""Bayesian optimisation of the negative Ackley function (section 6.3 of the thesis)."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sampletgp_torch import Compression

from ..config.schema import OptimizationStudy
from ..data.sources import Source
from ..data.synthetic import ACKLEY_RADIUS, negative_ackley
from ..methods.interface import require
from ..methods.samplets import paths_taken
from ..runner.isolate import Outcome, peak_memory_gb
from .base import Study, chosen_values

_WARM_UP_BUDGET = 300


class Optimization(Study[OptimizationStudy]):
    """A size is a budget of evaluations."""

    def _open(self, data_dir: Path) -> Source:
        return Source(lambda budget, seed: budget)

    def settings(self, name: str) -> Any:
        config = self.config
        return [config.dimension, config.batch_size, chosen_values(config.methods[name])]

    @staticmethod
    def measure(config: OptimizationStudy, name: str, problem: int, seed: int) -> Outcome:
        bo = require("sampletgp_torch.bo", "botorch")
        method = config.methods[name]
        bounds = ACKLEY_RADIUS * torch.tensor([[-1.0], [1.0]]).double().repeat(1, config.dimension)
        evaluated_at: list[float] = []

        def objective(x: torch.Tensor) -> torch.Tensor:
            evaluated_at.extend([time.perf_counter()] * len(x))
            return torch.from_numpy(negative_ackley(x.numpy()))

        def maximize(budget: int, batch_size: int, compression: Compression) -> Any:
            evaluated_at.clear()
            return bo.maximize(
                objective,
                bounds,
                budget,
                batch_size=batch_size,
                gamma=method.gamma,
                compression=compression,
                seed=seed,
                progress=False,
            )

        if problem > _WARM_UP_BUDGET:  # load the compiled code of each path that the run takes
            for compression in paths_taken(method.compression, problem):
                maximize(_WARM_UP_BUDGET, _WARM_UP_BUDGET // 3, compression)
        start = time.perf_counter()
        result = maximize(problem, config.batch_size, method.compression)
        regret = -result.y.numpy().ravel()
        values = {
            "seconds": time.perf_counter() - start,
            "memory_gb": peak_memory_gb(),
            "best_regret": float(regret.min()),
            "last_regret": float(regret[-1]),
        }
        traces = {
            "regret": np.minimum.accumulate(regret),
            "seconds": np.array(evaluated_at) - start,
        }
        return Outcome(values, traces)
