"""Time a training step whose points move, beside one with fixed points.

Run `python -m experiments.speed.moving`. Each step takes the loss and its gradient. A smooth motion
is that of a warp. A rough one moves each point by itself, as a network on many columns does.
"""

import argparse
import time
from collections.abc import Callable, Iterator

import gpytorch
import numpy as np
import torch
from torch import Tensor

from sampletgp_torch import Compression, SampletKernel

# Inputs, ν, lengthscale and noise, for points in the unit cube and an outputscale of one.
_CASES = {
    "1d": (1, 1.5, 0.05, 0.01),
    "smooth": (2, 2.5, 0.2, 0.01),
    "rough": (2, 0.5, 0.5, 0.01),
    "noisy": (2, 1.5, 0.5, 0.3),
    "3d": (3, 2.5, 0.3, 0.1),
}
Motion = Callable[[Tensor, float], Tensor]
"""From the points and their spacing to one step's displacement."""

_SIDES: dict[str, tuple[str, Motion | None]] = {
    "fixed": ("auto", None),
    "fixed, multilevel": ("multilevel", None),
    "smooth motion": ("auto", lambda x, spacing: 0.005 * torch.sin(5 * x + 3 * x.flip(-1))),
    "rough motion": ("auto", lambda x, spacing: 3 * spacing * torch.randn_like(x)),
}


def steps(case: str, size: int, solver: str, move: Motion | None) -> Iterator[float]:
    """The CPU seconds of each step of an endless training."""
    dimension, nu, lengthscale, noise = _CASES[case]
    torch.manual_seed(0)
    x = torch.rand(size, dimension, dtype=torch.float64)
    errors = noise**0.5 * torch.randn(size, dtype=torch.float64)
    kernel = SampletKernel(gpytorch.kernels.MaternKernel(nu=nu), Compression(solver=solver))
    kernel.double().lengthscale = lengthscale
    variance = torch.tensor([noise], dtype=torch.float64, requires_grad=True)
    while True:
        if move:
            x = (x + move(x, size ** (-1 / dimension))).detach().requires_grad_()
        y = torch.sin(6 * x.detach()).sum(-1, keepdim=True) + errors[:, None]
        started = time.process_time()
        form, logdet = kernel(x).add_diagonal(variance).inv_quad_logdet(y, logdet=True)
        (form + logdet).backward()
        yield time.process_time() - started


def mean_seconds(case: str, size: int, count: int) -> dict[str, float]:
    """Of each side's steps after its first two. The sides take turns, and so share any load."""
    sides = [steps(case, size, solver, move) for solver, move in _SIDES.values()]
    seconds = np.array([[next(side) for side in sides] for _ in range(2 + count)])
    return dict(zip(_SIDES, seconds[2:].mean(axis=0).tolist(), strict=True))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(_CASES)}; default all")
    parser.add_argument("--size", type=int, default=100_000)
    parser.add_argument("--steps", type=int, default=8)
    options = parser.parse_args(arguments)
    if unknown := set(options.cases) - set(_CASES):
        parser.error(f"unknown case {', '.join(unknown)}; choose from {', '.join(_CASES)}")
    print(
        "| CPU seconds a step | " + " | ".join(_SIDES) + " |\n" + "|---" * (1 + len(_SIDES)) + "|"
    )
    for case in options.cases or _CASES:
        seconds = mean_seconds(case, options.size, options.steps).values()
        print(f"| {case} | " + " | ".join(f"{each:.3g}" for each in seconds) + " |", flush=True)


if __name__ == "__main__":
    main()
