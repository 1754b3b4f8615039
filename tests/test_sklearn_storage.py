"""A stored `SampletRegressor` holds its posterior, and loses nothing if that cannot be used."""

import copy
import pickle
from unittest.mock import patch

import joblib
import pytest
import torch
from gp.helpers import COMPRESSED, data, no_factor
from linear_operator.utils.warnings import PerformanceWarning
from reference import DenseGP, assert_prediction_promise

from sampletgp_torch._gp.serving import snapshot
from sampletgp_torch._system import Cache
from sampletgp_torch.sklearn import SampletRegressor

TEST = data(30, seed=1)[0]


@pytest.fixture(scope="module")
def fitted():
    return SampletRegressor(nu=1.5, compression=COMPRESSED).fit(*(v.numpy() for v in data()))


def assert_predicts(estimator):
    found = estimator.predict(TEST.numpy(), return_std=True, include_noise=False)
    mean, deviation = map(torch.from_numpy, found)
    assert_prediction_promise(mean, deviation**2, DenseGP(estimator.model_).predict(TEST))


@pytest.mark.parametrize("mmap_mode", [None, "r"])
def test_it_predicts_without_a_factor_and_can_be_stored_again(fitted, mmap_mode, tmp_path):
    joblib.dump(fitted, tmp_path / "estimator")
    with no_factor():
        loaded = joblib.load(tmp_path / "estimator", mmap_mode)
        assert_predicts(loaded)
        assert_predicts(pickle.loads(pickle.dumps(loaded)))
    assert vars(loaded).keys() == vars(fitted).keys()


def test_a_posterior_that_cannot_be_read_is_left_out(fitted):
    with patch.object(snapshot, "FORMAT", snapshot.FORMAT + 1):
        stored = pickle.dumps(fitted)
    with pytest.warns(PerformanceWarning, match="loaded without its posterior.*has format"):
        assert_predicts(pickle.loads(stored))


def test_a_posterior_that_cannot_be_made_is_left_out(fitted):
    with no_factor():
        twin = copy.deepcopy(fitted)
        assert twin.model_ is not fitted.model_ and copy.copy(twin).model_ is twin.model_
    failing = patch.object(Cache, "_factor", side_effect=MemoryError("Too large."))
    with failing, pytest.warns(PerformanceWarning, match="stored without its posterior.*Too large"):
        stored = pickle.dumps(twin)
    assert_predicts(pickle.loads(stored))
