"""`SampletRegressor(stationary=False)`."""

import pickle

import numpy as np
import pytest
import torch
from gp.helpers import COMPRESSED, assert_compressed, matern
from reference import DenseGP, Prediction, assert_prediction_promise, kernel_matrix
from scipy import fft
from scipy.stats import norm
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import get_tags

from sampletgp_torch import SampletKernel
from sampletgp_torch._extension import Residuals, VarianceRegression, fine_field
from sampletgp_torch._gp.fields.smooth import spectrum
from sampletgp_torch.kernels import SmoothField
from sampletgp_torch.plot import plot_posterior
from sampletgp_torch.sklearn import SampletRegressor


def draw(size, amplitude=0.0, noise=0.0, squeeze=0.0, level=0.1):
    """In one input. The logarithms of the three fields rise from left to right by so much."""
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(size, 1, dtype=torch.float64, generator=generator)
    first, second = torch.randn(2, size, dtype=torch.float64, generator=generator)
    places = (squeeze * (x - 0.5)).exp() / squeeze if squeeze else x
    matrix = kernel_matrix(matern(1.5, 0.02, 1.0), places, places).detach()
    signal = torch.linalg.cholesky(matrix + 1e-9 * torch.eye(size)) @ first
    t = x[:, 0] - 0.5
    y = (amplitude * t).exp() * signal + level * (noise * t).exp() * second
    return 1e3 * x.numpy(), 20 * y.numpy() + 100


def log_score(estimator, x, y):
    return -norm.logpdf(y, *estimator.predict(x, return_std=True)).mean()


def slope(field):
    return field(torch.tensor([[100.0], [900.0]]).double()).diff().item() / 0.8


@pytest.fixture(scope="module")
def fitted():
    x, y = draw(900, amplitude=3, noise=3)
    estimator = SampletRegressor(nu=1.5, stationary=False, compression=COMPRESSED)
    return estimator.fit(x[:500], y[:500]), x, y


def test_it_finds_a_common_scale_and_beats_the_stationary_model(fitted):
    estimator, x, y = fitted
    assert 2 < slope(estimator.kernel_.log_amplitude) < 4
    plain = SampletRegressor(nu=1.5).fit(x[:500], y[:500])
    assert log_score(estimator, x[500:], y[500:]) < log_score(plain, x[500:], y[500:]) - 0.2
    mean, sd = estimator.predict(x[500:], return_std=True)
    for half in (x[500:, 0] < 500, x[500:, 0] > 500):
        assert 0.91 < np.mean(np.abs(y[500:] - mean)[half] < 1.96 * sd[half]) < 0.995


@torch.no_grad()
def test_its_results_are_the_dense_ones_of_its_model_also_from_a_pickle(fitted):
    estimator, x, _ = fitted
    model, test = estimator.model_, torch.tensor(x[500:530])

    def noise(points):
        return estimator.noise_level_ * (2 * model.likelihood.log_scale(points)).exp()

    dense = DenseGP(model, noise=noise(model.train_inputs[0]))
    value = estimator.log_marginal_likelihood_value_ / 500
    assert value == pytest.approx(dense.log_likelihood().item(), abs=1e-4)
    assert_compressed(model)
    mean, variance = dense.predict(test)
    stored = pickle.dumps(estimator)
    assert b"sampletgp_torch.sklearn._" not in stored
    for each in (estimator, pickle.loads(stored)):
        found, sd = map(torch.tensor, each.predict(test.numpy(), return_std=True))
        assert_prediction_promise(found, sd**2, Prediction(mean, variance + noise(test)))


def test_the_plotted_band_for_new_data_follows_the_noise(fitted):
    estimator = fitted[0]
    bands = {band.get_label(): band for band in plot_posterior(estimator).axes[0].collections}
    x, y = bands["95% for new data"].get_paths()[0].vertices.T
    for end in (x.min(), x.max()):
        sd = estimator.predict([[end]], return_std=True)[1][0]
        assert np.ptp(y[x == end]) == pytest.approx(2 * 1.96 * sd, rel=0.02)


def test_noise_that_varies_alone_leaves_the_amplitude_and_the_known_noise():
    x, y = draw(400, noise=3, level=0.7)
    estimator = SampletRegressor(matern(), alpha=0.01, stationary=False).fit(x / 1e3, y)
    likelihood = estimator.model_.likelihood
    assert 2 < slope(lambda x: likelihood.second_noise_covar.log_scale(x / 1e3)) < 4
    assert abs(slope(lambda x: estimator.kernel_.log_amplitude(x / 1e3))) < 1
    assert (likelihood.noise_covar.noise == 0.01).all() and estimator.kernel_.warp is None


def test_strong_differences_are_found_on_few_rows():
    rng = np.random.default_rng(0)
    x = rng.random((200, 2))
    y = np.sin(6 * x).sum(1) + 0.03 * np.exp(4 * x[:, 0]) * rng.normal(size=200)
    estimator = SampletRegressor(nu=1.5, stationary=False).fit(x, y)
    quiet, loud = estimator.predict([[0.1, 0.5], [0.9, 0.5]], return_std=True)[1]
    assert loud > 3 * quiet


def test_a_range_that_varies_gets_a_warp():
    x, y = draw(500, squeeze=4)
    warp = SampletRegressor(nu=1.5, stationary=False).fit(x, y).kernel_.warp
    left, _, right = (
        warp(torch.tensor([[50.0], [250.0], [750.0], [950.0]]).double()).flatten().diff()
    )
    assert right > 1.5 * left


@pytest.mark.parametrize("size", [10, 400])
def test_stationary_or_few_data_keep_the_stationary_model(size):
    x, y = draw(size + 50)
    plain, free = (
        SampletRegressor(nu=1.5, stationary=s).fit(x[50:], y[50:]) for s in (True, False)
    )
    np.testing.assert_allclose(free.predict(x[:50], True), plain.predict(x[:50], True), rtol=1e-6)


def test_running_out_of_time_warns_and_leaves_a_model():
    x, y = draw(100, noise=4)
    with pytest.warns(ConvergenceWarning) as caught:
        estimator = SampletRegressor(stationary=False, max_seconds=1e-9).fit(x, y)
    assert any("before its fields were done" in str(each.message) for each in caught)
    assert np.isfinite(estimator.predict(x[:3], return_std=True)).all()


def test_what_it_cannot_fit_is_refused():
    x, y = draw(20)
    with pytest.raises(ValueError, match="stationary must be True or False"):
        SampletRegressor(stationary="no").fit(x, y)
    assert not get_tags(SampletRegressor(stationary=False)).target_tags.multi_output
    with pytest.raises(ValueError, match="MultiOutputRegressor"):
        SampletRegressor(stationary=False).fit(x, np.c_[y, y])
    with pytest.raises(ValueError, match="without its SampletKernel"):
        SampletRegressor(SampletKernel(matern()), stationary=False).fit(x, y)


def test_an_estimator_from_before_the_option_is_stationary():
    state = SampletRegressor().__getstate__()
    del state["stationary"]
    (old := object.__new__(SampletRegressor)).__setstate__(state)
    assert old.get_params()["stationary"] is True


def test_fisher_scoring_reaches_the_mode_of_the_fields_own_prior():
    x = torch.rand(2000, 2, dtype=torch.float64)
    known, field = torch.full((2000,), 0.1), SmoothField(x, [6, 9], scale=0.4, smoothness=0.5)
    squares = (known + (4 * x[:, 0] * x[:, 1]).exp()) * torch.randn(2000) ** 2
    data = Residuals(np.arange(2000), squares.numpy(), known.numpy(), np.ones(2000))
    values = VarianceRegression(field, x).fit(data, 0.4, 0.5)
    level = torch.tensor(values.mean(), requires_grad=True)
    field.values.data.copy_(torch.tensor(values - values.mean()))
    variances = known + (2 * (field(x) + level)).exp()
    ((variances.log() + squares / variances).sum() / 2 - field.loss()).backward()
    gradient = fft.dctn(field.values.grad.numpy(), norm="ortho").ravel()[1:]
    curvature = 1 / (0.4**2 * spectrum(values.shape, 0.5).ravel()[1:])  # a lower bound
    assert np.sum(gradient**2 / curvature) / 2 < 0.2 and abs(level.grad) < 5


def test_the_grid_is_round_for_the_kernel_and_takes_its_shortest_ranges():
    x = torch.rand(2000, 6, dtype=torch.float64)
    kernel = matern(
        1.5, torch.tensor([0.1, 0.4, 9.0, 8.0, 7.0]), ard_num_dims=5, active_dims=range(1, 6)
    )
    field = fine_field(x, kernel)
    assert field._columns.tolist() == [1, 2, 4, 5]
    first, second, *others = (size - 2 for size in field.values.shape)
    assert first / second == pytest.approx(4, rel=0.15) and others == [1, 1]
