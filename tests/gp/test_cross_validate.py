"""`cross_validate` against dense predictions and SciPy's distributions, and its folds."""

import copy
import pickle

import numpy as np
import pytest
import torch
from botorch.models.transforms import Log, Normalize
from gp.helpers import COMPRESSED, LOSSLESS, PlainGP, data, matern, samplet_gp
from gpytorch import settings
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from reference import DenseGP, Prediction, assert_prediction_promise
from scipy import integrate, stats

from sampletgp_torch import Compression, SampletKernel, cross_validate, fit, leave_one_out
from sampletgp_torch._system.options import SOLVERS
from sampletgp_torch.bo import SampletSingleTaskGP

X, Y = data(40)
ROWS = np.arange(len(X))


def small(x=X, y=Y):
    return samplet_gp(x, y, compression=Compression())


def held_out(*args, model=None, **options):
    return [rows.tolist() for rows in cross_validate(model or small(), *args, **options).folds]


def crps(distribution, value):
    below = integrate.quad(lambda t: distribution.cdf(t) ** 2, distribution.ppf(1e-12), value)
    above = integrate.quad(lambda t: distribution.sf(t) ** 2, value, distribution.isf(1e-12))
    return below[0] + above[0]


@pytest.mark.parametrize("solver", [name for name in SOLVERS[1:] if name != "cholmod"])
def test_folds_predict_like_dense(solver):
    x, y = data(600)
    fixed = 0.01 + 0.05 * x[:, 0]
    likelihood = FixedNoiseGaussianLikelihood(fixed, learn_additional_noise=True)
    likelihood.second_noise = 0.01
    options = Compression(dense_below=0, solver=solver)
    model = PlainGP(x, y, SampletKernel(matern(), options), likelihood)
    twins = []
    result = cross_validate(model, 2, block_size=0.25, refit=twins.append)
    assert [twin.covar_module.diagnostics.solver for twin in twins] == [solver] * 2
    noise = fixed + 0.01
    for test, train in (result.folds, result.folds[::-1]):
        with torch.no_grad():
            mean, variance = DenseGP(model, x[train], y[train], noise[train]).predict(x[test])
        expected = Prediction(mean, variance + noise[test])
        assert_prediction_promise(result.mean[test], result.variance[test], expected)


@pytest.mark.parametrize("logarithm", [False, True])
def test_scores_are_in_the_users_units(logarithm):
    """Folds of one row are `leave_one_out`, even if the row sets a bound of `Normalize`."""
    targets = 5 * Y.exp()
    targets[1] *= 30
    options = {"outcome_transform": Log()} if logarithm else {}
    model = SampletSingleTaskGP(
        30 * X, targets[:, None], input_transform=Normalize(2), compression=LOSSLESS, **options
    )
    rows = [int(X[:, 0].argmax()), 1]
    result = cross_validate(model, [[row] for row in rows])
    mean, variance = (part[rows].numpy() for part in leave_one_out(model))
    np.testing.assert_allclose([result.mean[rows], result.variance[rows]], [mean, variance], 1e-6)
    spread = np.log1p(variance / mean**2)
    laws = map(stats.norm, mean, np.sqrt(variance))
    if logarithm:
        laws = (
            stats.lognorm(s**0.5, scale=m / np.exp(s / 2))
            for s, m in zip(spread, mean, strict=True)
        )
    pairs = list(zip(laws, targets[rows].tolist(), strict=True))
    assert result.rmse == pytest.approx(np.mean([(y - law.mean()) ** 2 for law, y in pairs]) ** 0.5)
    assert result.log_score == pytest.approx(-np.mean([law.logpdf(y) for law, y in pairs]))
    assert result.crps == pytest.approx(np.mean([crps(*pair) for pair in pairs]), rel=1e-3)
    inside = [float(0.025 < law.cdf(y) < 0.975) for law, y in pairs]
    assert result.fold_scores["coverage"].tolist() == inside == [1, 0]


@pytest.mark.parametrize("training", [True, False])
def test_refitting_sees_only_the_fold_and_leaves_the_model_alone(training):
    def build(rows):
        return SampletSingleTaskGP(
            30 * X[rows], Y[rows, None], outcome_transform=None, input_transform=Normalize(2)
        )

    model = build(ROWS).train(training)
    before = copy.deepcopy((model.state_dict(), model.train_inputs, torch.get_rng_state()))
    result = cross_validate(model, [ROWS[:10]], refit=True)
    after = model.state_dict(), model.train_inputs, torch.get_rng_state()
    torch.testing.assert_close(after, before, rtol=0, atol=0)
    assert model.training == training and model.diagnostics is None
    alone = build(ROWS[10:])
    fit(alone, progress=False)
    expected = alone.posterior(30 * X[:10], observation_noise=True)
    torch.testing.assert_close(result.mean[:10], expected.mean[:, 0])
    torch.testing.assert_close(result.variance[:10], expected.variance[:, 0])
    assert result.mean[10:].isnan().all()


def test_outputs_are_scored_apart_and_missing_targets_not_at_all():
    targets = torch.stack([Y, Y.square()])
    targets[1, ::4] = torch.nan
    with settings.observation_nan_policy("fill"):
        result = cross_validate(samplet_gp(X, targets), ROWS % 3)
    seen = ROWS % 4 > 0
    alone = cross_validate(samplet_gp(X[seen], targets[1, seen]), ROWS[seen] % 3)
    for name, score in alone.scores.items():
        torch.testing.assert_close(result.scores[name][1], score)
    assert result.mean.isfinite().all() and "batch element [1]" in str(result)


def test_several_botorch_outputs():
    targets = torch.stack([Y, 100 * Y + 7], dim=-1)
    result = cross_validate(SampletSingleTaskGP(X, targets, compression=COMPRESSED), 2, blocks=4)
    torch.testing.assert_close(result.mean[1], 100 * result.mean[0] + 7)
    torch.testing.assert_close(result.crps[1], 100 * result.crps[0])


def test_random_folds_are_a_seeded_partition():
    folds = held_out()
    assert [len(rows) for rows in folds] == [8] * 5
    assert np.array_equal(np.sort(folds, axis=None), ROWS)
    assert folds == held_out(5, seed=0) != held_out(seed=1)


def test_blocks():
    cells = (X - X.min(0).values) // 0.5 @ X.new_tensor([2, 1])
    assert sorted(held_out(block_size=0.5)) == sorted(held_out(cells))
    strips = np.sort(X[:, 1].argsort().reshape(5, 8)).tolist()
    assert sorted(held_out(blocks=5, columns=[1])) == sorted(strips)
    boxes = [(X[rows].amin(0), X[rows].amax(0)) for rows in held_out(7, blocks=7)]
    inside = sum(((low <= X) & (high >= X)).all(1).int() for low, high in boxes)
    assert len(boxes) == 7 and (inside == 1).all()


def test_every_form_of_the_callers_folds():
    selection = pytest.importorskip("sklearn.model_selection")
    halves = [ROWS[:20].tolist(), ROWS[20:].tolist()]
    for folds in (
        ROWS // 20,
        ["a"] * 20 + ["b"] * 20,
        halves,
        torch.tensor(halves),
        (range(20), set(range(20, 40))),
        [ROWS < 20, torch.from_numpy(ROWS >= 20)],
        selection.KFold(2),
        selection.GroupKFold(2).split(X, groups=ROWS < 20),
    ):
        assert sorted(held_out(folds)) == halves
    for folds in (ROWS < 20, np.where(ROWS < 20, 3, -1), ["a"] * 20 + [None] * 20):
        assert held_out(folds) == halves[:1]


def test_a_row_in_two_folds_gets_the_mixture_from_the_given_training_rows():
    splits = [(ROWS[1:10], [0]), (ROWS[10:30], [0])]
    result = cross_validate(small(), splits)
    with torch.no_grad():
        parts = [DenseGP(small(X[train], Y[train])).predict(X[:1]) for train, _ in splits]
    means, variances = map(torch.cat, zip(*parts, strict=True))
    assert result.mean[0] == pytest.approx(means.mean())
    assert result.variance[0] == pytest.approx(variances.mean() + 0.02 + means.var(correction=0))
    assert result.rmse == pytest.approx((means - Y[0]).square().mean().sqrt())


def test_result_prints_and_pickles():
    result = pickle.loads(pickle.dumps(cross_validate(small(), 2)))
    lines = [line.split() for line in str(result).splitlines()]
    assert lines[1] == ["fold", "rows", "rmse", "crps", "log_score", "coverage"]
    assert lines[-1][:3] == ["all", "40", f"{result.rmse:.4g}"] and len(lines) == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "from 2 to the number of rows"),
        ({"folds": 2.5}, "a number of folds, one label per row"),
        ({"folds": []}, "holds none"),
        ({"folds": [0, 1, 2]}, r"3 labels.*\[indices\]"),
        ({"folds": np.zeros(40)}, "no row to predict from"),
        ({"folds": np.full(40, np.nan)}, "negative or missing"),
        ({"folds": [[0], []]}, "Fold 1 holds out no row"),
        ({"folds": [[40]]}, "index 40"),
        ({"folds": [ROWS % 2]}, "must be boolean"),
        ({"folds": [[True, False]]}, r"mask of shape \(40,\)"),
        ({"folds": [([0, 1], [1])]}, "row 1 in both"),
        ({"block_size": 9.0}, "blocks that hold rows, which is 1"),
        ({"block_size": [1, 1, 1]}, "each of the 2 columns"),
        ({"blocks": 0.5}, "use block_size"),
        ({"blocks": 4, "block_size": 0.5}, "not both"),
        ({"blocks": 4, "folds": ROWS % 2}, "must be the number of folds"),
        ({"blocks": 4, "columns": [2]}, "the 2 input columns"),
        ({"columns": [0]}, "give blocks or block_size"),
        ({"refit": "yes"}, "True, False or a function"),
    ],
)
def test_bad_arguments_name_the_remedy(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cross_validate(small(), **options)
