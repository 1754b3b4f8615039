"""The likelihood's gradient in the training inputs, and training while they move."""

import math
import warnings

import gpytorch
import pytest
import torch
from gp.helpers import COMPRESSED, LOSSLESS, data, log_likelihood, matern, samplet_gp
from gpytorch import kernels
from point_sets import point_set
from reference import DenseGP, assert_prediction_promise, kernel_matrix

from sampletgp_torch import (
    Compression,
    SampletKernel,
    SampletLaplaceGP,
    SampletMarginalLogLikelihood,
    fit,
    leave_one_out,
)
from sampletgp_torch._system.multilevel import step
from sampletgp_torch.kernels import RotatedKernel, SphereKernel
from sampletgp_torch.likelihoods import LogitLikelihood

SIZE = 700


def points(kind, size=SIZE, dimension=2):
    if kind == "grid":
        line = torch.linspace(0, 1, 27, dtype=torch.float64)
        return torch.cartesian_prod(line, line)[:size]
    if kind == "tracks":
        times = torch.linspace(0, 25, size, dtype=torch.float64)[:, None]
        return (1 + torch.sin(times * torch.tensor([1.0, 1.37, 0.61])[:dimension])) / 2
    return torch.from_numpy(point_set(kind, size, dimension))


def drawn_model(x, kernel, noise=0.05, **options):
    """With targets from its own prior, at inputs that need a gradient."""
    model = samplet_gp(x.clone().requires_grad_(), x[:, 0], kernel, noise=noise, **options)
    with torch.no_grad():
        model.set_train_data(targets=DenseGP(model).draw())
    return model


def in_inputs(value, model):
    return torch.autograd.grad(value, model.train_inputs[0])[0]


def assert_promise(found, exact, x):
    """For each point by itself, and for the coefficients of a smooth warp."""
    assert (found - exact).norm() <= 0.05 * exact.norm()
    unit = (x - x.amin(0)) / (x.amax(0) - x.amin(0)).clamp_min(1e-9)
    waves = torch.cat([unit, torch.sin(3 * unit), torch.cos(7 * unit)], dim=1).detach()
    assert (waves.T @ (found - exact)).norm() <= max(0.01 * (waves.T @ exact).norm(), 1e-4)


def assert_keeps_promise(model, solver="multilevel"):
    value, dense = log_likelihood(model), DenseGP(model)
    assert model.diagnostics.solver == solver
    assert abs(value - dense.log_likelihood()) <= 1e-4
    exact = in_inputs(dense.linearised_log_likelihood(), model)
    assert_promise(in_inputs(value, model), exact, model.train_inputs[0])


@pytest.mark.parametrize(
    ("kind", "dimension", "nu", "lengthscale", "noise"),
    [
        ("grid", 2, 1.5, 0.2, 1e-3),
        ("tracks", 3, 0.5, 0.3, 0.05),
        ("tied", 2, 2.5, 0.2, 0.1),
        ("line", 2, 1.5, 0.2, 0.1),
        # Noise hides the kink in the values, but the gradient jumps there.
        ("near-copies", 2, 0.5, 0.3, 0.1),
        ("uniform", 1, 0.5, 30.0, 1.0),
    ],
)
def test_gradient_matches_dense(kind, dimension, nu, lengthscale, noise):
    assert_keeps_promise(drawn_model(points(kind, SIZE, dimension), matern(nu, lengthscale), noise))


def _rotated():
    kernel = RotatedKernel(kernels.MaternKernel(1.5, ard_num_dims=2)).double()
    kernel.base_kernel.lengthscale, kernel.angles = torch.tensor([0.6, 0.1]), torch.tensor([0.7])
    return kernel


KERNELS = {
    "rotated": _rotated,
    "sphere": lambda: SphereKernel(kernels.MaternKernel(1.5)),
    "by torch": lambda: kernels.RQKernel(),
    "not stationary": lambda: matern() * kernels.PolynomialKernel(1),
    "low rank": lambda: (
        matern(active_dims=[1]) + kernels.LinearKernel() + kernels.PeriodicKernel(active_dims=[0])
    ),
}


@pytest.mark.parametrize("name", KERNELS)
def test_gradient_of_other_kernels(name):
    assert_keeps_promise(drawn_model(points("uniform", 300), KERNELS[name]().double()))


def test_gradient_of_low_rank_terms_alone():
    model = drawn_model(points("uniform", 300), kernels.LinearKernel().double())
    assert_keeps_promise(model, "diagonal")


def test_gradient_with_noise_per_point():
    x, y = data(SIZE)
    noise = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(0.005 * 100 ** x[:, 0])
    assert_keeps_promise(samplet_gp(x.requires_grad_(), y, likelihood=noise))


def test_lossless_gradient_is_exact():
    model = drawn_model(points("uniform", 150), matern(), compression=LOSSLESS)
    exact = in_inputs(DenseGP(model).log_likelihood(), model)
    torch.testing.assert_close(in_inputs(log_likelihood(model), model), exact)
    assert model.diagnostics.solver == "multilevel"


def test_gradient_of_a_solve():
    x, kernel = points("tracks").requires_grad_(), matern()
    left, right = torch.randn(2, SIZE, 9, dtype=torch.float64)
    wrapped, noise = SampletKernel(kernel, COMPRESSED), torch.full((SIZE,), 0.1).double()
    solved = wrapped(x).add_diagonal(noise).solve(right)
    dense = torch.linalg.solve(kernel_matrix(kernel, x, x) + noise.diag(), right)
    found, exact = (torch.autograd.grad((left * each).sum(), x)[0] for each in (solved, dense))
    assert wrapped.diagnostics.solver == "multilevel"
    assert (found - exact).norm() <= 0.05 * exact.norm()


def test_gradient_of_the_laplace_approximation():
    """Against central differences of the dense approximation, along a smooth and a rough motion."""
    x, y = data(400)

    def evidence(x, options):
        model = SampletLaplaceGP(
            x, (y > 0).double(), LogitLikelihood(), covar_module=matern(), compression=options
        )
        return log_likelihood(model), model.diagnostics.solver

    value, solver = evidence(x.requires_grad_(), COMPRESSED)
    (found,) = torch.autograd.grad(value, x)
    assert solver == "multilevel"
    for motion in (torch.sin(3 * x.detach()), found.sign()):
        ahead, behind = (evidence(x.detach() + h * motion, None)[0] for h in (1e-4, -1e-4))
        assert (found * motion).sum() == pytest.approx((ahead - behind).item() / 2e-4, rel=0.01)


def test_gradient_does_not_depend_on_the_threads(set_threads):
    x, y = data(3000)
    found = []
    for count in (1, 3):
        set_threads(count)
        model = samplet_gp(x.requires_grad_(), y)
        found.append(in_inputs(log_likelihood(model), model))
    assert torch.equal(*found)


@pytest.mark.parametrize("options", [{"solver": "supernodal"}, {"degree": 3}])
def test_sparse_cholesky_names_the_way_out(options):
    x, y = data()
    model = samplet_gp(x.requires_grad_(), y, compression=Compression(dense_below=0, **options))
    with pytest.raises(NotImplementedError, match='solver at "auto"'):
        log_likelihood(model).backward()


def move(model, displacement):
    model.set_train_data((model.train_inputs[0] + displacement).detach().requires_grad_())


def test_a_smooth_motion_keeps_the_plans_and_a_smooth_loss():
    model = drawn_model(points("uniform"), matern())
    motion = 1e-4 * torch.sin(4 * model.train_inputs[0].detach().flip(1))
    before = log_likelihood(model)
    slope = in_inputs(before, model)
    move(model, motion)
    after = log_likelihood(model)
    assert model.diagnostics.reused_pattern
    expected = ((slope + in_inputs(after, model)) * motion).sum() / 2
    assert abs(after - before - expected) <= 1e-8
    move(model, 100 * motion)
    assert_keeps_promise(model)
    assert model.diagnostics.reused_pattern
    with torch.no_grad():
        test = points("tracks", 20)
        predicted = model.eval()(test)
        assert_prediction_promise(predicted.mean, predicted.variance, DenseGP(model).predict(test))


@pytest.mark.parametrize("motion", ["rough", "one point", "meeting"])
def test_other_motions_get_a_new_tree(motion):
    """In the last, two clouds whose blocks were negligible come to touch, and keep their shapes."""
    x, rows = points("uniform", 704), torch.arange(704)[:, None]
    apart = (rows % 2) * torch.tensor([1.0, 0.0])
    displacement = {
        "rough": 0.003 * torch.randn_like(x),
        "one point": 0.3 * (rows == 7),
        "meeting": -1.2 * apart,
    }
    model = drawn_model(x + 2.2 * apart, matern(lengthscale=0.1), noise=0.005)
    log_likelihood(model)
    move(model, displacement[motion])
    assert_keeps_promise(model)
    assert not model.diagnostics.reused_pattern


def test_widths_carry_over_to_a_new_tree(monkeypatch):
    model = drawn_model(points("uniform", 1500), matern(2.5, 0.1), noise=1e-4)
    tries, factored = [], step._factored
    monkeypatch.setattr(step, "_factored", lambda *a, **k: tries.append(1) or factored(*a, **k))
    log_likelihood(model)
    first = len(tries)
    for _ in range(4):
        move(model, 1e-3 * torch.randn(1500, 2, dtype=torch.float64))
        log_likelihood(model)
        assert not model.diagnostics.reused_pattern
    assert first >= 2 and len(tries) - first <= 5


class DeepKernelGP(gpytorch.models.ExactGP):
    """GPyTorch's recipe, with a small network."""

    def __init__(self, x, y):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        base = kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=2))
        self.covar_module = SampletKernel(base, COMPRESSED)
        layers = torch.nn.Linear(x.size(1), 10), torch.nn.Tanh(), torch.nn.Linear(10, 2)
        self.network = torch.nn.Sequential(*layers, gpytorch.utils.grid.ScaleToBounds(-1.0, 1.0))

    def forward(self, x):
        features = self.network(x)
        mean, covariance = self.mean_module(features), self.covar_module(features)
        return gpytorch.distributions.MultivariateNormal(mean, covariance)


def deep_problem(size=400):
    x = 2 * torch.rand(size + 100, 6) - 1
    y = torch.sin(2 * (x[:, 0] + x[:, 1])) * torch.cos(x[:, 2] - x[:, 3])
    y = y + 0.1 * torch.randn(len(y))
    return DeepKernelGP(x[:size], y[:size]), x[size:], y[size:]


def adam(model, steps):
    mll = SampletMarginalLogLikelihood(model.likelihood, model.train())
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(steps):
        optimizer.zero_grad()
        (-mll(model(*model.train_inputs), model.train_targets)).backward()
        optimizer.step()


@torch.no_grad()
def checked_prediction(model, test):
    predicted = model.eval()(test)
    assert model.covar_module.diagnostics.method == "samplet"
    dense = DenseGP(model, model.network(model.train_inputs[0]))
    assert_prediction_promise(
        predicted.mean, predicted.variance, dense.predict(model.network(test))
    )
    return predicted.mean


@pytest.mark.parametrize("optimizer", ["adam", "fit"])
def test_a_deep_kernel_learns_and_predicts(optimizer):
    model, test, targets = deep_problem()
    adam(model, 30) if optimizer == "adam" else fit(model, max_iterations=25, progress=False)
    assert model.covar_module.diagnostics.solver == "multilevel"
    error = (checked_prediction(model, test) - targets).square().mean().sqrt()
    assert error < 0.25 and targets.std() > 0.45
    assert (leave_one_out(model).mean - model.train_targets).square().mean().sqrt() < 0.25


@pytest.mark.parametrize("shape", ["point", "line"])
def test_collapsed_features_give_finite_answers(shape):
    model, test, _ = deep_problem()
    last = model.network[2].weight.data
    last[:] = last[0].clone() * (shape == "line")
    log_likelihood(model).backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())
    checked_prediction(model, test)


def test_features_that_are_nan_name_the_network():
    model, _, _ = deep_problem()
    model.network[0].weight.data[0, 0] = torch.nan
    with pytest.raises(ValueError, match=r"network or warp.*learning rate"):
        log_likelihood(model)


def test_fit_steps_back_from_features_that_are_nan():
    model, _, _ = deep_problem(100)
    first, seen = model.network[0].weight, []
    start = first.detach().clone()

    def spoil(module, inputs, features):
        seen.append((first - start).abs().max() > 0.3)
        return features * torch.nan if seen[-1] else features

    model.network[2].register_forward_hook(spoil)
    with warnings.catch_warnings(action="ignore"):  # it may stop short of them
        report = fit(model, max_iterations=4, progress=False)
    assert any(seen) and math.isfinite(report.loss)
    assert 0 < (first - start).abs().max() <= 0.3
