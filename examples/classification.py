"""Classification: a map of the probability of land, from sites labelled as land or sea.

Data: the topography and bathymetry around Vancouver Island that matplotlib ships.
"""

import argparse

import numpy as np
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from matplotlib import cbook, pyplot

from sampletgp_torch import SampletLaplaceGP, fit
from sampletgp_torch.kernels import SphereKernel
from sampletgp_torch.likelihoods import LogitLikelihood

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=2500, help="labelled sites (%(default)s)")
parser.add_argument("--output", default="classification.png", help="(%(default)s)")
options = parser.parse_args()
if not 50 <= options.size <= 10_000:
    parser.error("--size must be from 50 to 10,000")

with cbook.get_sample_data("topobathy.npz") as grid:
    height = grid["topo"]
    east, north = np.meshgrid(grid["longitude"].astype(float) - 360, grid["latitude"])
x = np.stack([east.ravel(), north.ravel()], axis=-1)
is_land = height.ravel() > 0
labelled, unseen = np.split(np.random.default_rng(0).permutation(len(x)), [options.size])

kernel = ScaleKernel(SphereKernel(MaternKernel(nu=0.5)))
model = SampletLaplaceGP(x[labelled], is_land[labelled], LogitLikelihood(), covar_module=kernel)
fit(model)
with torch.no_grad():
    probability = model.likelihood(model(x)).probs.numpy()

accuracy = np.mean(((probability > 0.5) == is_land)[unseen])
brier = np.mean((probability - is_land)[unseen] ** 2)
print(f"At the other cells: accuracy {accuracy:.1%}, Brier score {brier:.3f}.")

figure, axes = pyplot.subplots(
    1, 2, figsize=(12, 4.6), sharex=True, sharey=True, layout="compressed"
)
style = {"cmap": "BrBG_r", "vmin": 0, "vmax": 1}
axes[0].scatter(*x[labelled].T, c=0.15 + 0.7 * is_land[labelled], s=9, linewidths=0, **style)
axes[0].set_title(f"{len(labelled):,} sites: land or sea")
mesh = axes[1].pcolormesh(east, north, probability.reshape(height.shape), **style)
axes[1].contour(east, north, height > 0, levels=[0.5], colors="black", linewidths=0.5)
axes[1].set_title(f"prediction and true coast ({accuracy:.0%} right)")
for panel in axes:
    panel.set(xlabel="longitude", ylabel="latitude", aspect=1 / np.cos(np.radians(north.mean())))
    panel.locator_params(nbins=5)
    panel.label_outer()
figure.colorbar(mesh, label="probability of land")
figure.savefig(options.output)
