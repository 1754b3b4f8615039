"""`SampletRegressor` and the plots with several outputs, against a dense twin."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from gp.helpers import COMPRESSED, assert_compressed
from gp.multitask import DenseOutputs, Hadamard, Independent, ready, table
from gpytorch.kernels import MaternKernel, MultitaskKernel
from matplotlib import pyplot
from reference import Prediction, assert_prediction_promise
from sklearn.exceptions import DataConversionWarning
from sklearn.metrics import r2_score

from sampletgp_torch import aggregate, cross_validate
from sampletgp_torch.plot import plot_calibration, plot_posterior
from sampletgp_torch.sklearn import SampletRegressor

UNITS = np.array([1e-3, 1.0, 1e3])
QUICK = {"nu": 1.5, "max_iterations": 4}
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def data(size=50, seed=0):
    x, y = (each.numpy() for each in table(size, seed, gaps=True))
    return x, UNITS * (y + 0.05 * np.random.default_rng(seed).normal(size=y.shape))


@pytest.fixture(scope="module")
def fitted():
    x, y = data()
    frame = pd.DataFrame(y, columns=["a", "b", "c"]).convert_dtypes()  # with pandas' own NA
    return SampletRegressor(compression=COMPRESSED, **QUICK).fit(x, frame)


@torch.no_grad()
def exact(estimator, test, known=0.0):
    """The `(M, 3)` mean, the `(3 M, 3 M)` covariance of new observations, and the likelihood."""
    x, y = map(torch.tensor, data())
    dense = DenseOutputs(estimator.model_, x, y)
    dense.matrix += torch.tensor(known).expand_as(y).flatten()[dense.observed].diag()
    mean, covariance = dense.posterior(torch.tensor(test))
    noise = np.diag(np.tile(estimator.noise_level_, len(test)))
    return mean.view(-1, 3).numpy(), covariance.numpy() + noise, dense.log_density().item()


def assert_moments(estimator, test, known=0.0):
    mean, covariance, _ = exact(estimator, test, known)
    found, deviation = estimator.predict(test, return_std=True)
    assert found.shape == deviation.shape == mean.shape
    for output, variance in enumerate(covariance.diagonal().reshape(-1, 3).T):
        ours = torch.tensor(found[:, output]), torch.tensor(deviation[:, output]) ** 2
        assert_prediction_promise(
            *ours, Prediction(*map(torch.tensor, (mean[:, output], variance)))
        )


def test_draws_at_repeated_rows_and_averages_keep_units_that_lie_far_apart():
    x, y = data(20)
    estimator = SampletRegressor(**QUICK).fit(x, y * UNITS**2)
    test = x[:3].repeat(4, axis=0)
    deviation = estimator.predict(test, return_std=True, include_noise=False)[1]
    draws = estimator.sample_y(test, 2000, include_noise=False)
    assert np.allclose(draws.std(axis=-1) / deviation, 1, atol=0.1)
    averages = aggregate(estimator.model_, test, groups=np.arange(12) // 4)
    assert np.allclose(averages.stddev.detach() / torch.tensor(deviation[::4]), 1, atol=0.02)


def test_moments_covariances_and_samples_in_each_outputs_units(fitted):
    test = data(6, seed=1)[0]
    assert_moments(fitted, test)
    assert_compressed(fitted.model_)
    _, covariance, density = exact(fitted, test)
    assert fitted.log_marginal_likelihood_value_ == pytest.approx(density, abs=0.02)
    deviations = np.sqrt(covariance.diagonal())
    scales = np.outer(deviations, deviations)
    within = fitted.predict(test, return_cov=True)[1]
    assert within.shape == (6, 6, 3)
    for t in range(3):
        assert (np.abs(within[..., t] - covariance[t::3, t::3]) < 0.02 * scales[t::3, t::3]).all()
    draws = fitted.sample_y(test, 4000, include_noise=False)
    assert draws.shape == (6, 3, 4000)
    latent = covariance - np.diag(np.tile(fitted.noise_level_, 6))
    assert (np.abs(np.cov(draws.reshape(18, -1)) - latent) < 0.08 * scales).all()


def test_the_score_leaves_out_gaps(fitted):
    x, y = data(30, seed=1)
    weights = np.arange(30.0)
    columns = zip(y.T, fitted.predict(x).T, ~np.isnan(y.T), strict=True)
    each = [r2_score(a[rows], b[rows], sample_weight=weights[rows]) for a, b, rows in columns]
    assert min(each) > 0.5
    assert fitted.score(x, y, weights) == pytest.approx(np.mean(each))
    with pytest.raises(ValueError, match=r"must have shape \(30, 3\)"):
        fitted.score(x, y[:, :2])


def test_a_pickle_holds_the_posterior(fitted):
    test = data(6, seed=1)[0]
    assert "_stored_posterior" in fitted.__getstate__()
    assert_moments(pickle.loads(pickle.dumps(fitted)), test)


@pytest.mark.parametrize("learn_noise", [False, True])
def test_known_noise_for_each_entry_or_column(learn_noise):
    x, y = data()
    known = 0.002 * UNITS**2
    if learn_noise:
        known = known * np.random.default_rng(0).uniform(0.5, 2, y.shape) + 0 * y
    estimator = SampletRegressor(learn_noise=learn_noise, **QUICK).fit(x, y, alpha=known)
    assert estimator.noise_level_.all() == estimator.noise_level_.any() == learn_noise
    assert_moments(pickle.loads(pickle.dumps(estimator)), data(6, seed=1)[0], known)


def test_known_noise_of_each_row_follows_the_folds_and_is_never_dropped():
    x, y = data(20)
    known = UNITS**2 * np.random.default_rng(0).uniform(0.1, 1, y.shape)
    estimator = SampletRegressor(**QUICK).fit(x, y, alpha=known)
    assert b"sampletgp_torch.sklearn._" not in pickle.dumps(estimator)
    model, folds = estimator.model_, np.arange(20) % 2
    with torch.no_grad():
        dense = DenseOutputs(model, torch.tensor(x), torch.tensor(y))
    precision = (dense.matrix + torch.tensor(known).flatten()[dense.observed].diag()).inverse()
    own = torch.tensor(folds.repeat(3) == 0)[dense.observed]
    found = cross_validate(model, folds=folds).variance.flatten()[dense.observed][own]
    assert torch.allclose(
        found / precision[own][:, own].inverse().diagonal(), torch.ones(()).double()
    )

    with pytest.raises(ValueError, match="noise of 20 rows"):
        model.get_fantasy_model(x[10:12], y[10:12])
    model.set_train_data(x[1:], y[1:], strict=False)
    with pytest.raises(ValueError, match="noise of 20 rows"):
        model(x)


def test_one_column_is_one_output_as_before():
    x, y = data()
    with pytest.warns(DataConversionWarning):
        estimator = SampletRegressor(**QUICK).fit(x[6:], y[6:, 1:2])
    assert estimator.predict(x).shape == (50,)


def test_bad_tables_are_named():
    x, y = data()
    with pytest.raises(ValueError, match=r"Column 1 \('rain'\) of y has 0"):
        SampletRegressor().fit(x, pd.DataFrame({"heat": y[:, 0], "rain": np.nan}))
    with pytest.raises(ValueError, match=r"y has shape \(3, 50\).*50 rows"):
        SampletRegressor().fit(x, y.T)
    with pytest.raises(ValueError, match="infinity"):
        SampletRegressor().fit(x, np.nan_to_num(y, nan=np.inf))
    with pytest.raises(ValueError, match=r"kernel has 2 outputs, but y has shape \(50, 3\)"):
        SampletRegressor(MultitaskKernel(MaternKernel(), 2)).fit(x, y)
    with pytest.raises(ValueError, match=r"column or entry of y, but has shape \(2,\)"):
        SampletRegressor(alpha=[1, 2]).fit(x, y)
    with pytest.raises(ValueError, match=r"-1.0 in row 7"):
        SampletRegressor().fit(x, y, alpha=np.where(np.arange(50) == 7, -1.0, 1.0))


@pytest.mark.parametrize("make", [ready, Hadamard, Independent])
@torch.no_grad()
def test_plots_of_one_output(make):
    pyplot.switch_backend("agg")
    x, y = table(gaps=True)
    x = x[:, :1]
    model = make(x, y)
    dense = DenseOutputs(model, x, y)
    (panel,) = plot_posterior(model, output=2, resolution=20).axes
    drawn = {artist.get_label(): artist for artist in panel.get_children()}
    ticks, mean = torch.tensor(drawn["mean"].get_xydata()).unbind(-1)
    expected = dense.predict(ticks[:, None])
    edges = drawn["95% for new data"].get_paths()[0].vertices
    upper = torch.tensor(pd.Series(edges[:, 1]).groupby(edges[:, 0]).max().to_numpy())
    noisy = Prediction(expected.mean[:, 2], expected.variance[:, 2] + dense.noise[2])
    assert_prediction_promise(mean, ((upper - mean) / 1.959964) ** 2, noisy)
    points = torch.cat([x, y[:, 2:]], dim=-1)[~y[:, 2].isnan()]
    assert np.array_equal(drawn["data"].get_offsets(), points.numpy())

    precision = dense.matrix.inverse()
    scores = precision @ dense.residuals / precision.diagonal().sqrt()
    own = scores[torch.arange(3).repeat(len(x))[dense.observed] == 2].numpy()
    title = plot_calibration(model, output=2).axes[0].get_title()
    assert float(title.split()[3].rstrip(";")) == pytest.approx(np.sqrt(np.mean(own**2)), 0.02)
    with pytest.raises(ValueError, match=r"output.*not 3"):
        plot_posterior(model, output=3)
    pyplot.close("all")
