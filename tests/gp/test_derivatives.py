"""Every derivative is right or raises: higher orders, forward mode and `torch.func`."""

from functools import partial

import pytest
import torch
from gp.helpers import LOSSLESS, assert_compressed, data, matern, samplet_gp
from gpytorch import settings
from gpytorch.kernels import LinearKernel, RBFKernel, RQKernel
from reference import DenseGP, kernel_matrix
from torch import func
from torch.autograd import forward_ad, functional, gradcheck, gradgradcheck

from sampletgp_torch import Compression, SampletBasis, SampletKernel
from sampletgp_torch._gp.kernels import evaluation
from sampletgp_torch._gp.kernels.form import split
from sampletgp_torch._gp.prediction import exact
from sampletgp_torch._gp.prediction.paths import PosteriorPaths

PATHS = pytest.mark.parametrize(
    ("compression", "method"), [(Compression(), "dense"), (LOSSLESS, "samplet")]
)
KERNELS = {
    "matern 1/2": lambda: matern(0.5),
    "matern 3/2": matern,
    "sum": lambda: matern(2.5, ard_num_dims=2) + RBFKernel(active_dims=[1]),
    "product": lambda: matern(1.5) * RQKernel(active_dims=[0]),
    "not stationary": lambda: matern(2.5) + LinearKernel(),
}
HESSIANS = {
    "autograd": functional.hessian,
    "forward over reverse": lambda f, x: func.hessian(f)(x),
    "reverse over reverse": lambda f, x: func.jacrev(func.grad(f))(x),
    "reverse over forward": lambda f, x: func.jacrev(func.jacfwd(f))(x),
    "forward over forward": lambda f, x: func.jacfwd(func.jacfwd(f))(x),
}


def assert_near(found, expected, within=1e-6):
    assert expected.norm() > 0
    assert (found - expected).norm() <= within * expected.norm()


def mixture(mean, variance, covariance):
    """A scalar that is not linear in any of them, nor symmetric in the covariance."""
    return mean.sin().sum() + variance.log().sum() + (30 * covariance).triu().sin().sum()


def score(model):
    def evaluate(test):
        posterior = model(test)
        return mixture(posterior.mean, posterior.variance, posterior.covariance_matrix)

    return evaluate


def dense_score(model):
    dense = DenseGP(model)
    return lambda test: mixture(*dense.predict(test), dense.covariance(test))


def differenced_hessian(function, point, step=1e-6):
    """Central differences of the gradient."""
    moves = step * torch.eye(point.numel(), dtype=point.dtype).view(-1, *point.shape)
    gradient = lambda x: functional.jacobian(function, x)  # noqa: E731
    rows = [(gradient(point + move) - gradient(point - move)) / (2 * step) for move in moves]
    return torch.stack(rows).view(*point.shape, *point.shape)


@PATHS
@pytest.mark.parametrize("kernel", KERNELS)
def test_hessians_in_the_test_points_match_dense(kernel, compression, method):
    model = samplet_gp(*data(100), KERNELS[kernel](), compression=compression).eval()
    test = data(2, seed=1)[0]
    assert_near(
        functional.hessian(score(model), test), functional.hessian(dense_score(model), test)
    )
    assert model.diagnostics.method == method


def test_hessians_hold_at_the_default_tolerance():
    model = samplet_gp(*data(600), matern(2.5)).eval()
    dense, test = DenseGP(model), data(3, seed=1)[0]
    for name in ("mean", "variance"):
        found = functional.hessian(lambda x, n=name: getattr(model(x), n).sum(), test)
        expected = functional.hessian(lambda x, n=name: getattr(dense.predict(x), n).sum(), test)
        assert_near(found, expected, 0.01)
    assert_compressed(model)


@pytest.mark.parametrize(
    ("kernel", "route"),
    [*(("matern 3/2", route) for route in HESSIANS), ("product", "forward over reverse")],
)
def test_every_route_gives_the_hessian(kernel, route):
    model = samplet_gp(*data(100), KERNELS[kernel](), compression=LOSSLESS).eval()
    test = data(1, seed=1)[0]
    expected = functional.hessian(dense_score(model), test)
    assert_near(HESSIANS[route](score(model), test), expected)
    assert_near(functional.hessian(score(model), test), expected)  # on the factor that it left
    assert_compressed(model)


def test_hessian_vector_products_match_dense():
    model = samplet_gp(*data(100), compression=LOSSLESS).eval()
    test, direction = data(2, seed=1)[0], data(2, seed=2)[0]
    for multiply in (functional.jvp, functional.hvp):
        expected = multiply(dense_score(model), test, direction)[1]
        assert_near(multiply(score(model), test, direction)[1], expected)


@pytest.mark.parametrize("kernel", ["matern 3/2", "product"])
@pytest.mark.parametrize("gap", [1e-16, 1e-12])
def test_hessians_where_points_coincide(kernel, gap):
    """The reference's own second derivative is wrong at distance zero; its gradient is right."""
    x, y = data(100)
    model = samplet_gp(x, y, KERNELS[kernel](), compression=LOSSLESS).eval()
    test = torch.stack([x[0] + gap, x[0]])
    expected = differenced_hessian(dense_score(model), test, step=1e-7)
    assert_near(functional.hessian(score(model), test), expected, 1e-4)


def test_the_kink_of_a_rough_kernel_is_not_reported_as_flat():
    x, y = data(100)
    model = samplet_gp(x, y, matern(0.5)).eval()
    assert functional.hessian(lambda test: model(test).variance.sum(), x[:1])[0, 0, 0, 0] > 1e6


def test_hessians_of_a_fantasy_also_at_its_own_point():
    model = samplet_gp(*data(100), matern(2.5), compression=LOSSLESS).eval()
    new, targets = data(2, seed=2)
    fantasy = model.get_fantasy_model(new, targets)
    test = torch.cat([data(1, seed=1)[0], new[:1]])
    expected = differenced_hessian(dense_score(fantasy), test)
    assert_near(functional.hessian(score(fantasy), test), expected, 1e-5)
    assert_near(func.hessian(score(fantasy))(test), expected, 1e-5)


def test_sample_paths_have_second_derivatives():
    model = samplet_gp(*data(100), RBFKernel(), compression=LOSSLESS).eval()
    paths = PosteriorPaths(model.samplet_strategy().posterior.covariance, 2, num_frequencies=64)
    test = data(3, seed=1)[0].requires_grad_()
    assert gradcheck(paths, test, check_forward_ad=True)
    assert gradgradcheck(paths, test, check_fwd_over_rev=True, fast_mode=True)
    batch = torch.stack([test, 2 * test]).detach()
    assert_near(func.vmap(paths, out_dims=1)(batch), paths(batch))


def test_tiles_add_up(monkeypatch):
    monkeypatch.setattr(evaluation, "_FORMULA_ENTRIES", 64)
    monkeypatch.setattr(exact, "CHUNK_ENTRIES", 1)
    model = samplet_gp(*data(70), compression=LOSSLESS).eval()
    test, direction = data(20, seed=1)[0].view(2, 2, 5, 2)
    found = functional.vhp(score(model), test, direction)[1]
    for element in range(2):
        expected = functional.vhp(dense_score(model), test[element], direction[element])[1]
        assert_near(found[element], expected)


def test_second_derivatives_never_hold_the_cross_covariance(monkeypatch):
    monkeypatch.setattr(exact, "CHUNK_ENTRIES", 2**15)
    model = samplet_gp(*data(500)).eval()
    test = data(300, seed=1)[0].requires_grad_()
    posterior = model(test)
    total = (posterior.mean + posterior.variance).sum()
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda tensor: sizes.append(tensor.numel()) or tensor.detach(), lambda tensor: tensor
    ):
        (gradient,) = torch.autograd.grad(total, test, create_graph=True)
        assert sum(sizes) < 500 * 300 / 5
        torch.autograd.grad(gradient[:, 0].sum(), test)
    assert max(sizes) <= 2**16


def test_the_gradient_in_the_test_points_has_a_gradient_in_the_hyperparameters():
    model = samplet_gp(*data(100), compression=LOSSLESS).eval()
    test = data(2, seed=1)[0].requires_grad_()

    def mixed(function):
        (slope,) = torch.autograd.grad(function(test), test, create_graph=True)
        parts = torch.autograd.grad(slope.square().sum(), list(model.parameters()))
        return torch.cat([part.flatten() for part in parts])

    with settings.detach_test_caches(False):
        assert_near(mixed(score(model)), mixed(dense_score(model)))


def test_forward_mode_tells_equal_points_apart():
    model = samplet_gp(*data(100), compression=LOSSLESS).eval()
    test, direction = data(1, seed=1)[0].repeat(2, 1), data(2, seed=2)[0]
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(test, direction)
        found = model(dual).lazy_covariance_matrix[:1, 1:].to_dense()
        expected = DenseGP(model).covariance(dual)[:1, 1:]
        assert_near(*(forward_ad.unpack_dual(each).tangent for each in (found, expected)))


@pytest.mark.parametrize("kernel", ["sum", "product"])
def test_kernel_blocks_and_products_have_second_derivatives_in_everything(kernel, monkeypatch):
    form, theta = split(KERNELS[kernel]().double(), 2)
    left, right, rhs = data(3)[0], data(4, seed=1)[0], data(4, seed=2)[0]
    inputs = [tensor.detach().requires_grad_() for tensor in (theta, left, right, rhs)]
    for most_entries in (100, 8):  # by blocks, and without storing them
        monkeypatch.setattr(evaluation, "TILE_ENTRIES", most_entries)
        multiply = partial(evaluation.kernel_product, form)
        assert gradcheck(multiply, inputs, check_forward_ad=True, fast_mode=True)
        assert gradgradcheck(multiply, inputs, check_fwd_over_rev=True, fast_mode=True)


def test_a_general_kernel_has_a_second_derivative_in_its_lengthscale():
    kernel, x = KERNELS["product"]().double(), data(5)[0]
    raw = kernel.kernels[0].base_kernel.raw_lengthscale

    def curvature(matrix):
        (slope,) = torch.autograd.grad(matrix.sum(), raw, create_graph=True)
        return torch.autograd.grad(slope, raw)[0]

    found = curvature(SampletKernel(kernel)(x).to_dense())
    assert_near(found, curvature(kernel_matrix(kernel, x, x)))


@PATHS
def test_solves_have_second_derivatives_in_the_right_hand_side(compression, method):
    x, y = data(60)
    kernel = SampletKernel(matern(), compression)
    operator = kernel(x).add_jitter(0.1)
    inverse = (kernel_matrix(kernel, x, x) + 0.1 * torch.eye(60, dtype=x.dtype)).inverse()
    assert gradgradcheck(operator.solve, y.clone().requires_grad_(), fast_mode=True)
    found = functional.hessian(lambda rhs: rhs @ operator.solve(rhs), y)
    assert_near(found, 2 * inverse)
    assert_near(func.jacfwd(operator.solve)(y), inverse)
    assert kernel.diagnostics.method == method


@PATHS
@pytest.mark.parametrize("quantity", ["solve", "inv_quad", "logdet"])
def test_second_derivatives_in_the_matrix_raise(quantity, compression, method):
    x, y = data(60)
    kernel = SampletKernel(matern(), compression)

    def evaluate(noise):
        operator = kernel(x).add_diagonal(noise)
        return operator.logdet() if quantity == "logdet" else getattr(operator, quantity)(y).sum()

    noise = torch.tensor([0.1], dtype=torch.float64)
    expected = functional.jacobian(evaluate, noise)
    assert torch.equal(functional.jacobian(evaluate, noise, create_graph=True), expected)
    assert kernel.diagnostics.method == method
    with pytest.raises(NotImplementedError, match="finite differences"):
        functional.hessian(evaluate, noise)
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="finite differences"):
        evaluate(forward_ad.make_dual(noise, noise))


def test_the_hessian_of_the_likelihood_in_the_targets_raises():
    x, y = data(60)
    model = samplet_gp(x, y)
    with pytest.raises(NotImplementedError, match="finite differences"):
        functional.hessian(model.likelihood(model(x)).log_prob, y)


def test_the_likelihood_and_vmap_name_the_way_round_torch_func():
    x, y = data(60)
    model = samplet_gp(x, y)
    with pytest.raises(NotImplementedError, match="have only a gradient"):
        func.grad(model.likelihood(model(x)).log_prob)(y)
    with pytest.raises(NotImplementedError, match="batch dimension"):
        func.vmap(lambda test: model.eval()(test).mean)(x.view(30, 2, 2))


def test_lazy_products_have_second_derivatives():
    model = samplet_gp(*data(100), compression=LOSSLESS).eval()
    test, weights = data(2, seed=1)
    for lazy, dense in [
        (lambda x: model(x).lazy_covariance_matrix, DenseGP(model).covariance),
        (model.covar_module, lambda x: kernel_matrix(model.covar_module, x, x)),
    ]:
        found, expected = (
            functional.hessian(lambda x, f=matrix: (f(x) @ weights).square().sum(), test)
            for matrix in (lazy, dense)
        )
        assert_near(found, expected)


def test_large_priors_refuse_the_derivatives_that_they_lack():
    x, y = data(1100, dim=1)
    prior = SampletKernel(matern(), Compression(dense_below=0))(x)
    with pytest.raises(NotImplementedError, match="no gradient in the kernel's hyperparameters"):
        prior.zero_mean_mvn_samples(1).sum().backward()
    root = prior.add_jitter(0.1).detach().root_decomposition().root
    with pytest.raises(NotImplementedError, match="no second derivative"):
        functional.vhp(lambda white: (root @ white).square().sum(), y, y)


@pytest.mark.parametrize("route", HESSIANS)
def test_the_samplet_transform_has_every_derivative(route):
    x, y = data(30)
    basis = SampletBasis(x)
    matrix = basis.transform(torch.eye(30, dtype=y.dtype))
    found = HESSIANS[route](lambda values: basis.transform(values).sin().sum(), y)
    assert_near(found, functional.hessian(lambda values: (matrix @ values).sin().sum(), y))


def test_third_derivatives_and_vectorized_ones_raise():
    model, test = samplet_gp(*data(60)).eval(), data(1, seed=1)[0]
    with pytest.raises(NotImplementedError, match="first and second derivatives only"):
        functional.jacobian(lambda x: functional.hessian(score(model), x, create_graph=True), test)
    with pytest.raises(NotImplementedError, match="first and second derivatives only"):
        func.jacfwd(func.hessian(score(model)))(test)
    with pytest.raises(NotImplementedError, match="Leave that option out"):
        functional.hessian(score(model), test, vectorize=True)
