"""`fit` and prediction under `torch.inference_mode`, and on models that were built there."""

import pytest
import torch
from gp.helpers import COMPRESSED, data
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood

from sampletgp_torch import SampletGP, SampletLaplaceGP, cross_validate, fit
from sampletgp_torch.likelihoods import NegativeBinomialLikelihood

X, Y = data(100)


def regression():
    noise = FixedNoiseGaussianLikelihood(0.01 * X[:, 0] + 1e-3, learn_additional_noise=True)
    return SampletGP(X.clone(), Y.clone(), noise, compression=COMPRESSED)


def counts():
    likelihood = NegativeBinomialLikelihood(1 + X[:, 0])
    return SampletLaplaceGP(X.clone(), (2 + Y).exp().round(), likelihood, compression=COMPRESSED)


@pytest.mark.parametrize("build", [regression, counts])
def test_the_mode_changes_nothing(build):
    def run(is_built_there, is_used_there):
        with torch.inference_mode(is_built_there):
            model = build()
        with torch.inference_mode(True):
            assert model.eval()(X[:5]).variance.isfinite().all()  # it fills the caches
        with torch.inference_mode(is_used_there):
            fit(model, max_iterations=2, progress=False)
            posterior = model(X[:5] / 2)
            assert model.diagnostics.method == "samplet"
            held_out = cross_validate(model, 2).mean
            return torch.cat([posterior.mean, posterior.variance, held_out]).detach()

    expected = run(False, False)
    for modes in ((True, True), (False, True), (True, False)):
        torch.testing.assert_close(run(*modes), expected)
