"""The data that users bring: other dtypes, offsets, wrong shapes and missing values."""

import warnings

import numpy as np
import pytest
import torch
from gp.helpers import (
    COMPRESSED,
    PlainGP,
    assert_matches_dense,
    data,
    log_likelihood,
    matern,
    samplet_gp,
)
from gpytorch.kernels import RQKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from linear_operator.utils.errors import NanError
from linear_operator.utils.warnings import NumericalWarning

from sampletgp_torch import SampletGP, SampletKernel, fit


def results(model, test):
    value, posterior = log_likelihood(model), model.eval()(test)
    return value, posterior.mean, posterior.variance


def with_value(tensor, row, value):
    return tensor.clone().index_fill_(0, torch.tensor([row, -1]), value)


@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize(
    ("dtype", "offset", "extent"),
    [
        (torch.float32, 500.0, 1.0),
        (torch.float32, -94.0, 4.0),
        (torch.float64, 5e6, 1e3),
        (torch.float64, 1.7e9, 6e4),
    ],
)
def test_an_offset_changes_nothing(dtype, offset, extent, general):
    def kernel():
        rq = ScaleKernel(RQKernel()).initialize(**{"base_kernel.lengthscale": 0.3 * extent})
        return rq if general else matern(0.5, 0.3 * extent)

    x, y = data(220)
    x = (offset + extent * x).to(dtype)
    centred, y = x.double() - offset, y[:200].to(dtype)
    with warnings.catch_warnings(action="error"):
        actual = results(samplet_gp(x[:200], y, kernel()), x[200:])
    value, mean, variance = results(samplet_gp(centred[:200], y.double(), kernel()), centred[200:])
    assert {tensor.dtype for tensor in actual} == {dtype}
    assert abs(actual[0] - value) < 1e-5
    assert ((actual[1] - mean).abs() / variance.sqrt()).max() < 0.01
    assert (actual[2] / variance - 1).abs().max() < 0.002


@pytest.mark.parametrize("spacing", [60, 0.01])
@pytest.mark.parametrize("target_dtype", [torch.float32, torch.float64])
def test_float32_timestamps_are_warned_about(spacing, target_dtype):
    times = (1.7e9 + spacing * torch.arange(200, dtype=torch.float64)).float()
    with pytest.warns(NumericalWarning, match="float32.*collapsed.*float64"):
        log_likelihood(samplet_gp(times, torch.randn(200, dtype=target_dtype)))


def test_true_repeats_in_float32_are_not_warned_about():
    x = torch.randint(1990, 2020, (300, 2)).float()
    with warnings.catch_warnings(action="error"):
        log_likelihood(samplet_gp(x, torch.randn(300), matern(lengthscale=5.0)))


@pytest.mark.parametrize("size", [1, 2, 3, 37])
def test_tiny_training_sets(size):
    assert_matches_dense(samplet_gp(*data(size)), data(5, seed=1)[0])


def test_integers_arrays_vectors_and_columns_are_converted():
    seconds, y = 1_700_000_000 + 60 * torch.arange(100), data(100)[1]
    expected = results(samplet_gp(seconds.double()[:, None], y), seconds.double()[:5, None] + 1)
    for x, targets in [(seconds, y[:, None]), (seconds.numpy(), y.numpy()), (seconds.tolist(), y)]:
        model = samplet_gp(x, targets)
        model(x)
        torch.testing.assert_close(results(model, seconds[:5] + 1), expected)


def test_a_column_of_targets_in_a_users_model():
    x, y = data(50)
    models = [PlainGP(x, t, SampletKernel(matern(), COMPRESSED)) for t in (y, y[:, None])]
    torch.testing.assert_close(*(results(model, x[:3] / 2) for model in models))


def test_results_return_to_the_device_of_the_data():
    """On torch's `lazy` device, which needs no hardware and has no NumPy view either."""
    pytest.importorskip("torch._lazy.ts_backend").init()
    x, y = (tensor.float() for tensor in data(100))
    model = samplet_gp(x.to("lazy"), y.to("lazy"))
    actual, expected = results(model, (x[:3] / 2).to("lazy")), results(samplet_gp(x, y), x[:3] / 2)
    actual[0].backward()
    on_device = [*actual, *(parameter.grad for parameter in model.parameters())]
    assert {tensor.device.type for tensor in on_device} == {"lazy"}
    torch.testing.assert_close(tuple(tensor.cpu() for tensor in actual), expected)
    assert fit(model, max_iterations=2, progress=False).loss < -expected[0]


X, Y = data(20)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (with_value(X, 7, torch.nan), Y, "train_x must be finite, but row 7"),
        (X, with_value(Y, 3, torch.inf), "train_y must be finite, but row 3"),
        (X, with_value(Y, 4, torch.nan), r"train_y must be finite, but row 4 .*\(2 of 20"),
        (X, Y[:19], r"train_y must have one value per input row, shape \(20,\).*\(19,\)"),
        (X, X, r"Several outputs go in front"),
        (X[:0], Y[:0], "train_x has no rows"),
        (X[:, :0], Y, r"train_x must have shape \(N, d\)"),
        (np.array(["a"] * 20), Y, "train_x must be a tensor or an array of numbers"),
        (X, Y * 1j, "train_y must be real"),
    ],
)
def test_bad_training_data_is_named(x, y, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SampletGP(x, y)


def test_bad_data_in_a_users_model_is_named():
    with pytest.raises(ValueError, match="inputs must be finite, but row 7"):
        log_likelihood(PlainGP(with_value(X, 7, torch.inf), Y, SampletKernel(matern())))
    with pytest.raises(ValueError, match="targets must be finite, but row 3"):
        log_likelihood(PlainGP(X, with_value(Y, 3, torch.nan), SampletKernel(matern())))


def test_bad_test_points_are_named():
    model = samplet_gp(X, Y).eval()
    with pytest.raises(ValueError, match="test inputs must be finite, but row 2"):
        model(with_value(X, 2, torch.nan))
    with pytest.raises(ValueError, match=r"1 columns, but the training inputs have 2.*\(1, 2\)"):
        model(X[0])


def test_bad_noise_and_hyperparameters_are_named():
    with pytest.raises(ValueError, match="one value per row of train_x"):
        SampletGP(X, Y, FixedNoiseGaussianLikelihood(torch.ones(19)))
    noise = with_value(torch.ones(20), 5, torch.nan)
    with pytest.raises(ValueError, match="noise must be finite, but row 5"):
        log_likelihood(SampletGP(X, Y, FixedNoiseGaussianLikelihood(noise)))
    with pytest.raises(ValueError, match="cannot be negative"):
        SampletKernel(matern())(X).add_jitter(-1.0).logdet()
    model = samplet_gp(X, Y)
    model.covar_module.base_kernel.raw_outputscale.data.fill_(torch.nan)
    with pytest.raises(NanError, match="hyperparameter"):
        log_likelihood(model)


def test_options_are_not_given_twice():
    kernel = ScaleKernel(SampletKernel(RQKernel()))
    assert SampletGP(X, Y, covar_module=kernel).covar_module is kernel
    with pytest.raises(ValueError, match="already holds a SampletKernel"):
        SampletGP(X, Y, covar_module=kernel, compression=COMPRESSED)
