"""Saved posteriors of format 1 open in every release. The files are never written again.

Each came from `save_posterior` on the model below. Its cache is of that day's code.
"""

from pathlib import Path

import numpy as np
import pytest
import torch
from gp.helpers import COMPRESSED, data, matern, no_factor, samplet_gp
from gpytorch.kernels import LinearKernel
from laplace_reference import DenseLaplace
from reference import DenseGP, assert_prediction_promise

from sampletgp_torch import SampletLaplaceGP, load_posterior
from sampletgp_torch.likelihoods import PoissonLikelihood

FOLDER = Path(__file__).with_name("posteriors_1")


def regression(x, y):
    return samplet_gp(x, y, matern() + LinearKernel())


def counts(x, y):
    return SampletLaplaceGP(
        x, y, PoissonLikelihood(), covar_module=matern(), compression=COMPRESSED
    )


@pytest.mark.parametrize(("build", "dense"), [(regression, DenseGP), (counts, DenseLaplace)])
def test_a_posterior_of_format_1_answers_without_a_factor(build, dense):
    path, test = FOLDER / f"{build.__name__}.npz", data(20, seed=1)[0]
    with np.load(path) as file:
        arrays = {name: torch.tensor(file[name]) for name in file if file[name].dtype == float}
    model = build(arrays["inputs/0"], arrays["targets"])
    state = model.state_dict()
    model.load_state_dict({k: arrays.get(f"parameters/{k}", value) for k, value in state.items()})
    with no_factor(), torch.no_grad():
        load_posterior(model, path)
        posterior = model(test)
        assert_prediction_promise(posterior.mean, posterior.variance, dense(model).predict(test))
