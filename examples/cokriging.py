"""Cokriging: a map of temperature from a few stations, helped by many measured heights.

Data: the heights are real, from the terrain that matplotlib ships. The temperatures are generated:
they fall by 6.5 °C a kilometre, and have a smooth field and noise of their own.
"""

import argparse

import numpy as np
from matplotlib import cbook, pyplot

from sampletgp_torch.sklearn import SampletRegressor

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=2000, help="measured heights (%(default)s)")
parser.add_argument("--output", default="cokriging.png", help="(%(default)s)")
options = parser.parse_args()
if not 100 <= options.size <= 10_000:
    parser.error("--size must be from 100 to 10,000")

with cbook.get_sample_data("jacksboro_fault_dem.npz") as grid:
    height = grid["elevation"][:240:2, :240:2].astype(float)
row, column = np.indices(height.shape)
x = np.stack([column, row], axis=-1).reshape(-1, 2)
truth = (18 - 0.0065 * height + 0.15 * np.sin(column / 25) * np.cos(row / 30)).ravel()

# A column for each output, in its own units, with NaN where it was not measured.
rng = np.random.default_rng(0)
sites = rng.permutation(len(x))[: options.size]
y = np.column_stack([truth[sites] + 0.05 * rng.normal(size=len(sites)), height.ravel()[sites]])
count = 40
y[count:, 0] = np.nan

alone = SampletRegressor(nu=1.5).fit(x[sites[:count]], y[:count, 0])
together = SampletRegressor(nu=1.5).fit(x[sites], y)
print(together.report_)  # with the correlation between the outputs, and its standard error
mean, deviation = together.predict(x, return_std=True, include_noise=False)  # both (cells, 2)

maps = {"truth": truth}
scores = []
for name, values in {"kriging": alone.predict(x), "cokriging": mean[:, 0]}.items():
    scores.append(np.sqrt(np.mean((values - truth) ** 2)))
    maps[f"{name} (RMSE {scores[-1]:.2f} °C)"] = values
    print(f"RMSE of {name}: {scores[-1]:.2f} °C")
coverage = np.mean(np.abs(mean[:, 0] - truth) < 1.96 * deviation[:, 0])
print(f"The 95% intervals of cokriging hold {coverage:.1%} of the true temperatures.")

figure, axes = pyplot.subplots(1, 4, figsize=(14, 3.7), layout="compressed")
style = {"cmap": "coolwarm", "vmin": truth.min(), "vmax": truth.max()}
for panel, (title, values) in zip(axes[1:], maps.items(), strict=True):
    image = panel.imshow(values.reshape(height.shape), **style)
    panel.set_title(title)
axes[0].scatter(*x[sites].T, s=3, color="0.55", linewidths=0)
axes[0].scatter(*x[sites[:count]].T, c=y[:count, 0], s=55, edgecolors="black", **style)
axes[0].set(title=f"{count} stations and {len(sites):,} heights", aspect=1)
axes[0].set(xlim=axes[1].get_xlim(), ylim=axes[1].get_ylim())
for panel in axes:
    panel.set(xticks=[], yticks=[])
figure.colorbar(image, ax=axes, label="°C")
figure.savefig(options.output, dpi=90)
