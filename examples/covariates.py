"""Longitude and latitude with covariates: heights and depths from a survey and a known coastline.

Data: the topography and bathymetry around Vancouver Island that matplotlib ships. The coastline
is taken from the same grid, and stands for a chart.
"""

import argparse

import numpy as np
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, ScaleKernel
from matplotlib import cbook, colors, pyplot
from scipy.ndimage import distance_transform_edt

from sampletgp_torch import SampletGP, fit
from sampletgp_torch.kernels import SphereKernel

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=2500, help="surveyed sites (%(default)s)")
parser.add_argument("--output", default="covariates.png", help="(%(default)s)")
options = parser.parse_args()
if not 50 <= options.size <= 10_000:
    parser.error("--size must be from 50 to 10,000")

with cbook.get_sample_data("topobathy.npz") as grid:
    height = grid["topo"].astype(float)
    east, north = np.meshgrid(grid["longitude"].astype(float) - 360, grid["latitude"])
is_land = height > 0
inland = np.sqrt(distance_transform_edt(is_land))
offshore = np.sqrt(distance_transform_edt(~is_land))

x = np.stack([east, north, is_land, inland, offshore], axis=-1).reshape(-1, 5)
y = height.ravel()
surveyed, unseen = np.split(np.random.default_rng(0).permutation(len(y)), [options.size])


def on_sphere():
    return ScaleKernel(SphereKernel(MaternKernel(nu=0.5), active_dims=[0, 1]))


# Columns that only a LinearKernel uses do not count towards the limit of three inputs.
kernels = {
    "position alone": on_sphere(),
    "with the coast as covariates": on_sphere()
    + LinearKernel(ard_num_dims=3, active_dims=[2, 3, 4]),
}
maps = {}
scores = []
for name, kernel in kernels.items():
    model = SampletGP(x[surveyed], y[surveyed], covar_module=kernel)
    fit(model)
    with torch.no_grad():
        mean = model(x).mean.numpy()
    rmse = np.sqrt(np.mean((mean - y)[unseen] ** 2))
    scores.append(rmse)
    print(f"RMSE at the other cells, {name}: {rmse:.0f} m")
    maps[f"{name} (RMSE {rmse:.0f} m)"] = mean.reshape(height.shape)

figure, axes = pyplot.subplots(2, 2, figsize=(11, 8), sharex=True, sharey=True, layout="compressed")
sea = pyplot.cm.Blues_r(np.linspace(0, 0.8, 128))
land = pyplot.cm.terrain(np.linspace(0.25, 1, 128))
style = {"cmap": colors.ListedColormap([*sea, *land]), "norm": colors.TwoSlopeNorm(0, -500, 2000)}
dots = axes[0, 0].scatter(*x[surveyed, :2].T, c=y[surveyed], s=9, linewidths=0, **style)
axes[0, 0].set(title=f"{len(surveyed):,} surveyed sites", facecolor="0.15")
for panel, (title, values) in zip(axes.flat[1:], {"truth": height, **maps}.items(), strict=True):
    panel.pcolormesh(east, north, values, **style)
    panel.set_title(title)
for panel in axes.flat:
    panel.set(xlabel="longitude", ylabel="latitude", aspect=1 / np.cos(np.radians(north.mean())))
    panel.set(xlim=(east.min(), east.max()), ylim=(north.min(), north.max()))
    panel.locator_params(nbins=5)
    panel.label_outer()
figure.colorbar(dots, ax=axes, label="m", shrink=0.6, extend="both")
figure.savefig(options.output)
