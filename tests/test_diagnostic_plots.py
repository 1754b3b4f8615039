"""The numbers in the variograms and the maps of z-scores, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.transforms import Normalize
from gp.helpers import PlainGP, assert_compressed, data, matern, no_factor, samplet_gp
from gp.multitask import Hadamard
from gpytorch import kernels
from gpytorch.likelihoods import BernoulliLikelihood, FixedNoiseGaussianLikelihood
from gpytorch.likelihoods import StudentTLikelihood as Student
from gpytorch.means import LinearMean
from gpytorch.settings import observation_nan_policy
from laplace_reference import DenseStudent
from matplotlib import pyplot
from scipy import stats

from sampletgp_torch import SampletGP, SampletKernel, SampletLaplaceGP, leave_one_out
from sampletgp_torch.bo import SampletSingleTaskGP
from sampletgp_torch.kernels import SphereKernel
from sampletgp_torch.plot import plot_calibration, plot_variogram, plot_z_scores
from sampletgp_torch.sklearn import SampletRegressor


@pytest.fixture(autouse=True)
def without_windows():
    pyplot.switch_backend("agg")
    with torch.no_grad():
        yield
    pyplot.close("all")


def curves(figure, name="all directions"):
    """Distances, and the data's and the model's semivariances."""
    lines = {line.get_label(): line for panel in figure.axes for line in panel.lines}
    return *lines[f"data, {name}"].get_data(), lines[f"model, {name}"].get_ydata()


def assert_is_the_variogram(drawn, distances, residuals, covariance, among=True):
    """Bins are runs of the sorted pairs, so each is found by its mean distance."""
    variances = covariance.diagonal()
    halves = (residuals[:, None] - residuals) ** 2 / 2
    table = torch.stack([distances, halves, (variances[:, None] + variances) / 2 - covariance])
    table = table[:, (distances > 0).triu() & among]
    sums = np.pad(table[:, table[0].argsort()].cumsum(1).numpy(), [(0, 0), (1, 0)])
    ends = np.arange(sums.shape[1])
    lengths = np.where(ends > ends[:, None], ends - ends[:, None], np.nan)
    assert len(drawn[0]) >= 2
    for point in np.transpose(drawn):
        errors = np.abs((sums[0] - sums[0, :, None]) / lengths - point[0])
        start, end = np.unravel_index(np.nanargmin(errors), errors.shape)
        np.testing.assert_allclose(point, (sums[:, end] - sums[:, start]) / (end - start), 1e-6)


def test_any_kernel_with_a_trend_known_noise_and_gaps():
    x, y = data(45, dim=4)
    kernel = matern(active_dims=[0, 2]) * kernels.LinearKernel(active_dims=[1])
    kernel += kernels.LinearKernel(active_dims=[3])
    noise = 0.01 + x[:, 0] / 10
    y[3] = torch.nan
    with observation_nan_policy("mask"), no_factor():
        likelihood = FixedNoiseGaussianLikelihood(noise)
        model = samplet_gp(x, y, kernel, likelihood=likelihood, mean_module=LinearMean(4))
        figure = plot_variogram(model)
    assert model.training
    steps = x[:, None, [0, 2]] - x[:, [0, 2]]
    dense = steps.norm(dim=-1), y - model.mean_module(x), kernel(x).to_dense() + noise.diag()
    known = ~(y[:, None] + y).isnan()
    assert_is_the_variogram(curves(figure), *dense, known)
    angles = (steps[..., 1] / steps[..., 0]).atan().rad2deg()
    assert_is_the_variogram(curves(figure, "135°"), *dense, known & ((angles + 45).abs() < 22.5))


def test_distances_on_a_sphere_are_arcs():
    x, y = data(45)
    x = x * torch.tensor([360.0, 170.0]) - torch.tensor([180.0, 85.0])
    kernel = kernels.ScaleKernel(SphereKernel(matern(1.5, 40.0), active_dims=[1, 0])).double()
    figure = plot_variogram(samplet_gp(x.flip(-1), y, kernel))
    east, north = x.deg2rad().T
    unit = torch.stack([north.cos() * east.cos(), north.cos() * east.sin(), north.sin()], -1)
    arcs = (unit @ unit.T).clamp(-1, 1).acos().rad2deg().fill_diagonal_(0)
    covariance = kernel(x.flip(-1)).to_dense() + 0.02 * torch.eye(45)
    assert_is_the_variogram(curves(figure), arcs, y, covariance)


def test_sampled_pairs_resolve_the_nugget_the_range_and_the_directions():
    """The field is a sum of waves from the spectrum of the model's own kernel."""
    x, scales = data(20_000)[0], torch.tensor([0.01, 0.04], dtype=torch.float64)
    phases = x @ (torch.randn(2, 400) / scales[:, None]) + 6.3 * torch.rand(400)
    y = phases.cos().sum(-1) / 200**0.5 + 0.1 * torch.randn(len(x))
    kernel = kernels.RBFKernel(ard_num_dims=2).initialize(lengthscale=scales.float())
    figure = plot_variogram(samplet_gp(x, y, kernel, noise=0.01))
    distance, observed, expected = curves(figure)
    assert distance[0] < 5e-4 and distance[-1] > 0.5
    assert expected[0] == pytest.approx(0.01, rel=0.05)
    np.testing.assert_allclose(observed[3:], expected[3:], rtol=0.2)
    for name, scale in (("0°, along input 0", 0.01), ("90°, along input 1", 0.04)):
        distance, observed, expected = curves(figure, name)
        for values in (observed, expected):  # the sector's width brings them closer
            assert 0.3 < np.interp(scale, distance, values) < 0.65


def test_student_noise_is_compared_by_medians_and_by_probabilities():
    x = data(300, dim=1)[0]
    y = torch.sin(6 * x[:, 0]) + 0.1 * torch.tensor(np.random.default_rng(0).standard_t(3, 300))
    y[::60] += 1000
    likelihood = Student().initialize(deg_free=3.0, noise=0.01)
    model = SampletLaplaceGP(x, y, likelihood, covar_module=matern(2.5, 0.5))
    distance, observed, expected = curves(plot_variogram(model))
    is_short = (distance > 2e-3) & (distance < 0.02)
    assert np.mean(observed[is_short] / expected[is_short]) == pytest.approx(1, abs=0.3)
    latent = DenseStudent(model).leave_one_out()
    quantiles = torch.special.ndtri((torch.arange(1000.0)[:, None] + 0.5) / 1000)
    draws = latent.mean + latent.variance.sqrt() * quantiles
    exact = stats.norm.isf(stats.t(3, scale=0.1).sf(y - draws).mean(0))
    places, z = plot_z_scores(model).axes[0].collections[0].get_offsets().T
    np.testing.assert_allclose(z[places.argsort()], exact[x[:, 0].argsort()].clip(-4, 4), atol=0.01)
    assert f"{np.sqrt(np.mean(exact**2)):.2f}" in plot_calibration(model).axes[0].get_title()


def mapped(figure):
    """The places and the scores of the dots, sorted along the first input."""
    dots = figure.axes[0].collections[0]
    order = dots.get_offsets()[:, 0].argsort()
    return torch.tensor(dots.get_offsets()[order]), torch.tensor(dots.get_array()[order])


def test_the_map_shows_each_score_and_where_they_are_too_large():
    x, y = data(450)
    x, y = x[x[:, 0].argsort()], y[x[:, 0].argsort()]
    y += 0.4 * torch.randn(450) * ((x[:, 0] > 2 / 3) & (x[:, 1] < 1 / 3))
    model = samplet_gp(x, y, noise=0.01)
    figure = plot_z_scores(model)
    assert_compressed(model)
    precision = (matern()(x).to_dense() + 0.01 * torch.eye(450)).inverse()
    exact = precision @ y / precision.diagonal().sqrt()
    torch.testing.assert_close(mapped(figure), (x, exact), atol=0.02, rtol=0.01)
    sizes = figure.axes[1].collections[0].get_array()
    assert sizes[0, 2] > 2 and np.sort(sizes.ravel())[-2] < 1.4


@pytest.mark.parametrize("kind", ["correlated", "botorch", "stacked"])
def test_one_of_several_outputs(kind):
    x, y = data(40)
    x = 10 * x[x[:, 0].argsort()]
    table = torch.stack([y, 3 * y.cos()], -1)
    if kind == "correlated":
        table[5, 0] = torch.nan
        model = SampletGP(x, table, covar_module=kernels.MultitaskKernel(matern(1.5, 3.0), 2))
        targets, rows, pick = table[:, 1], slice(1, None, 2), (slice(None), 1)
    elif kind == "botorch":
        model = SampletSingleTaskGP(x, table, input_transform=Normalize(2))
        targets, rows, pick = model.train_targets[1], slice(None), 1
    else:
        stacked = torch.cat([x.repeat(2, 1), torch.arange(80)[:, None] // 40], -1)
        kernel = matern(1.5, 3.0, active_dims=[0, 1]) * kernels.IndexKernel(2, active_dims=[2])
        model = PlainGP(stacked, table.T.flatten(), SampletKernel(kernel))
        targets, rows, pick = table[:, 1], slice(40, None), slice(40, None)
    covariance = model.likelihood(model(*model.train_inputs)).covariance_matrix
    covariance = (covariance[1] if kind == "botorch" else covariance)[rows, rows]
    drawn = curves(plot_variogram(model.eval(), output=1))
    assert_is_the_variogram(drawn, (x[:, None] - x).norm(dim=-1), targets, covariance)
    found = mapped(plot_z_scores(model, output=1))
    mean, variance = (each[pick] for each in leave_one_out(model))
    torch.testing.assert_close(found, (x, (table[:, 1] - mean) / variance.sqrt()))
    with pytest.raises(ValueError, match=r"[Oo]utput.* 2"):
        plot_variogram(model, output=2)


def test_the_hadamard_recipe_is_drawn_over_its_points_and_by_output():
    x, y = data(40)
    numbers = torch.arange(40)[:, None] % 3
    model = Hadamard(x, y[:, None].where(numbers == torch.arange(3), torch.nan))
    rows = model.train_inputs[0][:, 0] == 1
    mean, variance = leave_one_out(model)
    expected = ((model.train_targets - mean) / variance.sqrt())[rows]
    places, found = mapped(plot_z_scores(model, output=1))
    torch.testing.assert_close(found.sort().values, expected.sort().values)
    torch.testing.assert_close(places.sum(0), model.train_inputs[1][rows].sum(0))
    assert plot_variogram(model, output=1).axes[0].get_xlabel() == "distance in input 1, input 2"
    with pytest.raises(ValueError, match=r"output=, among \[0, 1, 2\]"):
        plot_variogram(model)


def test_an_estimator_names_its_columns():
    x, y = data(40, dim=3)
    table = pd.DataFrame(x.numpy(), columns=["east", "north", "depth"])
    estimator = SampletRegressor().fit(table, y.numpy())
    assert len(curves(plot_variogram(estimator), "along depth")[0]) > 1
    (panel,) = plot_variogram(estimator, columns="depth", max_distance=0.2).axes
    assert panel.get_xlabel() == "distance in depth" and curves(panel.figure)[0].max() < 0.2
    panel = plot_z_scores(estimator, columns=["depth", 0]).axes[0]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("depth", "east")


def test_bad_input_is_named_and_leaves_no_figure():
    x, y = data(20, dim=3)
    model, labels = SampletGP(x, y), SampletLaplaceGP(x, y > 0, BernoulliLikelihood())
    for plot, subject, options, message in [
        (plot_variogram, labels, {}, "not a BernoulliLikelihood"),
        (plot_z_scores, labels, {}, "not a BernoulliLikelihood"),
        (plot_variogram, SampletRegressor(), {}, "has been fitted"),
        (plot_variogram, model, {"max_distance": -1}, "positive number"),
        (plot_variogram, model, {"max_distance": 1e-9}, "nearest points"),
        (plot_variogram, model, {"columns": [0, 0]}, "different inputs"),
        (plot_z_scores, model, {"columns": [0, 1, 2]}, "one to 2"),
        (plot_z_scores, model, {"output": 1}, "has 1 output"),
        (plot_variogram, SampletGP(0 * x, y), {}, "All points coincide"),
        (plot_variogram, SampletGP(x[:1], y[:1]), {}, "too few"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            plot(subject, **options)
    assert not pyplot.get_fignums()
