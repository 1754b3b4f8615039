"""BoTorch's `Warp` is learned on the compressed path as it is on the dense one."""

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models.transforms import Warp
from gpytorch.mlls import ExactMarginalLogLikelihood

from sampletgp_torch import Compression, fit
from sampletgp_torch.bo import SampletSingleTaskGP


def warped_model(dense_below):
    torch.manual_seed(0)
    x = torch.rand(300, 2, dtype=torch.float64)
    y = torch.sin(8 * x[:, :1] ** 3) * torch.cos(5 * x[:, 1:].sqrt())
    y = y + 0.1 * torch.randn_like(y)
    options = Compression(dense_below=dense_below)
    return SampletSingleTaskGP(x, y, input_transform=Warp(2, [0, 1]), compression=options)


@pytest.fixture(scope="module")
def dense():
    model = warped_model(1000)
    return model, fit(model, progress=False).standard_errors


@pytest.mark.parametrize("optimizer", ["fit", "fit_gpytorch_mll"])
def test_the_warp_is_that_of_the_dense_fit(optimizer, dense):
    model, (twin, errors) = warped_model(0), dense
    if optimizer == "fit":
        found = fit(model, progress=False).standard_errors
        torch.testing.assert_close(found, errors, rtol=0.05, atol=0.0)
    else:
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert model.diagnostics.solver == "multilevel"
    for name in ("concentration0", "concentration1"):
        ours, theirs = (getattr(each.input_transform, name) for each in (model, twin))
        assert ((ours - theirs).abs() <= 0.1 * errors[f"input_transform.{name}"]).all()
    assert model.input_transform.concentration1[0] > 1.5
    test = torch.rand(20, 2, dtype=torch.float64)
    ours, theirs = model.posterior(test), twin.posterior(test)
    assert ((ours.mean - theirs.mean).abs() <= 0.1 * theirs.variance.sqrt()).all()
