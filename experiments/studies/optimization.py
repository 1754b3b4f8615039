"""Bayesian optimisation of the negative Ackley function (section 6.3 of the thesis)."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..config.schema import OptimizationStudy
from ..data.sources import Source
from ..data.synthetic import ACKLEY_RADIUS, negative_ackley
from ..methods.interface import require
from ..runner.isolate import Outcome, peak_memory_gb
from .base import Study, chosen_values

_WARM_UP_BUDGET = 600


class Optimization(Study[OptimizationStudy]):
    """A size is a budget of evaluations."""

    def _open(self, data_dir: Path) -> Source:
        return Source(lambda budget, seed: budget)

    def settings(self, name: str) -> Any:
        config = self.config
        return [config.dimension, config.batch_size, chosen_values(config.methods[name])]

    @staticmethod
    def measure(config: OptimizationStudy, name: str, problem: int, seed: int) -> Outcome:
        bo = require("sampletgp_torch.bo", "'sampletgp_torch[botorch]'")
        method = config.methods[name]
        bounds = ACKLEY_RADIUS * torch.tensor([[-1.0], [1.0]]).double().repeat(1, config.dimension)
        evaluated_at: list[float] = []

        def objective(x: torch.Tensor) -> torch.Tensor:
            evaluated_at.extend([time.perf_counter()] * len(x))
            return torch.from_numpy(negative_ackley(x.numpy()))

        options = {"gamma": method.gamma, "seed": seed, "progress": False}
        if problem > max(method.compression.dense_below, _WARM_UP_BUDGET):
            compressed = replace(method.compression, dense_below=0)
            batch = _WARM_UP_BUDGET // 2
            bo.maximize(
                objective,
                bounds,
                _WARM_UP_BUDGET,
                batch_size=batch,
                compression=compressed,
                **options,
            )
            evaluated_at.clear()
        start = time.perf_counter()
        result = bo.maximize(
            objective,
            bounds,
            problem,
            batch_size=config.batch_size,
            compression=method.compression,
            **options,
        )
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
