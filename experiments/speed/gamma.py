"""Which `gamma` gives `maximize` the least regret, over several functions and seeds.

`python -m experiments.speed.gamma` prints the median regret of the last point, which maximises
the posterior mean. Regret and noise are in standard deviations of the function over its box.
"""

import argparse
import itertools
import time
from typing import Any

import numpy as np
import torch
from botorch import test_functions
from scipy.stats import gmean, rankdata
from tqdm.auto import tqdm

from sampletgp_torch.bo import maximize

_FUNCTIONS: dict[str, Any] = {
    "Ackley": test_functions.Ackley(2, negate=True, bounds=[(-5.0, 5.0)] * 2),
    "Rastrigin": test_functions.Rastrigin(2, negate=True),
    "Branin": test_functions.Branin(negate=True),
    "Eggholder": test_functions.EggHolder(negate=True),
    "Michalewicz": test_functions.Michalewicz(2, negate=True),
    "Hartmann 3-D": test_functions.Hartmann(3, negate=True),
}
_NOISE_LEVELS = (0.0, 0.1)
_LEAST_REGRET = 1e-5  # the published maxima have about six digits
_SPREAD_POINTS = 4096


def _regret(name: str, noise: float, gamma: float, seed: int, budget: int, batch: int) -> float:
    function = _FUNCTIONS[name]
    unit = torch.quasirandom.SobolEngine(function.dim).draw(_SPREAD_POINTS, dtype=torch.float64)
    lower, upper = function.bounds
    spread = float(function(torch.lerp(lower, upper, unit)).std())
    random = np.random.default_rng(seed)

    def observed(x: torch.Tensor) -> torch.Tensor:
        return function(x) + torch.from_numpy(random.normal(0, noise * spread, len(x)))

    result = maximize(
        observed, function.bounds, budget, batch_size=batch, gamma=gamma, seed=seed, progress=False
    )
    gap = function.optimal_value - float(function(result.x[-1:]))
    return max(gap / spread, _LEAST_REGRET)


def _print_row(label: str, values: np.ndarray) -> None:
    print(f"| {label} | " + " | ".join(f"{value:.2g}" for value in values) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gammas", type=float, nargs="+", default=[0, 0.01, 0.1, 0.3])
    parser.add_argument("--budget", type=int, default=301, help="evaluations (%(default)s)")
    parser.add_argument("--batch", type=int, default=50, help="points per round (%(default)s)")
    parser.add_argument("--seeds", type=int, default=4, help="how many (%(default)s)")
    options = parser.parse_args()
    problems = list(itertools.product(_FUNCTIONS, _NOISE_LEVELS))
    regrets = np.empty((len(problems), options.seeds, len(options.gammas)))
    seconds = np.zeros(len(options.gammas))
    for problem, seed, column in tqdm(np.ndindex(regrets.shape), total=regrets.size):
        name, noise = problems[problem]
        started = time.process_time()
        regrets[problem, seed, column] = _regret(
            name, noise, options.gammas[column], seed, options.budget, options.batch
        )
        seconds[column] += time.process_time() - started

    _print_row("γ", np.array(options.gammas))
    print("|:--" + "|--:" * len(options.gammas) + "|")
    for (name, noise), runs in zip(problems, regrets, strict=True):
        _print_row(f"{name}, noise {noise:g}", np.median(runs, axis=0))
    runs = regrets.reshape(-1, len(options.gammas))
    _print_row("geometric mean of all runs", gmean(runs))
    _print_row("mean of all runs", runs.mean(axis=0))
    _print_row("mean rank", rankdata(runs, axis=1).mean(axis=0))
    _print_row("CPU seconds per run", seconds / len(runs))


if __name__ == "__main__":
    main()
