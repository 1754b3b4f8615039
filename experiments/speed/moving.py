"""Time a training step whose points move, beside one with fixed points.

Run `python -m experiments.speed.moving`. Each step takes the loss and its gradient. A smooth motion
is that of a warp. A rough one moves each point by itself, as a network on many columns does.
"""

import argparse
import time
from collections.abc import Callable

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
# Each takes the points and their spacing to one step's displacement.
_MOTIONS: dict[str, Callable[[Tensor, float], Tensor] | None] = {
    "fixed": None,
    "smooth": lambda x, spacing: 0.005 * torch.sin(5 * x + 3 * x.flip(-1)),
    "rough, 0.1 spacings": lambda x, spacing: 0.1 * spacing * torch.randn_like(x),
    "rough, 3 spacings": lambda x, spacing: 3 * spacing * torch.randn_like(x),
}


def step_seconds(case: str, motion: str, size: int, steps: int, solver: str) -> tuple[float, str]:
    """Mean CPU seconds of the steps after the first two, and the solver that ran."""
    dimension, nu, lengthscale, noise = _CASES[case]
    torch.manual_seed(0)
    x = torch.rand(size, dimension, dtype=torch.float64)
    errors = noise**0.5 * torch.randn(size, dtype=torch.float64)
    kernel = SampletKernel(gpytorch.kernels.MaternKernel(nu=nu), Compression(solver=solver))
    kernel.double().lengthscale = lengthscale
    variance = torch.tensor([noise], dtype=torch.float64, requires_grad=True)
    move, seconds = _MOTIONS[motion], []
    for _ in range(2 + steps):
        if move:
            x = (x + move(x, size ** (-1 / dimension))).detach().requires_grad_()
        y = torch.sin(6 * x.detach()).sum(-1, keepdim=True) + errors[:, None]
        started = time.process_time()
        form, logdet = kernel(x).add_diagonal(variance).inv_quad_logdet(y, logdet=True)
        (form + logdet).backward()
        seconds.append(time.process_time() - started)
    assert kernel.diagnostics
    return float(np.mean(seconds[2:])), kernel.diagnostics.solver


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(_CASES)}; default all")
    parser.add_argument("--size", type=int, default=100_000)
    parser.add_argument("--steps", type=int, default=8)
    parser.add_argument("--solver", default="auto", help="for the fixed points")
    options = parser.parse_args(arguments)
    if unknown := set(options.cases) - set(_CASES):
        parser.error(f"unknown case {', '.join(unknown)}; choose from {', '.join(_CASES)}")
    fixed, *moving = _MOTIONS
    print("| case | fixed, CPU s | " + " | ".join(f"{name}, × fixed" for name in moving) + " |")
    print("|---" * (2 + len(moving)) + "|")
    for case in options.cases or _CASES:
        base, solver = step_seconds(case, fixed, options.size, options.steps, options.solver)
        times = (step_seconds(case, name, options.size, options.steps, "auto") for name in moving)
        ratios = " | ".join(f"{seconds / base:.1f}" for seconds, _ in times)
        print(f"| {case} | {base:.3g} ({solver}) | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
