"""What a posterior takes over from training, and what it checks before it answers."""

import pytest
import torch
from gp.helpers import data, matern, samplet_gp
from prediction_routes import local_route
from reference import DenseGP, assert_prediction_promise

from sampletgp_torch import Compression, SampletMarginalLogLikelihood
from sampletgp_torch._posterior import treecode
from sampletgp_torch._system import multilevel


def model_with(solver):
    options = Compression(dense_below=0, solver=solver)
    model = samplet_gp(*data(1500, 2), matern(1.5, 0.3), compression=options)
    model.likelihood.noise = 1e-3
    return model


def step(model):
    mll = SampletMarginalLogLikelihood(model.likelihood, model.train())
    mll(model(*model.train_inputs), model.train_targets).backward()


@torch.no_grad()
def assert_right(model):
    test = torch.rand(300, 2, dtype=torch.float64)
    with local_route():
        posterior = model.eval()(test)
        assert_prediction_promise(posterior.mean, posterior.variance, DenseGP(model).predict(test))


@pytest.mark.parametrize("change", ["nothing", "noise", "kernel", "targets"])
def test_the_last_step_lends_its_factor_only_to_the_same_matrix(monkeypatch, change):
    monkeypatch.setattr(multilevel, "NOTICEABLE", 0.0)  # as for a large model
    model = model_with("multilevel")
    step(model)
    if change == "noise":
        model.likelihood.noise = 2e-3
    elif change == "kernel":
        model.covar_module.outputscale *= 2
    elif change == "targets":
        model.set_train_data(targets=-model.train_targets)
    assert_right(model)
    assert model.diagnostics.solver == "multilevel"
    assert ("factorization" in model.diagnostics.seconds) == (change in ("noise", "kernel"))


def test_a_table_that_understates_errors_is_found_out(monkeypatch):
    tabulate = treecode.tabulate_errors

    def understated(*arguments, **options):
        table = tabulate(*arguments, **options)
        return table._replace(errors=table.errors - 7)  # their logarithms

    monkeypatch.setattr(treecode, "tabulate_errors", understated)
    model = model_with("supernodal")
    assert_right(model)
    assert model.diagnostics.solver == "supernodal"


def test_a_table_that_no_tightening_mends_is_announced(monkeypatch):
    tabulate = treecode.tabulate_errors

    def blind(*arguments, **options):
        table = tabulate(*arguments, **options)
        return table._replace(errors=table.errors.clip(max=-100))

    monkeypatch.setattr(treecode, "tabulate_errors", blind)
    model = model_with("supernodal").eval()
    with pytest.warns(Warning) as caught, torch.no_grad():
        model(torch.rand(1, 2, dtype=torch.float64))
    assert any("misses this kernel's exact rows at any" in str(each.message) for each in caught)
