"""BoTorch's models with their transforms, after `load_posterior`."""

import pytest
import torch
from bo.twins import COMPRESSED, assert_same_posterior, build, matern, points, twins
from botorch.acquisition import qLogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from gp.helpers import no_factor

from sampletgp_torch import SampletKernel, load_posterior, save_posterior
from sampletgp_torch.bo import SampletSingleTaskGP


@pytest.mark.parametrize("options", [{}, {"outputs": 2}, {"known_noise": True}], ids=str)
def test_a_rebuilt_model_needs_no_factor(options, tmp_path):
    saved, stock = twins(**options)
    save_posterior(saved, tmp_path / "posterior")
    model, test = build(SampletSingleTaskGP, **options), points(3, 4)
    model.load_state_dict(saved.state_dict())
    with no_factor():
        load_posterior(model, tmp_path / "posterior")
        assert_same_posterior(model.posterior(test), stock.posterior(test))


def test_a_stock_model_with_the_kernel_takes_the_file_and_acquires(tmp_path):
    saved, stock = twins(kernel=matern)
    save_posterior(saved, tmp_path / "posterior")
    model = build(SingleTaskGP, kernel=lambda: SampletKernel(matern(), COMPRESSED))
    model.load_state_dict(saved.state_dict())

    def acquired(model):
        sampler, test = SobolQMCNormalSampler(torch.Size([32]), seed=0), points(5, 2)
        return qLogExpectedImprovement(model, 12.0, sampler)(test)

    with no_factor():
        load_posterior(model, tmp_path / "posterior")
        torch.testing.assert_close(acquired(model), acquired(stock), rtol=0, atol=0.02)


def test_a_refused_model_keeps_its_untransformed_inputs(tmp_path):
    save_posterior(build(SampletSingleTaskGP), tmp_path / "posterior")
    model = build(SampletSingleTaskGP, seed=1)
    before = model.train_inputs[0].clone()
    with pytest.raises(ValueError, match="other training inputs"):
        load_posterior(model, tmp_path / "posterior")
    assert model.training and torch.equal(model.train_inputs[0], before)
