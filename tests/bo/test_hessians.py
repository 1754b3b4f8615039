"""Second derivatives of acquisition functions, as Newton steps use them."""

import pytest
import torch
from bo.twins import assert_compressed, matern, points, twins
from botorch.acquisition import (
    LogExpectedImprovement,
    UpperConfidenceBound,
    qLogExpectedImprovement,
)
from botorch.sampling import SobolQMCNormalSampler
from torch.autograd import functional

ACQUISITIONS = {
    "LogEI": lambda model: LogExpectedImprovement(model, 24.0),
    "UCB": lambda model: UpperConfidenceBound(model, 4.0),
    "qLogEI": lambda model: qLogExpectedImprovement(
        model, 24.0, SobolQMCNormalSampler(torch.Size([16]), seed=0)
    ),
}


@pytest.mark.parametrize("name", ACQUISITIONS)
def test_hessians_match_differences_of_the_stock_gradient(name):
    ours, stock = (ACQUISITIONS[name](model) for model in twins(kernel=matern))
    at = points(2, 2 if name == "qLogEI" else 1)
    direction = torch.randn_like(at)
    ahead, behind = (
        functional.jacobian(lambda x: stock(x).sum(), at + step * direction)
        for step in (1e-5, -1e-5)
    )
    expected = (ahead - behind) / 2e-5
    found = [functional.vhp(lambda x: ours(x).sum(), at, direction)[1]]
    if name != "qLogEI":  # linear_operator's products do not run under torch.func
        found.append(
            torch.func.jvp(torch.func.grad(lambda x: ours(x).sum()), (at,), (direction,))[1]
        )
    for each in found:
        assert (each - expected).norm() <= 0.01 * expected.norm()
    assert_compressed(ours)
