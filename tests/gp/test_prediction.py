"""Posterior means, covariances, their gradients, and fantasies."""

import pytest
import torch
from gp.helpers import (
    COMPRESSED,
    LOSSLESS,
    PlainGP,
    assert_compressed,
    assert_predicts_like_dense,
    data,
    log_likelihood,
    matern,
    samplet_gp,
)
from gpytorch import settings
from gpytorch.kernels import MaternKernel, RQKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from reference import DenseGP
from torch.distributions import MultivariateNormal

from sampletgp_torch import Compression, SampletKernel
from sampletgp_torch._gp.prediction import exact


def close(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=1e-6, atol=1e-8)


def points(*shape):
    return torch.rand(*shape, 2, dtype=torch.float64)


def gradients(outputs, variables):
    """Of one fixed random combination of the outputs."""
    generator = torch.Generator().manual_seed(5)
    total = sum((out * torch.randn(out.shape, generator=generator)).sum() for out in outputs)
    return torch.autograd.grad(total, variables)


def moments(posterior):
    return posterior.mean, posterior.variance, posterior.covariance_matrix


def dense_moments(dense, test):
    flat = test.reshape(-1, *test.shape[-2:])
    columns = zip(*((*dense.predict(x), dense.covariance(x)) for x in flat), strict=True)
    return tuple(torch.stack(c).view(*test.shape[:-2], *c[0].shape) for c in columns)


@pytest.fixture(params=["one chunk", "many chunks"])
def chunking(request, monkeypatch):
    if request.param == "many chunks":
        monkeypatch.setattr(exact, "CHUNK_ENTRIES", 1)


@pytest.fixture(params=["SampletGP", "scale inside", "scale outside"])
def build(request):
    """Makes lossless models, from a ready-made one to a user's own."""

    def make(x, y, likelihood=None):
        if request.param == "SampletGP":
            return samplet_gp(x, y, likelihood=likelihood, compression=LOSSLESS).eval()
        if request.param == "scale inside":
            return PlainGP(x, y, SampletKernel(matern(), LOSSLESS), likelihood).eval()
        return PlainGP(
            x, y, ScaleKernel(SampletKernel(MaternKernel(), LOSSLESS)), likelihood
        ).eval()

    return make


@pytest.mark.parametrize("shape", [(1,), (40,), (7, 1), (2, 5, 3)])
def test_moments_and_their_gradients_in_the_test_points(build, chunking, shape):
    model, test = build(*data(120)), points(*shape).requires_grad_()
    actual, expected = moments(model(test)), dense_moments(DenseGP(model), test)
    close(actual, expected)
    close(gradients(actual, test), gradients(expected, test))
    assert_compressed(model)


def test_a_baseline_shared_by_the_batch(chunking):
    model, new = samplet_gp(*data(120), compression=LOSSLESS).eval(), points(4, 2).requires_grad_()

    def joined():
        return torch.cat([data(5, seed=1)[0].expand(4, 5, 2), new], dim=-2)

    actual, expected = moments(model(joined())), dense_moments(DenseGP(model), joined())
    close(actual, expected)
    close(gradients(actual, new), gradients(expected, new))


@pytest.mark.parametrize("kernel", [matern, lambda: ScaleKernel(RQKernel())])
@pytest.mark.parametrize("compression", [LOSSLESS, Compression()])
def test_gradients_in_the_model_if_caches_are_not_detached(chunking, kernel, compression):
    (x, y), test = data(80), points(20).requires_grad_()
    variables = [test, y.requires_grad_()] + (
        [] if compression is LOSSLESS else [x.requires_grad_()]
    )
    model = samplet_gp(x, y, kernel(), compression=compression).eval()
    variables += model.parameters()
    with settings.detach_test_caches(False):
        actual = gradients(moments(model(test)), variables)
    close(actual, gradients(dense_moments(DenseGP(model), test), variables))


def test_the_lazy_covariance_behaves_like_its_matrix():
    model, test = samplet_gp(*data(120), compression=LOSSLESS).eval(), points(3, 6)
    posterior = model.likelihood(model(test))
    lazy, (mean, _, matrix) = posterior.lazy_covariance_matrix, dense_moments(DenseGP(model), test)
    matrix, rhs = matrix + model.likelihood.noise * torch.eye(6), torch.randn_like(test)
    index = torch.tensor([0, 2, 2]), torch.tensor([1, 3, 5]), torch.tensor([1, 0, 5])
    close(lazy[index], matrix[index])
    close(lazy[1:, :2, 1:].to_dense(), matrix[1:, :2, 1:])
    close((3 * lazy).diagonal(), 3 * matrix.diagonal(dim1=1, dim2=2))
    close(lazy.unsqueeze(0).expand(2, 3, 6, 6).to_dense()[1], matrix)
    close(lazy @ rhs, matrix @ rhs)
    close(lazy.solve(rhs), torch.linalg.solve(matrix, rhs))
    close(posterior.log_prob(rhs[..., 0]), MultivariateNormal(mean, matrix).log_prob(rhs[..., 0]))


def test_a_far_point_gets_the_prior_and_changes_no_other():
    model, near = samplet_gp(*data()).eval(), points(300)
    far = torch.tensor([[1e6, -1e7]], dtype=torch.float64)
    alone, together, before = model(far), model(torch.cat([near, far])), model(near)
    for posterior in (alone, together):
        assert posterior.mean[-1].item() == pytest.approx(0, abs=1e-9)
        assert posterior.variance[-1].item() == pytest.approx(1.3)
    assert ((together.mean[:-1] - before.mean).abs() / before.stddev).max() < 0.01
    torch.testing.assert_close(together.variance[:-1], before.variance, rtol=2e-3, atol=0)


def test_variances_are_computed_when_read_and_only_once(monkeypatch):
    calls, variance = [], exact.ExactPosterior.variance
    monkeypatch.setattr(
        exact.ExactPosterior, "variance", lambda *a: calls.append(1) or variance(*a)
    )
    model = samplet_gp(*data(50), compression=LOSSLESS).eval()
    latent = model(points(5))
    observed = model.likelihood(latent)
    assert not calls
    close(observed.variance - model.likelihood.noise, (latent * 2).variance / 4)
    assert len(calls) == 1


def test_no_test_points():
    posterior = samplet_gp(*data(50)).eval()(points(0))
    assert posterior.mean.shape == posterior.variance.shape == (0,)


def test_variances_can_be_skipped():
    model = samplet_gp(*data(50)).eval()
    with settings.skip_posterior_variances():
        assert not model(points(4)).covariance_matrix.any()


def test_inference_mode_and_a_reused_test_buffer():
    model, test = samplet_gp(*data(100), RQKernel(), compression=LOSSLESS).eval(), points(5)
    expected = DenseGP(model).predict(test).variance.detach()
    with torch.inference_mode():
        posterior = model(test)
        test.zero_()
        close(posterior.variance, expected)


def test_eval_mode_keeps_its_factor_until_told():
    model, test = samplet_gp(*data(200)).eval(), points(10)
    before = model(test).mean
    model.likelihood.noise = 0.5
    assert torch.equal(model(test).mean, before)
    assert_predicts_like_dense(model.train(), test)
    model.set_train_data(*data(200, seed=4))
    assert_predicts_like_dense(model, test)
    model.load_state_dict(samplet_gp(*data(200)).state_dict())
    assert_predicts_like_dense(model, test)


def test_prediction_can_use_other_options():
    options = Compression(dense_below=0, degree=4)
    coarse = Compression(dense_below=0, degree=1, tolerance=1e-2)
    model = samplet_gp(*data(), compression=coarse, prediction_compression=options)
    assert model.diagnostics is None
    log_likelihood(model)
    assert model.diagnostics.degree == 1
    assert_predicts_like_dense(model, points(20))
    assert model.diagnostics.degree == 4


@pytest.mark.parametrize("fixed_noise", [False, True])
def test_batched_fantasies_and_their_gradients(build, fixed_noise):
    x, y = data(100)
    noise, new_noise = 0.01 + torch.rand_like(y), 0.01 + torch.rand(3, 2, dtype=torch.float64)
    model = build(x, y, FixedNoiseGaussianLikelihood(noise) if fixed_noise else None)
    new_x, test = points(3, 2).requires_grad_(), points(4, 3, 2).requires_grad_()
    new_y = torch.randn(4, 3, 2, dtype=torch.float64, requires_grad=True)
    model(points(1))
    fantasy = model.get_fantasy_model(new_x, new_y, **({"noise": new_noise} if fixed_noise else {}))

    def dense(sample, batch):
        all_noise = torch.cat([noise, new_noise[batch]]) if fixed_noise else None
        joined = torch.cat([x, new_x[batch]]), torch.cat([y, new_y[sample, batch]])
        return dense_moments(DenseGP(model, *joined, all_noise), test[sample, batch])

    columns = zip(*(dense(sample, batch) for sample in range(4) for batch in range(3)), strict=True)
    expected = tuple(torch.stack(column).unflatten(0, (4, 3)) for column in columns)
    actual = moments(fantasy(test))
    close(actual, expected)
    close(gradients(actual, [new_x, new_y, test]), gradients(expected, [new_x, new_y, test]))
    assert fantasy.train_inputs[0].shape == (4, 3, 102, 2)
    assert fantasy.train_targets.shape == (4, 3, 102)


def test_repeated_conditioning_shares_the_factor_and_can_be_refactored(build):
    (x, y), test = data(115), points(10)
    model = first = build(x[:100], y[:100])
    before = first(test).mean
    for start in (100, 105, 110):
        model = model.get_fantasy_model(x[start : start + 5], y[start : start + 5])
    expected = dense_moments(DenseGP(first, x, y), test)
    close(moments(model(test)), expected)
    assert model.prediction_strategy.posterior.covariance.training_sets[0].exact.cross is (
        first.prediction_strategy.posterior.covariance.training_sets[0].exact.cross
    )
    close(moments(model.train().eval()(test)), expected)
    assert torch.equal(first(test).mean, before)


def test_a_product_with_a_fantasy_covariance_keeps_its_gradient():
    (x, y), new, test = data(60), points(2).requires_grad_(), points(4)
    model, rhs = samplet_gp(x, y, compression=LOSSLESS).eval(), torch.randn_like(test)
    actual = model.get_fantasy_model(new, y[:2])(test).lazy_covariance_matrix @ rhs
    expected = DenseGP(model, torch.cat([x, new]), torch.cat([y, y[:2]])).covariance(test) @ rhs
    close(gradients([actual], new), gradients([expected], new))


def test_jitter_in_a_users_forward_still_predicts():
    class Jittered(PlainGP):
        def forward(self, x):
            return super().forward(x).add_jitter(1e-9)

    assert_predicts_like_dense(Jittered(*data(200), SampletKernel(matern(), COMPRESSED)), points(9))
