"""Deep kernel learning on two UCI tables, under our kernel and under KISS-GP.

`python -m experiments.deep_kernel --data-dir DIR` reads `uci_elevators.csv.gz` and
`uci_kin40k.csv.gz`. Each has a header, the inputs, the target `y`, and the number of each row's
`fold`. Both sides start from the same network, and take the same steps of Adam in float32. They
take turns, so that they share any other load, and their CPU time on one thread is counted.
"""

import argparse
import contextlib
import copy
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import gpytorch
import numpy as np
import torch
from gpytorch import kernels
from gpytorch.distributions import MultivariateNormal
from torch import Tensor, nn

from sampletgp_torch import SampletKernel

from .methods.kiss import grid_settings

_TABLES = ("elevators", "kin40k")
# Per axis, by number of features. GPyTorch's recipe has 100 for two. For three, its rule is about
# one node in all for each point.
_NODES = {1: 1000, 2: 100, 3: 32}
# That of GPyTorch's recipe. At ten times this for the hyperparameters, KISS-GP's lengthscale falls
# to the grid's spacing.
_RATE = 0.01
_NOISE = 0.15  # of the targets' variance; the default start, 0.69, would take hundreds of steps


class Split(NamedTuple):
    """Inputs and targets, standardised by the training rows, and the targets' own deviation."""

    x: Tensor
    y: Tensor
    test_x: Tensor
    test_y: Tensor
    unit: float


def read_split(path: Path, fold: int, size: int | None) -> Split:
    table = np.genfromtxt(path, delimiter=",", names=True)
    inputs = [name for name in table.dtype.names or () if name not in ("y", "fold")]
    columns = np.column_stack([table[name] for name in (*inputs, "y")])
    train, test = columns[table["fold"] != fold][:size], columns[table["fold"] == fold]
    centre, spread = train.mean(axis=0), train.std(axis=0)
    spread[spread == 0] = 1.0
    known, held_out = (torch.tensor((rows - centre) / spread).float() for rows in (train, test))
    return Split(known[:, :-1], known[:, -1], held_out[:, :-1], held_out[:, -1], spread[-1])


class DeepKernelGP(gpytorch.models.ExactGP):
    """GPyTorch's recipe; `kernel` is the one line in which the two sides differ."""

    def __init__(self, data: Split, network: nn.Module, kernel: kernels.Kernel) -> None:
        super().__init__(data.x, data.y, gpytorch.likelihoods.GaussianLikelihood())
        self.likelihood.noise = _NOISE
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = kernel
        self.network = copy.deepcopy(network)
        self.scale_to_bounds = gpytorch.utils.grid.ScaleToBounds(-1.0, 1.0)

    def forward(self, x: Tensor) -> MultivariateNormal:
        features = self.scale_to_bounds(self.network(x))
        return MultivariateNormal(self.mean_module(features), self.covar_module(features))


class Side:
    """One model with its optimiser and its clock."""

    def __init__(self, model: DeepKernelGP, nodes: int) -> None:
        self._model = model
        self._nodes = nodes
        self._mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        self._optimizer = torch.optim.Adam(model.parameters(), lr=_RATE)
        self.seconds = {"training": 0.0, "prediction": 0.0}

    @contextlib.contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        """With KISS-GP's fastest settings, which do not affect our kernel."""
        started = time.process_time()
        with grid_settings(self._nodes), gpytorch.settings.fast_pred_var():
            yield
        self.seconds[phase] += time.process_time() - started

    def step(self) -> None:
        model = self._model
        with self._timed("training"):
            self._optimizer.zero_grad()
            (-self._mll(model(*model.train_inputs), model.train_targets)).backward()
            self._optimizer.step()

    @torch.no_grad()
    def scores(self, data: Split) -> tuple[float, float]:
        """RMSE and the negative log density per test point, in the targets' own units.

        They are in float64, since KISS-GP's fast variances can break down in float32.
        """
        with self._timed("prediction"):
            model = self._model.double().eval()
            predicted = model.likelihood(model(data.test_x.double()))
            marginals = torch.distributions.Normal(predicted.mean, predicted.stddev, False)
        rmse = (marginals.mean - data.test_y).square().mean().sqrt().item()
        score = -marginals.log_prob(data.test_y).mean().item()
        return rmse * data.unit, score + float(np.log(data.unit))


def compare(
    data: Split, features: int, width: int, steps: int, seed: int
) -> dict[str, list[float]]:
    """By side: RMSE, log score, and the CPU seconds of training and of prediction."""
    torch.manual_seed(seed)
    layers = nn.Linear(data.x.size(1), width), nn.ReLU(), nn.Linear(width, width // 2), nn.ReLU()
    network = nn.Sequential(*layers, nn.Linear(width // 2, features))
    nodes, bounds = _NODES[features], [(-1.0, 1.0)] * features
    ours, base = (kernels.RBFKernel(ard_num_dims=features) for _ in range(2))
    chosen = {
        "samplets": SampletKernel(kernels.ScaleKernel(ours)),
        "KISS-GP": kernels.ScaleKernel(kernels.GridInterpolationKernel(base, nodes, None, bounds)),
    }
    sides = {name: Side(DeepKernelGP(data, network, each), nodes) for name, each in chosen.items()}
    for _ in range(steps):
        for side in sides.values():
            side.step()
    return {name: [*side.scores(data), *side.seconds.values()] for name, side in sides.items()}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, required=True, help="holds uci_TABLE.csv.gz")
    parser.add_argument("--tables", nargs="+", choices=_TABLES, default=_TABLES)
    parser.add_argument("--features", type=int, choices=_NODES, default=2)
    parser.add_argument("--width", type=int, default=128, help="of the first hidden layer")
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--cg-tolerance", type=float, default=1.0, help="of KISS-GP's training")
    parser.add_argument("--fold", type=int, choices=range(10), default=0, help="the test rows")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--size", type=int, help="train on the first rows only")
    options = parser.parse_args(arguments)
    paths = {table: options.data_dir / f"uci_{table}.csv.gz" for table in options.tables}
    if missing := [str(path) for path in paths.values() if not path.is_file()]:
        parser.error(f"{', '.join(missing)} not found; docs/warping.md says where to get the data")
    torch.set_num_threads(1)
    print(
        "| table | kernel | RMSE | log score | training, s | prediction, s |\n" + "|---" * 6 + "|"
    )
    for table, path in paths.items():
        data = read_split(path, options.fold, options.size)
        with gpytorch.settings.cg_tolerance(options.cg_tolerance):
            found = compare(data, options.features, options.width, options.steps, options.seed)
        for name, (rmse, score, training, prediction) in found.items():
            figures = f"{rmse:.4f} | {score:.3f} | {training:.1f} | {prediction:.1f}"
            print(f"| {table} | {name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
