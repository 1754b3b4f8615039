"""The numbers in the pictures, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.transforms import Log, Normalize
from gp.helpers import COMPRESSED, PlainGP, assert_compressed, data, matern, samplet_gp
from gpytorch.settings import observation_nan_policy
from matplotlib import pyplot
from reference import DenseGP, assert_prediction_promise

from sampletgp_torch import SampletKernel, SampletLaplaceGP
from sampletgp_torch.bo import SampletSingleTaskGP
from sampletgp_torch.likelihoods import PoissonLikelihood
from sampletgp_torch.plot import plot_calibration, plot_posterior
from sampletgp_torch.sklearn import SampletRegressor


@pytest.fixture(autouse=True)
def without_windows():
    pyplot.switch_backend("agg")
    with torch.no_grad():
        yield
    pyplot.close("all")


def drawn(panel, label):
    (artist,) = (each for each in panel.get_children() if each.get_label() == label)
    return artist


def curve(panel):
    return torch.tensor(drawn(panel, "mean").get_xydata()).unbind(-1)


def band(panel, label):
    """Its lower and upper edge."""
    x, y = drawn(panel, label).get_paths()[0].vertices.T
    return torch.tensor(pd.Series(y).groupby(x).agg(["min", "max"]).to_numpy()).unbind(-1)


def maps(figure):
    """The `(n, 2)` centres of the cells, and the mean and the standard deviation there."""
    meshes = [panel.collections[0] for panel in figure.axes[:2]]
    corners = np.asarray(meshes[0].get_coordinates())
    centres = torch.tensor((corners[1:, 1:] + corners[:-1, :-1]) / 2).reshape(-1, 2)
    return centres, *(torch.tensor(mesh.get_array().filled()).ravel() for mesh in meshes)


def test_curve_and_bands_of_a_users_own_model():
    x, y = data(200, dim=1)
    model = PlainGP(x, y, SampletKernel(matern(), COMPRESSED))
    (panel,) = plot_posterior(model, bounds=[0.5, 1.2], resolution=30).axes
    assert model.training
    assert_compressed(model)
    ticks, mean = curve(panel)
    assert (ticks[0], ticks[-1]) == (0.5, 1.2)
    exact = DenseGP(model).predict(ticks[:, None])
    for label, noise in [("95% for the function", 0.0), ("95% for new data", 0.02)]:
        low, high = band(panel, label)
        assert_prediction_promise(mean, ((high - low) / 3.92) ** 2 - noise, exact)
    assert np.array_equal(drawn(panel, "data").get_offsets()[:, 1], y[x[:, 0] >= 0.5])


def test_maps_of_a_slice_through_one_of_several_outputs():
    x, y = data(200, dim=3)
    x = x * torch.tensor([1.0, 1.0, 2.0])
    model = samplet_gp(x, torch.stack([y, -y]))
    figure = plot_posterior(model, columns=[2, 0], at=[9, 0.3, 9], resolution=7, output=1)
    assert_compressed(model)
    centres, mean, deviation = maps(figure)
    points = torch.stack([centres[:, 1], torch.full_like(mean, 0.3), centres[:, 0]], dim=-1)
    assert_prediction_promise(mean, deviation**2, DenseGP(samplet_gp(x, -y)).predict(points))
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("input 2", "input 0")


@pytest.mark.filterwarnings("ignore:Data .* is not standardized")
def test_botorchs_transforms_are_undone():
    x, y = data(100)
    x, y = 10 + 5 * x, torch.stack([y, y / 2], dim=-1).exp()
    options = {"input_transform": Normalize(2), "outcome_transform": Log()}
    model = SampletSingleTaskGP(x, y, **options, compression=COMPRESSED)
    figure = plot_posterior(model, resolution=5, output=1)
    centres, mean, deviation = maps(figure)
    assert torch.allclose(centres.amin(0), x.amin(0))
    posterior = model.posterior(centres)
    assert torch.allclose(mean, posterior.mean[:, 1], rtol=1e-3)
    assert torch.allclose(deviation**2, posterior.variance[:, 1], rtol=0.02)
    on_logs = SampletSingleTaskGP(x, y.log(), **options | {"outcome_transform": None})
    titles = [plot_calibration(each, output=1).axes[0].get_title() for each in (model, on_logs)]
    assert titles[0] == titles[1]


def test_counts_are_drawn_as_rates():
    x, y = data(100, dim=1)
    exposure = 1 + 4 * x[:, 0]
    counts = torch.poisson(exposure * y.exp())
    model = SampletLaplaceGP(x, counts, PoissonLikelihood(exposure), covar_module=matern()).eval()
    (panel,) = plot_posterior(model, resolution=10).axes
    ticks, rate = curve(panel)
    latent = model(ticks)
    assert torch.allclose(rate, (latent.mean + latent.variance / 2).exp())
    low, _ = band(panel, "95% for the function")
    assert torch.allclose(low, (latent.mean - 1.96 * latent.stddev).exp(), rtol=1e-4)
    assert np.allclose(drawn(panel, "data").get_offsets()[:, 1], counts / exposure)


def test_an_estimators_features_go_by_name_onto_the_callers_axes():
    x, y = data(40)
    regressor = SampletRegressor(nu=2.5).fit(pd.DataFrame(x.numpy(), columns=["age", "dose"]), y)
    figure, panel = pyplot.subplots()
    assert plot_posterior(regressor, columns="dose", resolution=5, axes=panel) is figure
    ticks, mean = curve(panel)
    table = pd.DataFrame({"age": x[:, 0].median().item(), "dose": ticks})
    assert panel.get_xlabel() == "dose" and np.allclose(mean, regressor.predict(table))


def test_calibration_shows_an_overconfident_model_and_skips_missing_targets():
    x, y = data(300)
    y[0] += 3
    dense = samplet_gp(x[:-20], y[:-20], matern(2.5, 1.0), noise=0.003)
    precision = DenseGP(dense).matrix.inverse()
    errors = (precision @ y[:-20] / precision.diagonal().sqrt()).abs()
    y[-20:] = torch.nan
    with observation_nan_policy("mask"):
        model = samplet_gp(x, y, matern(2.5, 1.0), noise=0.003)
        left, right = plot_calibration(model).axes
    assert_compressed(model)
    levels, inside = torch.tensor(drawn(right, "leave-one-out").get_xydata()).T
    exact = (torch.erf(errors / 2**0.5) <= levels[:, None]).double().mean(-1)
    assert (inside - exact).abs().max() < 0.02 and inside[95] < 0.85
    assert f"hold {inside[95]:.1%}" in right.get_title()
    assert f"{(errors > 5).sum()} of 280 beyond" in left.get_title()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Choose them"),
        ({"columns": [1, 1]}, "different inputs"),
        ({"columns": ["height"]}, "must be among"),
        ({"columns": [0], "at": [0.5]}, "all 3 inputs"),
        ({"columns": [0, 1], "bounds": [[0, 1], [0, 1]]}, "row of lower limits"),
        ({"columns": [0], "resolution": 1}, "2 or more"),
        ({"columns": [0], "output": 1}, "from 0 to 0"),
        ({"columns": [0, 1], "axes": "left"}, "2 matplotlib Axes"),
    ],
)
def test_bad_arguments_are_named_and_leave_no_figure(options, message):
    model = samplet_gp(*data(20, dim=3))
    with pytest.raises(ValueError, match=message):
        plot_posterior(model, **options)
    assert model.training and not pyplot.get_fignums()


def test_an_unfitted_estimator_is_refused():
    with pytest.raises(TypeError, match="has been fitted"):
        plot_calibration(SampletRegressor())
