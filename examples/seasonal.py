"""A seasonal series: fit a trend, a yearly cycle and short-lived anomalies, and forecast.

Data: weekly CO2 at Mauna Loa, 1958 to 2001, by C. D. Keeling and T. P. Whorf (2004, Carbon Dioxide
Information Analysis Center), as statsmodels ships them.
"""

import argparse

import numpy as np
import torch
from gpytorch.kernels import MaternKernel, PeriodicKernel, ScaleKernel
from matplotlib import pyplot
from statsmodels.datasets import co2

from sampletgp_torch import Compression, SampletGP, fit
from sampletgp_torch.plot import plot_calibration, plot_posterior

FORECAST_FROM = 1997

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=1964, help="latest weeks to fit (%(default)s)")
parser.add_argument("--output", default="seasonal.png", help="(%(default)s)")
options = parser.parse_args()
if not 150 <= options.size <= 1_964:
    parser.error("--size must be from 150 to 1,964")

ppm = co2.load_pandas().data["co2"].dropna()
ppm.index = 1970 + (ppm.index - np.datetime64("1970")) / np.timedelta64(1, "D") / 365.2425
past = ppm[ppm.index < FORECAST_FROM].iloc[-options.size :]
future = ppm[ppm.index >= FORECAST_FROM]

trend = MaternKernel(nu=1.5).initialize(lengthscale=50.0)  # in years
anomalies = MaternKernel(nu=0.5).initialize(lengthscale=0.5)
yearly = PeriodicKernel().initialize(period_length=1.0)
yearly.raw_period_length.requires_grad_(False)  # known, so `fit` leaves it alone
kernel = ScaleKernel(trend) + ScaleKernel(anomalies) + ScaleKernel(yearly)

# With one input, compression pays even below the 2,048 points where it starts by default.
model = SampletGP(past.index, past, covar_module=kernel, compression=Compression(dense_below=500))
fit(model)

with torch.no_grad():
    forecast = model.likelihood(model(future.index))
    error = forecast.mean.numpy() - future.to_numpy()
    coverage = np.mean(np.abs(error) < 1.96 * forecast.stddev.numpy())
rmse = np.sqrt(np.mean(error**2))
print(f"Five years ahead: RMSE {rmse:.2f} ppm. The 95% intervals hold {coverage:.1%} of the weeks.")

figure, axes = pyplot.subplot_mosaic("AA;BC", figsize=(10, 8), layout="constrained")
plot_posterior(model, bounds=[max(past.index[0], 1988), future.index[-1]], axes=axes["A"])
axes["A"].scatter(future.index, future, s=6, color="C3", linewidths=0, zorder=3, label="held out")
axes["A"].set(xlabel="year", ylabel="CO₂ at Mauna Loa, ppm")
axes["A"].legend(loc="upper left")
plot_calibration(model, axes=[axes["B"], axes["C"]])
figure.savefig(options.output)
