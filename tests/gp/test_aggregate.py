"""Products with the posterior covariance at many points, and means over groups of them."""

import contextlib
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize
from botorch.models.transforms.input import InputPerturbation
from gp.helpers import COMPRESSED, PlainGP, data, matern, samplet_gp
from gpytorch.kernels import LinearKernel, PeriodicKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import BernoulliLikelihood
from laplace_reference import DenseLaplace
from prediction_routes import costly_solves, local_route, product_route
from reference import DenseGP

from sampletgp_torch import Compression, SampletKernel, SampletLaplaceGP, aggregate
from sampletgp_torch._posterior import products
from sampletgp_torch._system.multilevel.system import MultilevelSystem
from sampletgp_torch.bo import SampletSingleTaskGP
from sampletgp_torch.kernels import RotatedKernel

pytestmark = pytest.mark.filterwarnings("error::linear_operator.utils.warnings.NumericalWarning")

MULTILEVEL = replace(COMPRESSED, solver="multilevel")
TEST = 1.2 * data(900, seed=1)[0]
GROUPS = (TEST // 0.5).long() @ torch.tensor([3, 1])
WEIGHTS = 0.2 + TEST[:, 0]


def averaging(groups=GROUPS, weights=WEIGHTS):
    columns = weights[:, None] * (groups[:, None] == groups.unique())
    return columns / columns.sum(0)


def assert_averages(normal, dense, test=TEST, columns=None):
    columns = averaging() if columns is None else columns
    covariance = columns.T @ dense.covariance(test) @ columns
    deviation = covariance.diagonal().sqrt()
    assert ((normal.mean - dense.predict(test).mean @ columns).abs() < 0.1 * deviation).all()
    assert ((normal.covariance_matrix - covariance).abs() < 0.02 * deviation.outer(deviation)).all()


def assert_product(found, covariance, columns, rows=slice(None), others=slice(None)):
    deviations = (columns * (covariance[others, others] @ columns)).sum(0).sqrt()
    bound = 0.02 * covariance.diagonal()[rows].sqrt().outer(deviations)
    assert ((found - covariance[rows, others] @ columns).abs() < bound).all()


@contextlib.contextmanager
def solved_columns():
    counts, solve = [], MultilevelSystem.solve

    def counting(system, rhs):
        counts.append(rhs.shape[1])
        return solve(system, rhs)

    with patch.object(MultilevelSystem, "solve", counting):
        yield counts


def rotated():
    kernel = RotatedKernel(matern(ard_num_dims=2, lengthscale=torch.tensor([1.0, 0.2]))).double()
    kernel.angles = torch.tensor([0.7])
    return kernel


def with_trend():
    linear = LinearKernel().double()
    linear.variance = 1e4
    return matern() + linear


@torch.no_grad()
@pytest.mark.parametrize("route", ["tree", "direct"])
@pytest.mark.parametrize(
    ("kernel", "noise"),
    [
        (lambda: matern(0.5), 1e-6),
        (lambda: ScaleKernel(RBFKernel()), 1e-4),
        (rotated, 0.02),
        (with_trend, 0.02),
    ],
)
def test_a_product_takes_one_solve_for_each_column(kernel, noise, route):
    model = samplet_gp(*data(1000), kernel(), noise=noise, compression=MULTILEVEL).eval()
    operator = model(TEST).lazy_covariance_matrix
    inside = (TEST < 1).all(1) / 600.0
    columns = torch.stack([inside.double(), WEIGHTS, torch.randn_like(WEIGHTS)], 1)
    with product_route(route), solved_columns() as counts:
        found = operator @ columns
    assert sum(counts) == 3
    assert_product(found, DenseGP(model).covariance(TEST), columns)


@torch.no_grad()
def test_coarse_sums_and_solves_are_noticed_and_mended(monkeypatch):
    model = samplet_gp(*data(1000), noise=1e-3, compression=MULTILEVEL).eval()
    operator, columns = model(TEST).lazy_covariance_matrix, averaging()
    solve = MultilevelSystem.solve
    monkeypatch.setattr(products, "_BLOCK_SHARE", 1e3)
    monkeypatch.setattr(MultilevelSystem, "solve", lambda *given: 1.01 * solve(*given))
    with product_route("tree"):
        assert_product(operator @ columns, DenseGP(model).covariance(TEST), columns)


@torch.no_grad()
@pytest.mark.filterwarnings("ignore:Each of these")
@pytest.mark.parametrize("route", ["tree", "direct"])
def test_products_with_a_block_of_a_fantasy(route):
    (x, y), rows, others = data(1000), slice(300), slice(200, None)
    with local_route():
        model = samplet_gp(x, y, noise=1e-3).eval().get_fantasy_model(TEST[:3] + 0.2, y[:3])
        operator = model(TEST).lazy_covariance_matrix
    assert operator.covariance.added is not None
    columns = torch.stack([averaging()[others], averaging()[others].flip(0)])
    with product_route(route), costly_solves():
        found = operator[rows, others] @ columns
    for part, own in zip(found, columns, strict=True):
        assert_product(part, DenseGP(model).covariance(TEST), own, rows, others)


def test_products_have_gradients_in_the_columns_and_the_points():
    model = samplet_gp(*data(500)).eval()
    test, weights = TEST[:200].clone().requires_grad_(), WEIGHTS[:200].clone().requires_grad_()
    form = weights @ DenseGP(model).covariance(test) @ weights
    expected = torch.autograd.grad(form, [test, weights])
    with product_route("direct"):
        form = weights @ (model(test).lazy_covariance_matrix @ weights)
        found = [torch.autograd.grad(form, test)[0]]
    with product_route("tree"):
        form = weights @ (model(test.detach()).lazy_covariance_matrix @ weights)
        found += torch.autograd.grad(form, weights)
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours - theirs).norm() < 0.01 * theirs.norm()


@torch.no_grad()
@pytest.mark.parametrize("route", ["tree", "direct"])
def test_each_group_takes_one_solve(route):
    model = samplet_gp(*data(1000), noise=1e-3, compression=MULTILEVEL).eval()
    model.mean_module.constant = 0.7
    model(TEST[:1])
    with product_route(route), solved_columns() as counts:
        normal = aggregate(model, TEST, groups=GROUPS, weights=WEIGHTS)
    assert sum(counts) in (9, 10)  # the targets' weights may be looked up
    assert_averages(normal, DenseGP(model))


MODELS = {
    "stock": lambda x, y: PlainGP(x, y, SampletKernel(matern(), COMPRESSED)),
    "supernodal": lambda x, y: samplet_gp(
        x, y, compression=replace(COMPRESSED, solver="supernodal")
    ),
    "dense": lambda x, y: samplet_gp(x, y, with_trend(), compression=Compression(dense_below=999)),
    "trend": lambda x, y: samplet_gp(x, y + 100 * x[:, 0], with_trend()),
    "low rank": lambda x, y: samplet_gp(x, y, PeriodicKernel(active_dims=[0]) + LinearKernel()),
    "fantasy": lambda x, y: samplet_gp(x, y).eval().get_fantasy_model(x[:3] + 0.2, y[:3]),
}


@pytest.mark.parametrize("name", MODELS)
def test_averages_match_dense(name):
    model = MODELS[name](*data(600)).eval()
    with product_route("tree"):
        normal = aggregate(model, TEST, groups=GROUPS, weights=WEIGHTS)
    assert_averages(normal, DenseGP(model))


@torch.no_grad()
def test_averages_of_a_laplace_model():
    x, y = data(500)
    likelihood, options = BernoulliLikelihood(), {"compression": COMPRESSED}
    model = SampletLaplaceGP(x, (y > 0).double(), likelihood, covar_module=matern(), **options)
    with product_route("tree"):
        normal = aggregate(model.eval(), TEST, groups=GROUPS, weights=WEIGHTS)
    assert_averages(normal, DenseLaplace(model))


def test_averages_have_gradients_in_added_points():
    x, y = data(500)
    model, new = samplet_gp(x, y).eval(), (TEST[:2] + 0.3).requires_grad_()
    normal = aggregate(model.get_fantasy_model(new, y[:2]), TEST)
    dense = DenseGP(model, torch.cat([x, new]), torch.cat([y, y[:2]]))
    assert_averages(normal, dense, columns=torch.full((900, 1), 1 / 900, dtype=torch.float64))
    (found,) = torch.autograd.grad(normal.variance.sum(), new)
    (expected,) = torch.autograd.grad(dense.covariance(TEST).mean(), new)
    assert (found - expected).norm() < 0.05 * expected.norm()


@torch.no_grad()
@pytest.mark.parametrize(("kind", "outputs"), [(SingleTaskGP, 1), (SampletSingleTaskGP, 2)])
def test_botorch_transforms_are_applied_and_undone(kind, outputs):
    x, y = data(400)
    x, y = 5 * x + 1, torch.stack([30 * y + 7, y.flip(0)], 1)[:, :outputs]
    test, batch = 5 * TEST[:200] + 1, torch.Size([2] * (outputs - 1))

    def build(kind, wrap):
        kernel = wrap(matern(batch_shape=batch))
        return kind(x, y, covar_module=kernel, input_transform=Normalize(2)).eval()

    model = build(kind, lambda kernel: SampletKernel(kernel, COMPRESSED))
    normal = aggregate(model, test, groups=GROUPS[:200])
    columns, twin = (
        averaging(GROUPS[:200], torch.ones(200).double()),
        build(SingleTaskGP, lambda k: k),
    )
    assert normal.batch_shape == batch
    for output in range(outputs):
        exact = twin.posterior(test).distribution
        exact = exact[:, output] if batch else exact
        covariance = columns.T @ exact.covariance_matrix @ columns
        deviation = covariance.diagonal().sqrt()
        own = normal[output] if batch else normal
        assert ((own.mean - exact.mean.flatten() @ columns).abs() < 0.1 * deviation).all()
        assert (
            (own.covariance_matrix - covariance).abs() < 0.02 * deviation.outer(deviation)
        ).all()


@torch.no_grad()
def test_groups_come_sorted_and_identical_ones_can_be_sampled():
    model, test = samplet_gp(*data(300)).eval(), TEST[:40].repeat(3, 1)
    test[:40] += 0.1
    normal = aggregate(model, test.numpy(), groups=np.repeat(["west", "north", "east"], 40))
    groups = torch.tensor([2, 1, 0]).repeat_interleave(40)
    assert_averages(normal, DenseGP(model), test, averaging(groups, torch.ones(120).double()))
    east, north, _ = normal.sample(torch.Size([10])).T
    assert (east - north).abs().max() < 1e-3 * normal.stddev[0]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"groups": [0, 1]}, ValueError, r"one label per row of x, shape \(3,\)"),
        ({"groups": [0, np.nan, 1]}, ValueError, "no label in row 1"),
        ({"groups": np.ma.array([0, 0, 1], mask=[0, 0, 1])}, ValueError, "no label in row 2"),
        ({"groups": ["a", None, "b"]}, TypeError, "cannot be sorted"),
        ({"weights": [1, 2]}, ValueError, "one value per row"),
        ({"weights": [1, np.inf, 2]}, ValueError, "weights must be finite"),
        ({"weights": [1, 2, -1]}, ValueError, "negative, but row 2"),
        ({"groups": list("aab"), "weights": [1, 1, 0]}, ValueError, "group b are all zero"),
        ({"x": TEST[:0]}, ValueError, "no rows"),
        ({"x": torch.zeros(3, 3)}, ValueError, "3 columns"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        aggregate(samplet_gp(*data(30)).eval(), **{"x": TEST[:3], **arguments})


def test_models_that_cannot_be_averaged_are_named():
    x, y = data(30)
    positive = y.exp()[:, None]
    with pytest.raises(RuntimeError, match=r"model\.eval"):
        aggregate(samplet_gp(x, y), x)
    with pytest.raises(TypeError, match="SampletKernel"):
        aggregate(PlainGP(x, y, matern()).eval(), x)
    with pytest.raises(TypeError, match="ModelListGP"):
        aggregate(ModelListGP(SampletSingleTaskGP(x, positive)).eval(), x)
    with pytest.raises(NotImplementedError, match="Log"):
        aggregate(SampletSingleTaskGP(x, positive, outcome_transform=Log()).eval(), x)
    perturbed = SampletSingleTaskGP(x, positive, input_transform=InputPerturbation(x[:2] / 10))
    with pytest.raises(ValueError, match="InputPerturbation"):
        aggregate(perturbed.eval(), x)
