"""Two ranks save a posterior, which they and a single process then load."""

import tempfile
from pathlib import Path

import pytest
import torch
from agreement import model_for
from gp.helpers import no_factor
from launch import on_ranks
from reference import DenseGP, assert_prediction_promise

from sampletgp_torch import load_posterior, save_posterior

SIZE = 600


def assert_served(path):
    model, test = model_for("uniform", SIZE), torch.rand(20, 2, dtype=torch.float64)
    with no_factor(), torch.no_grad():
        load_posterior(model, path)
        posterior = model(test)
        assert_prediction_promise(posterior.mean, posterior.variance, DenseGP(model).predict(test))
    return model


def save_and_load(rank, folder):
    model = model_for("uniform", SIZE)
    save_posterior(model, folder / f"of rank {rank}")
    assert model.diagnostics.solver == "multilevel"
    model = assert_served(folder / "of rank 0")
    with pytest.raises(Exception, match="No such file"):  # on both, though only rank 1 lacks it
        load_posterior(model, folder / f"of rank {rank}")
    assert (
        model.prediction_strategy.lik_train_train_covar.solve(model.train_targets).isfinite().all()
    )


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        on_ranks(lambda rank: save_and_load(rank, folder), 2)
        (path,) = folder.iterdir()
        assert_served(path)
    print("one file serves all")
