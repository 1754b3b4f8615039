"""Acquisition values and gradients against `SingleTaskGP`, and the baseline for qLogNEI."""

import pytest
import torch
from bo.twins import BOUNDS, assert_compressed, data, points, twins, value_and_gradient
from botorch.acquisition import (
    LogExpectedImprovement,
    UpperConfidenceBound,
    qKnowledgeGradient,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.acquisition.objective import GenericMCObjective, ScalarizedPosteriorTransform
from botorch.acquisition.utils import prune_inferior_points
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler

from sampletgp_torch import Compression
from sampletgp_torch.bo import select_baseline

BEST, FANTASIES = 22.0, 4
BASELINE = data()[0][:12]
MEAN_OF_TWO = ScalarizedPosteriorTransform(torch.tensor([0.5, 0.5], dtype=torch.float64))
FIRST_OUTPUT = GenericMCObjective(lambda samples, X: samples[..., 0])


def sampler(count=64):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def knowledge_gradient(model, **options):
    return qKnowledgeGradient(model, FANTASIES, sampler(FANTASIES), **options)


def noisy_improvement(model, **options):
    return qLogNoisyExpectedImprovement(model, BASELINE, sampler(), prune_baseline=False, **options)


ACQUISITIONS = {  # with the points that each takes
    "LogEI": (lambda model, **options: LogExpectedImprovement(model, BEST, **options), 1),
    "UCB": (lambda model, **options: UpperConfidenceBound(model, 4.0, **options), 1),
    "qLogEI": (lambda m, **options: qLogExpectedImprovement(m, BEST, sampler(), **options), 3),
    "qLogNEI": (noisy_improvement, 2),
    "qKG": (knowledge_gradient, 2 + FANTASIES),
}


def models(kind):
    if kind == "list":
        pairs = zip(twins(), twins(size=250, seed=3), strict=True)
        return [ModelListGP(*pair) for pair in pairs]
    return twins(known_noise=kind == "known noise", outputs=1 + (kind == "two outputs"))


@pytest.mark.parametrize("kind", ["default", "known noise", "two outputs", "list"])
@pytest.mark.parametrize("name", ACQUISITIONS)
def test_values_and_gradients(name, kind):
    (make, count), (ours, stock) = ACQUISITIONS[name], models(kind)
    options = {"posterior_transform": MEAN_OF_TWO} if ours.num_outputs > 1 else {}
    if options and name in ("qLogEI", "qLogNEI"):
        options = {"objective": FIRST_OUTPUT}
    candidates = points(6, count)
    if name == "qKG":  # beside the new points, where the fantasies matter
        candidates[:, 2:] = candidates[:, :1] + 0.05 * torch.randn(6, FANTASIES, 2)
    value, gradient = value_and_gradient(make(ours, **options), candidates)
    expected, exact = value_and_gradient(make(stock, **options), candidates)
    torch.testing.assert_close(value, expected, rtol=2e-3, atol=2e-3)
    for part in (slice(None), slice(0, 1)):
        assert (gradient - exact)[:, part].norm() <= 0.01 * exact[:, part].norm()
    assert_compressed(ours)


@pytest.mark.parametrize("kind", ["default", "known noise", "two outputs", "list"])
def test_noisy_improvement_is_within_what_the_promise_implies(kind):
    """At many candidates, so also where a sample nearly ties with the baseline's best.

    qLogNEI is the logarithm of a mean over samples of a smoothed `max(gap, 0)`, where `gap` is the
    best candidate's value less the best baseline value. Near a tie the logarithm's slope is
    `1 / gap` or more, so no fixed tolerance on it follows from the promise. This does: a sample at
    a point is `mean + sd * z`. The mean moves by at most 0.1 sd, and sd by 1% (2% of the variance),
    so at equal `z` the sample moves by at most `(0.1 + 0.01 |z|) sd`, and a gap by the sum of that
    at its two ends. qLogNEI rises with every gap, so it lies between the exact values with all gaps
    moved that far down and up. The promise covers marginals; equal `z` also tests correlations.
    """
    ours, stock = models(kind)
    options = {"objective": FIRST_OUTPUT} if ours.num_outputs > 1 else {}
    candidates = points(200, 2)
    everywhere = torch.cat([BASELINE, candidates.flatten(0, 1)])
    largest_z = 4.0  # of 64 samples at 14 points
    with torch.no_grad():
        deviation = stock.posterior(everywhere[:, None]).variance[:, 0, 0].sqrt()
        at_baseline = deviation[: len(BASELINE)].max()
        at_candidates = deviation[len(BASELINE) :].view(-1, 2).amax(dim=1)
        reach = (0.1 + 0.01 * largest_z) * (at_baseline + at_candidates)

        def exact_with_gaps_moved(shift):
            acquisition = noisy_improvement(stock, **options)
            best_f = acquisition.compute_best_f
            acquisition.compute_best_f = lambda samples: best_f(samples) - shift
            return acquisition(candidates)

        value = noisy_improvement(ours, **options)(candidates)
        assert (exact_with_gaps_moved(-reach) <= value).all()
        assert (value <= exact_with_gaps_moved(reach)).all()
    assert_compressed(ours)


@pytest.mark.parametrize("name", ACQUISITIONS)
def test_values_and_gradients_agree_to_rounding_when_no_entry_is_dropped(name):
    (make, count), (ours, stock) = ACQUISITIONS[name], twins()
    ours.covar_module.compression = Compression(dense_below=0, tolerance=0)
    found, expected = (value_and_gradient(make(model), points(6, count)) for model in (ours, stock))
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-8)
    assert_compressed(ours)


@pytest.mark.parametrize("name", ACQUISITIONS)
def test_optimize_acqf_finds_what_it_finds_with_the_stock_model(name):
    make, count = ACQUISITIONS[name]
    ours, stock = twins()
    starts = points(2, count)
    found, expected = (
        optimize_acqf(
            make(model),
            BOUNDS,
            q=count - FANTASIES * (name == "qKG"),
            num_restarts=2,
            batch_initial_conditions=starts,
            options={"maxiter": 12},
            return_full_tree=True,
        )
        for model in (ours, stock)
    )
    with torch.no_grad():
        reached, initial = make(stock)(found[0][None]), make(stock)(starts).max()
    assert reached - initial >= 0.95 * (expected[1] - initial) > 0
    assert_compressed(ours)


def test_knowledge_gradient_with_botorchs_own_starting_points():
    ours, _ = twins()
    options = {"maxiter": 3, "num_inner_restarts": 2, "raw_inner_samples": 16}
    point, value = optimize_acqf(knowledge_gradient(ours), BOUNDS, 1, 2, 8, options)
    assert value > ours.posterior(points(50)).mean.mean()
    assert ((BOUNDS[0] <= point) & (point <= BOUNDS[1])).all()
    assert_compressed(ours)


def best_value(model, x, objective=FIRST_OUTPUT):
    """The expected maximum over the points, which is all that qLogNEI takes from a baseline."""
    with torch.no_grad():
        return objective(sampler(2048)(model.posterior(x))).amax(-1).mean()


def test_baseline_is_as_good_as_pruning_all_points():
    (ours, stock), x = twins(), points(1200)  # more than the shortlist holds
    chosen = select_baseline(ours, x, 8)
    assert len(chosen) == 8
    assert (chosen[:, None] == x).all(-1).any(-1).all()
    deviation = stock.posterior(chosen).variance.sqrt().mean()
    pruned = prune_inferior_points(stock, x)
    assert best_value(stock, chosen) >= best_value(stock, pruned) - 0.1 * deviation
    assert_compressed(ours)


@pytest.mark.parametrize("limit", [20.0, -100.0])
def test_baseline_honours_constraints_even_if_none_is_feasible(limit):
    (ours, stock), x = twins(outputs=2), data()[0]
    constraints = [lambda samples: samples[..., 1] - limit]
    chosen = select_baseline(ours, x, 3, objective=FIRST_OUTPUT, constraints=constraints)
    expected = prune_inferior_points(stock, x, FIRST_OUTPUT, None, constraints)
    assert len(expected) < len(x) / 5
    assert (chosen[:, None] == expected).all(-1).any(-1).all()
    assert_compressed(ours)


def test_baseline_refuses_bad_input():
    ours, x = twins(outputs=2)[0], data()[0]
    with pytest.raises(ValueError, match="2 outputs: pass"):
        select_baseline(ours, x)
    with pytest.raises(ValueError, match=r"shape \(N, d\)"):
        select_baseline(ours, x[None])
    with pytest.raises(ValueError, match="max_points must be"):
        select_baseline(ours, x, 0)
