"""The prepared posterior against dense Cholesky, with no solve at query time."""

import pytest
import torch
from gp.helpers import data, matern, samplet_gp
from gpytorch.kernels import LinearKernel, MaternKernel, RQKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from laplace_reference import DenseLaplace
from prediction_routes import local_route
from reference import DenseGP, assert_covariance_promise, assert_prediction_promise

from sampletgp_torch import Compression, SampletLaplaceGP
from sampletgp_torch.kernels import RotatedKernel
from sampletgp_torch.likelihoods import LogitLikelihood

pytestmark = pytest.mark.filterwarnings("error::linear_operator.utils.warnings.NumericalWarning")


def plain(options):
    return samplet_gp(*data(2000), matern(2.5, 0.1), noise=0.01, compression=options)


def one_input(options):
    return samplet_gp(*data(1500, 1), matern(2.5, 0.01), compression=options)


def three_inputs(options):
    x, y = data(1200, 3)
    likelihood = FixedNoiseGaussianLikelihood(0.01 + 0.1 * x[:, 0])
    return samplet_gp(x, y, matern(2.5, 0.2), likelihood=likelihood, compression=options)


def low_rank(options):
    return samplet_gp(*data(1200), matern(2.5, 0.1) + LinearKernel(), compression=options)


def rotated(options):
    kernel = RotatedKernel(MaternKernel(2.5, ard_num_dims=2)).double()
    kernel.base_kernel.lengthscale, kernel.angles = torch.tensor([0.5, 0.05]), torch.tensor([0.6])
    return samplet_gp(*data(1000), ScaleKernel(kernel), compression=options)


def not_compiled(options):
    kernel = RQKernel().double().initialize(lengthscale=0.1)
    return samplet_gp(*data(600), kernel, compression=options)


def labels(options):
    x, y = data(800)
    kernel = matern(2.5, 0.15, 4.0)
    return SampletLaplaceGP(
        x, (y > 0).double(), LogitLikelihood(), covar_module=kernel, compression=options
    )


CASES = [
    (make, solver) for make in (plain, low_rank, labels) for solver in ("supernodal", "multilevel")
]
CASES += [(one_input, "supernodal"), (rotated, "supernodal")]
CASES += [(three_inputs, "multilevel"), (not_compiled, "multilevel")]


@pytest.fixture(scope="module", params=CASES, ids=lambda case: f"{case[0].__name__}-{case[1]}")
def twins(request):
    """A model and its dense twin."""
    make, solver = request.param
    model = make(Compression(dense_below=0, solver=solver)).eval().requires_grad_(False)
    yield model, (DenseLaplace if make is labels else DenseGP)(model)
    assert (model.diagnostics.method, model.diagnostics.solver) == ("samplet", solver)


@pytest.fixture(autouse=True)
def no_solves():
    torch.manual_seed(1)  # the usual seed would draw the training points again
    with local_route():
        yield


def points(model, *shape, margin=0.0):
    """Uniform in the data's box, widened by the margin."""
    unit = torch.rand(*shape, model.train_inputs[0].size(1), dtype=torch.float64)
    return (1 + 2 * margin) * unit - margin


def assert_near(found, expected, share=0.05):
    assert (found - expected).norm() <= share * expected.norm()


def slope(values, test):
    """Of a fixed combination of the values, and differentiable again."""
    weights = torch.linspace(0.5, 1.5, values.numel(), dtype=values.dtype)
    return torch.autograd.grad(values.flatten() @ weights, test, create_graph=True)[0]


@pytest.mark.parametrize("count", [1, 20, 400])
def test_means_and_variances(twins, count):
    model, dense = twins
    test = points(model, count)
    test[1::4] = model.train_inputs[0][: len(test[1::4])]
    posterior = model(test)
    assert_prediction_promise(posterior.mean, posterior.variance, dense.predict(test))


def test_outside_the_data(twins):
    model, dense = twins
    test = torch.cat([points(model, 12, margin=margin) for margin in (0.1, 0.5, 3.0, 1e3)])
    posterior = model(test)
    assert_prediction_promise(posterior.mean, posterior.variance, dense.predict(test))


@pytest.mark.parametrize("spread", [1e-3, 0.05, 1.0])
def test_joint_covariances_of_batches(twins, spread):
    """From points that share a conditioning set, over neighbouring sets, to far ones."""
    model, dense = twins
    test = points(model, 3, 1) + spread * (points(model, 3, 5) - 0.5)
    test[:, 4] = test[:, 0]
    found = model(test).covariance_matrix
    assert_covariance_promise(found, torch.stack([dense.covariance(batch) for batch in test]))
    assert torch.linalg.eigvalsh(found).min() > -1e-9


@pytest.mark.parametrize("margin", [0.0, 0.2])
def test_first_and_second_derivatives(twins, margin):
    model, dense = twins
    test = points(model, 12, margin=margin).requires_grad_()
    direction, posterior = torch.randn_like(test), model(test)
    for pair in zip((posterior.mean, posterior.variance), dense.predict(test), strict=True):
        first = [slope(values, test) for values in pair]
        assert_near(*first)
        assert_near(*(slope(each * direction, test) for each in first))


def test_derivatives_of_a_joint_covariance(twins):
    model, dense = twins
    test = (points(model, 1) + 0.15 * (points(model, 4) - 0.5)).requires_grad_()
    direction = torch.randn_like(test)
    first = [slope(each, test) for each in (model(test).covariance_matrix, dense.covariance(test))]
    assert_near(*first)
    assert_near(*(slope(each * direction, test) for each in first))


def test_torch_func_gives_the_same_derivatives():
    model = low_rank(Compression(dense_below=0)).eval()
    test = points(model, 3)

    def total(x):
        return model(x).mean.sum() + model(x).variance.sum() + model(x).covariance_matrix.sum()

    expected = torch.autograd.functional.hessian(total, test)
    torch.testing.assert_close(torch.func.hessian(total)(test), expected)
