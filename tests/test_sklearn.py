"""`SampletRegressor` against scikit-learn's own Gaussian process, and inside its tools."""

import importlib
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from gp.helpers import COMPRESSED
from gpytorch.kernels import LinearKernel, MaternKernel, ScaleKernel
from reference import DenseGP, Prediction, assert_prediction_promise
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline
from sklearn.utils.estimator_checks import check_estimator

from sampletgp_torch import Compression
from sampletgp_torch._fit import driver
from sampletgp_torch.sklearn import SampletRegressor


def data(size, width=2, seed=0):
    generator = np.random.default_rng(seed)
    x = generator.random((size, width))
    return x, 5 + np.sin(6 * x[:, :2]).sum(axis=1) + 0.1 * generator.normal(size=size)


def twin(fitted, x, y, alpha=0.0, **options):
    """scikit-learn's regressor from our parameters, on the targets less our mean; and that mean."""
    kernel = ConstantKernel(fitted.kernel_.outputscale.item()) * Matern(
        fitted.length_scale_, nu=fitted.nu_
    )
    if fitted.learn_noise:
        kernel += WhiteKernel(fitted.noise_level_)
    level = fitted.model_.mean_module.constant.item()
    options = {"optimizer": None, **options}
    return GaussianProcessRegressor(kernel, alpha=alpha, **options).fit(x, y - level), level


def assert_promise(found, mean, deviation):
    ours, exact = (torch.tensor(np.array(pair)) for pair in (found, (mean, deviation)))
    assert_prediction_promise(ours[0], ours[1] ** 2, Prediction(exact[0], exact[1] ** 2))


@pytest.fixture(scope="module")
def fitted():
    return SampletRegressor(compression=COMPRESSED).fit(*data(200))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_passes_the_estimator_checks():
    check_estimator(SampletRegressor(nu=2.5, max_iterations=1), on_skip=None)  # many fits


@pytest.mark.parametrize(
    ("nu", "alpha", "learn_noise"),
    [
        ("auto", 0.0, True),
        (1.5, 0.004, True),
        (np.inf, np.linspace(0.001, 0.008, 200), True),
        (1.0, np.linspace(0.005, 0.02, 200), False),
    ],
)
def test_predicts_like_scikit_learn_on_the_compressed_path(nu, alpha, learn_noise):
    (x, y), (test, _) = data(200), data(200, seed=1)  # equal sizes, which `alpha` must not follow
    ours = SampletRegressor(nu=nu, alpha=alpha, learn_noise=learn_noise, compression=COMPRESSED)
    theirs, level = twin(ours.fit(x, y), x, y, alpha)
    assert ours.model_.diagnostics.method == "samplet"
    assert nu == "auto" or ours.nu_ == pytest.approx(nu, rel=1e-12)
    assert ours.log_marginal_likelihood_value_ == pytest.approx(
        theirs.log_marginal_likelihood_value_, abs=1e-4 * len(y)
    )
    mean, covariance = theirs.predict(test, return_cov=True)
    variance = covariance.diagonal()
    assert_promise(ours.predict(test, return_std=True), mean + level, variance**0.5)
    latent = ours.predict(test, return_std=True, include_noise=False)
    assert_promise(latent, mean + level, (variance - ours.noise_level_) ** 0.5)
    error = ours.predict(test, return_cov=True)[1] - covariance
    assert np.abs(error / np.outer(variance, variance) ** 0.5).max() < 0.02
    assert ours.model_.diagnostics.method == "samplet"


def test_scikit_learn_finds_no_better_parameters():
    x, y = data(150)
    ours = SampletRegressor(nu=2.5, compression=COMPRESSED).fit(x, y)
    theirs, _ = twin(ours, x, y, optimizer="fmin_l_bfgs_b")
    assert theirs.log_marginal_likelihood_value_ - ours.log_marginal_likelihood_value_ < 0.05


@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_learns_the_smoothness(nu):
    generator = np.random.default_rng(0)
    x = generator.random((300, 1))
    y = np.linalg.cholesky(Matern(0.1, nu=nu)(x) + 1e-4 * np.eye(300)) @ generator.normal(size=300)
    assert SampletRegressor().fit(x, y).nu_ == pytest.approx(nu, rel=0.3)


def test_units_and_dates_do_not_matter(fitted):
    def table(x, unit):
        when = pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(1000 * x[:, 0], unit="D")
        return pd.DataFrame({"when": when.as_unit(unit), "size": 1e-9 * x[:, 1]})

    (x, y), (test, _) = data(200), data(20, seed=1)
    raw = clone(fitted).fit(table(x, "s"), 1e-12 * (y + 1000))
    later = table(test, "ns")
    later["when"] = later["when"].dt.tz_convert("Asia/Tokyo")
    mean, deviation = raw.predict(later, return_std=True)
    assert_promise((1e12 * mean - 1000, 1e12 * deviation), *fitted.predict(test, return_std=True))
    assert raw.length_scale_ == pytest.approx(fitted.length_scale_ * [1000, 1e-9], rel=0.02, abs=0)
    draws = raw.sample_y(later, 3, include_noise=False)
    assert np.allclose(
        1e12 * draws - 1000, fitted.sample_y(test, 3, include_noise=False), atol=0.01
    )
    assert list(raw.feature_names_in_) == ["when", "size"]
    with pytest.raises(ValueError, match="same order"):
        raw.predict(later[["size", "when"]])


@pytest.mark.parametrize("include_noise", [True, False])
def test_samples_have_the_predicted_moments(fitted, include_noise):
    test = 0.5 + 0.05 * np.arange(8.0).reshape(4, 2)
    mean, covariance = fitted.predict(test, return_cov=True, include_noise=include_noise)
    state = torch.get_rng_state()
    draws = fitted.sample_y(test, 20_000, include_noise=include_noise)
    white = np.linalg.solve(np.linalg.cholesky(covariance), draws - mean[:, None])
    assert np.allclose(white @ white.T / 20_000, np.eye(4), atol=0.04)
    assert np.array_equal(fitted.sample_y(test, random_state=1), fitted.sample_y(test, 1, 1))
    assert not np.array_equal(fitted.sample_y(test, random_state=1), fitted.sample_y(test))
    assert torch.equal(state, torch.get_rng_state())


def test_own_kernel_takes_many_covariates_and_is_left_alone():
    x, y = data(150, width=7)
    kernel = ScaleKernel(MaternKernel(active_dims=[0, 1])) + LinearKernel(active_dims=range(2, 7))
    ours = SampletRegressor(kernel, compression=COMPRESSED).fit(x, y + x[:, 6])
    assert not any(parameter.any() for parameter in kernel.parameters())
    test = data(20, width=7, seed=1)[0]
    with torch.no_grad():
        mean, variance = DenseGP(ours.model_).predict(torch.tensor(test))
    found = ours.predict(test, return_std=True, include_noise=False)
    assert_promise(found, mean.numpy(), variance.sqrt().numpy())
    assert ours.model_.diagnostics.method == "samplet"


def test_parallel_search_over_a_pipeline_splits_the_noise_and_can_be_stored(tmp_path):
    x, y = data(120, width=3)
    table = pd.DataFrame(x, columns=["east", "north", "unused"])
    alpha = np.where(np.arange(120) % 10, 0.0, 100.0)
    y = y + np.sqrt(alpha)  # outliers, which only their variances excuse
    select = ColumnTransformer([("place", "passthrough", ["east", "north"])])
    pipeline = Pipeline([("select", select), ("gp", SampletRegressor())])
    folds = [(train, test[alpha[test] == 0]) for train, test in KFold(2).split(x)]
    search = GridSearchCV(pipeline, {"gp__nu": [0.5, 2.5]}, cv=folds, n_jobs=2, error_score="raise")
    with joblib.parallel_config("threading"):  # a process would spend seconds on importing torch
        search.fit(table, y, gp__alpha=alpha)
    assert search.best_params_ == {"gp__nu": 2.5} and search.best_score_ > 0.9
    joblib.dump(search, tmp_path / "search.joblib")
    loaded = joblib.load(tmp_path / "search.joblib", mmap_mode="r")
    assert np.array_equal(loaded.predict(table), search.predict(table))


@pytest.mark.parametrize("kernel", [None, MaternKernel()])
def test_many_features_at_a_large_size_are_refused_before_any_fitting(monkeypatch, kernel):
    monkeypatch.setattr(driver, "Stages", lambda *_, **__: pytest.fail("It began to fit."))
    x, y = data(50_000, width=6)
    x[:, 5] = 1.0
    with pytest.raises(ValueError, match=r"along 5 .*20 GB"):
        SampletRegressor(kernel).fit(x, y)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"nu": "smooth"}, ValueError, "nu must be"),
        ({"kernel": Matern()}, TypeError, "GPyTorch kernel"),
        ({"kernel": MaternKernel(), "nu": 1.5}, ValueError, "nu or kernel"),
        ({"alpha": np.ones(19)}, ValueError, "each of the 20 rows"),
        ({"alpha": 2.5 - np.arange(20)}, ValueError, "in row 3"),
        ({"learn_noise": False}, ValueError, "alpha is all the noise"),
        ({"learn_noise": "no"}, ValueError, "True or False"),
    ],
)
def test_bad_parameters_are_named(options, error, message):
    with pytest.raises(error, match=message):
        SampletRegressor(**options).fit(*data(20))


def test_bad_data_and_an_early_stop_are_named(fitted):
    x, y = data(20)
    with pytest.raises(ValueError, match="y contains NaN"):
        SampletRegressor().fit(x, np.ma.masked_greater(y, 6))
    with pytest.raises(ValueError, match="Use return_std"):
        fitted.predict(np.zeros((9000, 2)), return_cov=True)
    with pytest.warns(ConvergenceWarning, match="max_iterations"):
        SampletRegressor(max_iterations=1).fit(x, y)


def test_score_reads_the_targets_as_fit_does(fitted):
    x, y = data(20, seed=1)
    error = ((fitted.predict(x) - y) ** 2).mean()
    assert fitted.score(x, np.ma.masked_array(y)) == pytest.approx(1 - error / y.var())
    with pytest.raises(ValueError, match="NaN"):
        fitted.score(x, np.ma.masked_greater(y, 6))
    with pytest.raises(ValueError, match="NaN"):
        fitted.score(x, y, sample_weight=np.ma.masked_greater(y, 6))


def test_alpha_converts_from_normalize_y_as_the_manual_says():
    (x, y), (test, _) = data(100), data(20, seed=1)
    y = 300 * y
    alpha = np.array([0.01])  # of length one, as scikit-learn allows
    ours = SampletRegressor(nu=2.5, alpha=alpha * y.var(), learn_noise=False).fit(x, y)
    scale = ConstantKernel(ours.kernel_.outputscale.item() / y.var())
    kernel = scale * Matern(ours.length_scale_, nu=2.5)
    theirs = GaussianProcessRegressor(kernel, alpha=alpha, normalize_y=True, optimizer=None)
    expected = theirs.fit(x, y).predict(test, return_std=True)[1]
    assert ours.predict(test, return_std=True)[1] == pytest.approx(expected, rel=1e-6)


def test_nested_parameters_are_set_on_copies():
    kernel = ScaleKernel(MaternKernel()) + LinearKernel()
    ours = SampletRegressor(kernel).set_params(
        kernel__kernels__0__base_kernel__nu=0.5,
        kernel__kernels__0__outputscale=3,
        kernel__kernels__1=MaternKernel(1.5),
        compression__dense_below=7,
    )
    first, second = clone(ours).kernel.kernels
    assert (first.base_kernel.nu, second.nu, kernel.kernels[0].base_kernel.nu) == (0.5, 1.5, 2.5)
    assert first.outputscale.item() == pytest.approx(3)
    assert ours.compression == Compression(dense_below=7)
    assert ours.set_params(kernel__nu=0.5, kernel=MaternKernel()).kernel.nu == 0.5
    for key in ("kernel__nu", "kernel__ard_num_dims", "kernel__no__such", "compression__such"):
        with pytest.raises(ValueError, match=key):
            ours.set_params(**{key: 2})
    with pytest.raises(ValueError, match="kernel is None"):
        SampletRegressor().set_params(kernel__nu=0.5)


def test_inference_mode_changes_nothing(fitted):
    (x, y), (test, _) = data(200), data(20, seed=1)
    with torch.inference_mode():
        found = clone(fitted).fit(torch.tensor(x), y).predict(test, return_std=True)
    np.testing.assert_allclose(found, fitted.predict(test, return_std=True), rtol=1e-6)


@pytest.mark.parametrize(("extra", "library"), [("sklearn", "sklearn"), ("plot", "matplotlib")])
def test_a_missing_extra_is_named(monkeypatch, extra, library):
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, f"sampletgp_torch.{extra}", raising=False)
    with pytest.raises(ModuleNotFoundError, match=rf'pip install "\.\[{extra}\]"'):
        importlib.import_module(f"sampletgp_torch.{extra}")
