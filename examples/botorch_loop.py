"""A BoTorch loop: find the highest summit with a noisy altimeter, by batched Thompson sampling.

Data: the US Geological Survey's elevations of the Jacksboro fault, Tennessee, as matplotlib ships
them. The altimeter's noise is added here.
"""

import argparse

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models.transforms import Normalize
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from matplotlib import cbook, pyplot

from sampletgp_torch.bo import SampletSingleTaskGP

NOISE = 25.0  # metres
ROUNDS = 5
BATCH = 30

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=3000, help="first readings (%(default)s)")
parser.add_argument("--output", default="botorch_loop.png", help="(%(default)s)")
options = parser.parse_args()
if not 50 <= options.size <= 100_000:
    parser.error("--size must be from 50 to 100,000")

with cbook.get_sample_data("jacksboro_fault_dem.npz") as dem:
    terrain = torch.tensor(dem["elevation"][::-1].astype(float))
bounds = torch.tensor([[0, 0], terrain.T.shape], dtype=torch.float64)  # cells east and north


def anywhere(count):
    return (bounds[1] * torch.rand(count, 2, dtype=torch.float64)).floor()


def height(x):
    return terrain[x[:, 1].long(), x[:, 0].long()]


def measure(x):
    return (height(x) + NOISE * torch.randn(len(x)))[:, None]


torch.manual_seed(0)
x = anywhere(options.size)
y = measure(x)
kernel = ScaleKernel(MaternKernel(nu=1.5))  # each round starts from the last one's fit
guesses = []
for step in range(ROUNDS + 1):
    model = SampletSingleTaskGP(
        x, y, covar_module=kernel, input_transform=Normalize(2, bounds=bounds)
    )
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    with torch.no_grad():
        # Joint samples go to the cells with the highest means, among many. A repeated cell would
        # make their covariance singular.
        candidates = torch.cat([x, anywhere(10 * options.size)]).unique(dim=0)
        order = model.posterior(candidates).mean[:, 0].argsort(descending=True)
        promising = candidates[order[:500]]
        guesses.append(promising[0])
        print(f"After {len(x):,} readings, the best guess is {height(promising)[0]:.0f} m high.")
        if step < ROUNDS:
            batch = MaxPosteriorSampling(model)(promising, num_samples=BATCH)
            x = torch.cat([x, batch])
            y = torch.cat([y, measure(batch)])

figure, (chart, progress) = pyplot.subplots(1, 2, figsize=(11.5, 4.6), layout="constrained")
image = chart.imshow(
    terrain.numpy(), origin="lower", extent=bounds.T.flatten().tolist(), cmap="gray"
)
figure.colorbar(image, label="m")
summit = np.flip(np.unravel_index(int(terrain.argmax()), terrain.shape))
chart.scatter(*x[options.size :].T, s=10, color="C1", linewidths=0, label="chosen readings")
chart.scatter(*summit, s=250, facecolors="none", edgecolors="cyan", label="summit")
chart.set(title="the terrain", xlabel="cells east", ylabel="cells north")
chart.legend(loc="upper right")

rounds = np.repeat(np.arange(1, ROUNDS + 1), BATCH) + np.tile(np.linspace(-0.2, 0.2, BATCH), ROUNDS)
progress.axhline(terrain.max(), color="0.2", linewidth=1, linestyle="--", label="summit")
progress.scatter(rounds, height(x[options.size :]), s=10, color="C1", label="chosen readings")
progress.plot(height(torch.stack(guesses)), marker="o", label="best guess")
progress.set(
    title=f"after {options.size:,} random readings", xlabel="round", ylabel="true height, m"
)
progress.legend(loc="lower right")
figure.savefig(options.output)
