"""The likelihoods' predictions against SciPy's quadrature, and what the Laplace model refuses."""

import numpy as np
import pytest
import torch
from gp.helpers import COMPRESSED, data, log_likelihood, matern
from gpytorch import likelihoods as stock
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.means import ConstantMean
from laplace_reference import DenseLaplace
from reference import assert_prediction_promise
from scipy import integrate, special, stats

from sampletgp_torch import SampletLaplaceGP, cross_validate
from sampletgp_torch.likelihoods import (
    BinomialLikelihood,
    LogitLikelihood,
    NegativeBinomialLikelihood,
    PoissonLikelihood,
)

X = torch.linspace(0, 1, 6, dtype=torch.float64)
LABELS = [0, 1, 1, 0, 1, 0]


def normal(mean, deviation):
    values = torch.tensor([mean, deviation**2], dtype=torch.float64)
    return MultivariateNormal(values[:1], values[1:, None])


def average(function, mean, deviation):
    """By Simpson's rule on a grid that resolves every case here."""
    latent = mean + deviation * np.linspace(-9, 9, 60_001)
    return integrate.simpson(function(latent) * stats.norm.pdf(latent, mean, deviation), x=latent)


@pytest.mark.parametrize(("mean", "deviation"), [(0.3, 1.0), (12.0, 10.0), (-9.0, 0.01)])
def test_probabilities_of_a_one(mean, deviation):
    found = LogitLikelihood()(normal(mean, deviation)).probs.item()
    assert found == pytest.approx(average(special.expit, mean, deviation), rel=1e-6)


@pytest.mark.parametrize(
    ("likelihood", "given", "conditional", "target"),
    [
        (BinomialLikelihood(3), {"trials": 40}, lambda f: stats.binom(40, special.expit(f)), 37),
        (PoissonLikelihood(7.0), {}, lambda f: stats.poisson(np.exp(f)), 0),
        (PoissonLikelihood(), {"exposure": 5e5}, lambda f: stats.poisson(5e5 * np.exp(f)), 1e6),
        (
            NegativeBinomialLikelihood(),
            {"exposure": [9.0]},
            lambda f: stats.nbinom(4, 4 / (4 + 9 * np.exp(f))),
            30,
        ),
    ],
)
def test_predictive_distributions(likelihood, given, conditional, target):
    if isinstance(likelihood, NegativeBinomialLikelihood):
        likelihood.double().dispersion = 0.25
    predictive = likelihood(normal(0.4, 0.7), **given)
    mean = average(lambda f: conditional(f).mean(), 0.4, 0.7)
    variance = average(
        lambda f: conditional(f).var() + (conditional(f).mean() - mean) ** 2, 0.4, 0.7
    )
    probability = average(lambda f: conditional(f).pmf(target), 0.4, 0.7)
    assert predictive.mean.item() == pytest.approx(mean, rel=1e-6)
    assert predictive.variance.item() == pytest.approx(variance, rel=1e-6)
    assert predictive.log_prob([target]).item() == pytest.approx(np.log(probability), abs=1e-6)
    assert abs(predictive.sample((4000,)).mean() - mean) < 4 * np.sqrt(variance / 4000)


class CauchyLikelihood(stock.StudentTLikelihood):
    def forward(self, function_samples):
        return torch.distributions.Cauchy(function_samples, self.noise.sqrt())


@pytest.mark.parametrize(
    ("likelihood", "targets", "message"),
    [
        (stock.BernoulliLikelihood(), [0, 1, -1, 0, 2, 0], "labels 0 or 1, but row 2 has -1"),
        (LogitLikelihood(), [0, 1, 1, 0.5, 1, 0], "labels 0 or 1, but row 3 has 0.5"),
        (PoissonLikelihood(), [3, -2, 1, 0, 1, 0], "counts.*row 1 has -2"),
        (NegativeBinomialLikelihood(), [3, 2, 1, 0, 1.5, 0], "counts.*row 4 has 1.5"),
        (stock.PoissonLikelihood(), [3, 2, 1, 0, 1.5, 0], "counts.*row 4 has 1.5"),
        (BinomialLikelihood([4, 4, 2, 4, 4, 4]), [3, 3, 3, 0, 1, 0], "trials, but row 2 has 3"),
        (PoissonLikelihood(), [3, 2, 1, np.nan, 1, 0], "row 3 has NaN"),
        (PoissonLikelihood([1.0, 2.0]), LABELS, r"exposure .* shape \(6,\)"),
        (LogitLikelihood(), [LABELS, LABELS], "one output"),
        (CauchyLikelihood(), LABELS, "CauchyLikelihood is not log-concave"),
        (stock.StudentTLikelihood(), [0, 1, 1e60, 0, 1, 0], "below 1e.50 in size, but row 2"),
        (stock.StudentTLikelihood(torch.Size([2])), LABELS, r"one value .* shape \(2, 1\)"),
        (stock.LaplaceLikelihood(), LABELS, "LaplaceLikelihood is not strictly log-concave"),
    ],
)
def test_bad_data_and_likelihoods_are_named(likelihood, targets, message):
    with pytest.raises(ValueError, match=message):
        SampletLaplaceGP(X, targets, likelihood)


@pytest.mark.parametrize(
    ("make", "name", "conditional"),
    [
        (PoissonLikelihood, "exposure", lambda f: stats.poisson(40 * np.exp(f))),
        (BinomialLikelihood, "trials", lambda f: stats.binom(40, special.expit(f))),
    ],
)
def test_training_terms_use_the_stored_sizes(make, name, conditional):
    target, latent = torch.tensor([30.0]), normal(0.4, 0.7)
    expected = average(lambda f: conditional(f).logpmf(30), 0.4, 0.7)
    marginal = np.log(average(lambda f: conditional(f).pmf(30), 0.4, 0.7))
    for likelihood, given in ((make([40]), {}), (make([2, 3]), {name: 40})):
        found = likelihood.expected_log_prob(target, latent, **given)
        assert found.item() == pytest.approx(expected, rel=1e-6)
        assert likelihood.log_marginal(target, latent, **given).item() == pytest.approx(marginal)
    with pytest.raises(ValueError, match=f"Pass those of these points as {name}="):
        make([2, 3]).expected_log_prob(target, latent)


@pytest.mark.parametrize(
    "make", [LogitLikelihood, BinomialLikelihood, PoissonLikelihood, NegativeBinomialLikelihood]
)
@torch.no_grad()
def test_inputs_may_be_passed_and_may_be_none(make):
    model = SampletLaplaceGP(X, LABELS, likelihood := make()).eval()
    latent, labels = model(X), model.train_targets
    for given in (latent, latent.mean):
        assert torch.equal(likelihood(given, X).mean, likelihood(given).mean)
    for term in (likelihood.log_marginal, likelihood.expected_log_prob):
        assert torch.equal(term(labels, latent, X), term(labels, latent))
    none = likelihood(model(X[:0]))
    for values in (none.mean, none.variance, none.sample(), none.log_prob(labels[:0])):
        assert values.shape == (0,)


class OwnBinomial(stock._OneDimensionalLikelihood):
    def __init__(self, trials):
        super().__init__()
        self.trials = trials

    def forward(self, function_samples):
        return torch.distributions.Binomial(self.trials, logits=function_samples)


def test_own_likelihood_with_a_value_for_each_row():
    x, field = data(600)
    trials = torch.randint(1, 50, (600,)).double()
    y = torch.binomial(trials, field.sigmoid())

    def model(likelihood, rows=slice(None), targets=y):
        return SampletLaplaceGP(
            x[rows], targets[rows], likelihood, covar_module=matern(), compression=COMPRESSED
        )

    own, ours = model(OwnBinomial(trials)), model(BinomialLikelihood(trials))
    parts = [each._fit_objective().subsample(200)().item() for each in (own, ours)]
    assert parts[0] == pytest.approx(parts[1], abs=1e-6)
    found, expected = cross_validate(own, 2), cross_validate(ours, 2)
    for name in ("mean", "variance", "log_score"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-4)

    dense = DenseLaplace(model(BinomialLikelihood(trials[5:]), slice(5, None)))
    with settings.observation_nan_policy("mask"), torch.no_grad():
        own = model(OwnBinomial(trials), targets=y.index_fill(0, torch.arange(5), torch.nan))
        assert log_likelihood(own).item() == pytest.approx(dense.log_likelihood().item(), abs=1e-4)
        posterior = own.eval()(x[:9])
        assert_prediction_promise(posterior.mean, posterior.variance, dense.predict(x[:9]))
    assert own.diagnostics.method == "samplet"
    with pytest.raises(ValueError, match=r"OwnBinomial must hold .* shape \(600,\)"):
        model(OwnBinomial(trials[:7]))


def test_other_mistakes_are_named():
    with pytest.raises(ValueError, match="exposure must be positive and finite, but row 1 has 0"):
        PoissonLikelihood([1.0, 0.0])
    with pytest.raises(ValueError, match="trials must be whole numbers, but row 0"):
        BinomialLikelihood(2.5)
    with pytest.raises(ValueError, match=r"given trials=.*row 0 has 25"):
        BinomialLikelihood(50)(normal(0.0, 1.0)).log_prob([25])
    with pytest.raises(TypeError, match="takes exposure=, not trials="):
        PoissonLikelihood()(normal(0.0, 1.0), trials=3)
    with pytest.raises(ValueError, match="one for each point"):
        PoissonLikelihood()(normal(0.0, 1.0), exposure=[1.0, 2.0])
    with pytest.raises(TypeError, match="use SampletGP"):
        SampletLaplaceGP(X, LABELS, stock.FixedNoiseGaussianLikelihood(X + 1))
    batched = ConstantMean(batch_shape=torch.Size([2]))
    with pytest.raises(ValueError, match="no batch"):
        SampletLaplaceGP(X, LABELS, LogitLikelihood(), mean_module=batched).eval()(X)
    model = SampletLaplaceGP(X, LABELS, LogitLikelihood())
    with pytest.raises(ValueError, match="row 0 has 2"):
        model.set_train_data(targets=[2, *LABELS[1:]])
    assert model.train_targets.tolist() == LABELS
