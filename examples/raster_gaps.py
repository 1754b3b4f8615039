"""Fill the gaps in a raster: a masked array or a DataArray goes in, and the same grid comes out.

Data: the US Geological Survey's elevations of the Jacksboro fault, Tennessee, as matplotlib ships
them. The gaps are cut out here, so that the result can be scored.
"""

import argparse

import numpy as np
import xarray as xr
from matplotlib import cbook, pyplot
from scipy.ndimage import gaussian_filter

from sampletgp_torch.sklearn import SampletRegressor


def fill_gaps(raster):
    """The filled raster and its standard deviation, which is zero where there was a value."""
    if isinstance(raster, xr.DataArray):
        values = raster.to_masked_array()
        ticks = [raster[dim].values for dim in raster.dims]
    else:
        values = np.ma.masked_invalid(raster)
        ticks = [np.arange(length) for length in raster.shape]
    cells = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)
    gaps = np.ma.getmaskarray(values)

    filled = values.astype(float).filled(np.nan)
    deviation = np.zeros(raster.shape)
    if gaps.any():
        regressor = SampletRegressor(progress=True).fit(cells[~gaps], filled[~gaps])
        filled[gaps], deviation[gaps] = regressor.predict(cells[gaps], return_std=True)
    if isinstance(raster, xr.DataArray):
        return raster.copy(data=filled), raster.copy(data=deviation)
    return filled, deviation


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=10_000, help="cells (%(default)s)")
parser.add_argument("--output", default="raster_gaps.png", help="(%(default)s)")
options = parser.parse_args()
if not 100 <= options.size <= 118_336:
    parser.error("--size must be from 100 to 118,336")

with cbook.get_sample_data("jacksboro_fault_dem.npz") as dem:
    rows, columns = dem["elevation"].shape
    coordinates = {
        "latitude": dem["ymin"] - dem["dy"] * np.arange(rows),  # "ymin" is the northern edge
        "longitude": dem["xmin"] + dem["dx"] * np.arange(columns),
    }
    terrain = xr.DataArray(dem["elevation"], coordinates)
side = round(options.size**0.5)
truth = terrain[-side:, :side]

clouds = gaussian_filter(np.random.default_rng(0).normal(size=truth.shape), sigma=3)
cloudy = truth.where(clouds < np.quantile(clouds, 0.75))

filled, deviation = fill_gaps(cloudy)

error = abs(filled - truth).where(cloudy.isnull())
rmse = float((error**2).mean() ** 0.5)
coverage = float((error < 1.96 * deviation).sum() / error.count())
print(f"RMSE in the gaps: {rmse:.1f} m. The 95% intervals hold {coverage:.1%} of the cells.")

figure, axes = pyplot.subplots(
    2, 2, figsize=(8, 8.2), sharex=True, sharey=True, layout="compressed"
)
heights = {"cmap": "terrain", "vmin": float(truth.min()), "vmax": float(truth.max())}
errors = {"cmap": "magma", "vmin": 0, "vmax": 1.5 * float(deviation.max())}
maps = [
    (f"{int(cloudy.count()):,} elevations, with gaps", cloudy, heights),
    ("filled", filled, heights),
    ("predicted standard deviation", deviation.where(cloudy.isnull()), errors),
    (f"actual error (RMSE {rmse:.1f} m)", error, errors),
]
for panel, (title, values, colours) in zip(axes.flat, maps, strict=True):
    values.plot(ax=panel, add_colorbar=False, **colours)
    panel.set(
        title=title, facecolor="0.85", aspect=1 / np.cos(np.radians(truth.latitude[0].item()))
    )
    panel.locator_params(nbins=4)
    panel.label_outer()
for row, extend in zip(axes, ["neither", "max"], strict=True):
    figure.colorbar(row[0].collections[0], ax=row, label="m", extend=extend)
figure.savefig(options.output)
