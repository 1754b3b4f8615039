"""One model on several processes: `torchrun --standalone --nproc-per-node 2 distributed.py`.

With plain `python` it does the same in one process.

Data: the US Geological Survey's elevations of the Jacksboro fault, Tennessee, as matplotlib ships
them.
"""

import argparse

import numpy as np
import torch
import torch.distributed as dist
from gpytorch.kernels import MaternKernel, ScaleKernel
from matplotlib import cbook
from matplotlib.figure import Figure

from sampletgp_torch import Compression, SampletGP, fit
from sampletgp_torch.distributed import distribute

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=30_000, help="training points (%(default)s)")
parser.add_argument("--output", default="distributed.png", help="the picture (%(default)s)")
parser.add_argument("--checkpoint", help="a file from which an interrupted fit resumes")
options = parser.parse_args()

with np.load(cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)) as terrain:
    elevation = terrain["elevation"].astype(float)
if not 10 <= options.size < elevation.size:
    parser.error(f"--size must be from 10 to {elevation.size - 1}")
x = np.indices(elevation.shape).reshape(2, -1).T * [0.093, 0.074]  # km south and east
y = elevation.ravel()
# Every rank needs the same data, so the split is seeded.
train, held_out = np.split(np.random.default_rng(0).permutation(len(y)), [options.size])

if dist.is_torchelastic_launched():
    dist.init_process_group("gloo")

model = SampletGP(
    x[train],
    y[train],
    covar_module=ScaleKernel(MaternKernel(nu=1.5)),
    compression=Compression(solver="multilevel"),
)
distribute(model)
report = fit(model, checkpoint=options.checkpoint)

# All ranks predict, and each gets the whole result.
scored = held_out[: options.size // 10]
with torch.no_grad():
    mean = model(x).mean.numpy()
    deviation = model.likelihood(model(x[scored])).stddev.numpy()

if not dist.is_initialized() or dist.get_rank() == 0:
    error = mean - y
    print(report)
    print(f"Held-out RMSE: {np.sqrt(np.mean(error[held_out] ** 2)):.1f} m")
    print(f"Within their 95% interval: {np.mean(np.abs(error[scored]) < 1.96 * deviation):.1%}")

    figure = Figure(figsize=(10, 4), layout="constrained")
    limit = 2 * error[held_out].std()
    maps = {
        f"Posterior mean from {options.size:,} elevations": (mean, {"cmap": "terrain"}),
        "Its error": (error, {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}),
    }
    for axes, (title, (values, colours)) in zip(figure.subplots(1, 2), maps.items(), strict=True):
        extent = 0, x[:, 1].max(), 0, x[:, 0].max()
        image = axes.imshow(values.reshape(elevation.shape), extent=extent, **colours)
        axes.set(title=title, xlabel="km east", ylabel="km north")
        figure.colorbar(image, label="m")
    figure.savefig(options.output, dpi=120)
    print(f"Saved {options.output}")

if dist.is_initialized():
    dist.destroy_process_group()
