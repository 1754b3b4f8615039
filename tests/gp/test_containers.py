"""Arrays, masked arrays, pandas and xarray objects: the same numbers, and the same gaps."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from gp.helpers import assert_predicts_like_dense, data, log_likelihood, matern, samplet_gp
from gpytorch import settings
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from reference import DenseGP

from sampletgp_torch import SampletBasis, SampletGP, SampletKernel, SampletMarginalLogLikelihood

X, Y = data(120)
NOISE = 0.01 + 0.02 * X[:, 0]
FILL = -9999.0


def masked(array):
    return np.ma.masked_equal(np.nan_to_num(array, nan=FILL), FILL)


def nullable(array):
    return (pd.Series if array.ndim == 1 else pd.DataFrame)(array).astype("Float64")


CONTAINERS = {
    "masked": masked,
    "big-endian": lambda array: masked(array).astype(">f8"),
    "list of masked": lambda array: list(masked(array)),
    "list with None": lambda array: masked(array).tolist(),
    "nullable": nullable,
    "objects with NA": lambda array: nullable(array).astype(object).to_numpy(),
    "xarray": lambda array: xr.DataArray(masked(array)),
    "undecoded xarray": lambda array: xr.DataArray(masked(array).data, attrs={"_FillValue": FILL}),
}


@pytest.fixture(params=CONTAINERS)
def spell(request):
    """Puts a tensor into a container, with the rows in `gaps` missing."""

    def spelled(tensor, gaps=()):
        array = tensor.numpy().copy()
        array[list(gaps)] = np.nan
        return CONTAINERS[request.param](array)

    return spelled


def fixed_noise_model():
    return samplet_gp(X, Y, likelihood=FixedNoiseGaussianLikelihood(NOISE))


def test_missing_targets_are_left_out_on_request(spell):
    kept = torch.arange(120) % 10 != 0
    targets = spell(Y, range(0, 120, 10))
    with settings.observation_nan_policy("mask"):
        model = samplet_gp(spell(X), targets)
        mll = SampletMarginalLogLikelihood(model.likelihood, model)
        value = mll(model(spell(X)), targets)
        dense = DenseGP(model, X[kept], Y[kept])
        assert_predicts_like_dense(model, X[:9] / 2, dense)
    assert abs(value - dense.log_likelihood() * kept.double().mean()) < 1e-4


def test_a_gap_is_named_at_every_entry_point(spell):
    x, y, noise = (spell(tensor, [7]) for tensor in (X, Y, NOISE))
    model = fixed_noise_model()
    mll = SampletMarginalLogLikelihood(model.likelihood, model)
    assigned = FixedNoiseGaussianLikelihood(NOISE)
    assigned.noise_covar.noise = noise
    for call in (
        lambda: SampletGP(x, Y),
        lambda: SampletGP(X, y),
        lambda: log_likelihood(SampletGP(X, Y, assigned)),
        lambda: model.set_train_data(x, Y),
        lambda: model.set_train_data(targets=y),
        lambda: mll(model.train()(X), y),
        lambda: mll(model.train()(X), Y, noise=noise),
        lambda: model.likelihood(model.train()(X)).log_prob(y),
        lambda: model.eval()(x),
        lambda: model.eval().get_fantasy_model([x], Y, noise=NOISE),
        lambda: model.eval().get_fantasy_model(X, y, noise=NOISE),
        lambda: model.eval().get_fantasy_model(X, Y, noise=noise),
        lambda: SampletKernel(matern())(x).add_jitter(0.1).logdet(),
        lambda: SampletBasis(x),
        lambda: SampletBasis(X).insert(x),
    ):
        with pytest.raises(ValueError, match="row 7"):
            call()


def test_the_basis_transforms_a_gap_as_nan(spell):
    basis = SampletBasis(spell(X))
    torch.testing.assert_close(basis.transform(spell(Y)), SampletBasis(X).transform(Y))
    expected = basis.transform(Y.index_fill(0, torch.tensor(7), torch.nan))
    torch.testing.assert_close(basis.transform(spell(Y, [7])), expected, equal_nan=True)


def test_columns_keep_their_precision():
    seconds = 1_700_000_001 + np.arange(120)
    frame = pd.DataFrame({"time": seconds, "height": X[:, 0].float().numpy()}).convert_dtypes()
    assert SampletGP(frame, Y).train_inputs[0][:, 0].tolist() == seconds.tolist()
    single = SampletGP(frame[["height"]], masked(Y.float().numpy()))
    assert single.train_targets.dtype == torch.float32


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (pd.date_range("2020", periods=120), "subtract a start from the times"),
        (pd.Series(["1.5"] * 120), "it holds text"),
    ],
)
def test_columns_that_are_not_numbers_are_refused(column, message):
    with pytest.raises(TypeError, match=message):
        SampletGP(pd.DataFrame({"first": column, "second": Y.numpy()}), Y)
