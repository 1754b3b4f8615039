"""The ask/tell optimiser and `maximize`."""

import gc
import pickle
import weakref

import numpy as np
import pytest
import torch
from bo.twins import BOUNDS, COMPRESSED, assert_compressed, data, matern, points, twins
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import MaternKernel, RQKernel, ScaleKernel

from sampletgp_torch._system.cholesky.basis.basis import SampletTree
from sampletgp_torch.bo import ThompsonOptimizer, _choice, maximize

PEAK = torch.tensor([0.4, 12.9], dtype=torch.float64)
QUICK = {"batch_size": 10, "num_candidates": 20, "refit_steps": 1}


def bumps(x):
    """Its maximum is 1, at `PEAK`, among lower ones."""
    offset = x - PEAK
    return torch.cos(4 * offset).prod(-1) * torch.exp(-offset.square().sum(-1) / 4)


def told(size=300, **options):
    optimizer = ThompsonOptimizer(BOUNDS, compression=COMPRESSED, **options)
    x, y = data(size)
    optimizer.tell(x, y)
    return optimizer


def stock_twin(optimizer, kernel):
    scaling = Normalize(2, bounds=BOUNDS)
    stock = SingleTaskGP(
        optimizer.x, optimizer.y[:, None], None, None, kernel, None, input_transform=scaling
    )
    stock.load_state_dict(optimizer.model.state_dict())
    return stock


def test_last_rounds_factor_is_freed_without_the_garbage_collector():
    optimizer = told(**QUICK)
    x = optimizer.ask()
    assert_compressed(optimizer.model)
    strategy = weakref.ref(optimizer.model.prediction_strategy)
    optimizer.tell(x, bumps(x))
    gc.disable()
    try:
        optimizer.ask()
        assert strategy() is None
    finally:
        gc.enable()


def test_maximize_finds_the_peak_on_the_compressed_path(capsys):
    sizes = []

    def f(x):
        sizes.append(len(x))
        return bumps(x).numpy()

    result = maximize(f, BOUNDS, 160, batch_size=50, num_candidates=50, compression=COMPRESSED)
    assert sizes == [50, 50, 50, 9, 1]
    assert len(result.seconds) == 5
    assert torch.equal(result.y, bumps(result.x))
    assert ((BOUNDS[0] <= result.x) & (result.x <= BOUNDS[1])).all()
    assert result.best_y == bumps(result.best_x) >= result.y[-1] > 0.999
    assert "160/160" in capsys.readouterr().err
    assert_compressed(result.optimizer.model)


@pytest.mark.parametrize("kernel", [matern(), ScaleKernel(RQKernel())], ids=["paths", "cholesky"])
def test_proposals_are_distributed_as_the_thesis_algorithm_gives_them(kernel):
    optimizer = told(kernel=kernel, gamma=0, num_candidates=10)
    stock, candidates = stock_twin(optimizer, kernel), points(600, 10)
    with torch.no_grad():
        best = stock.posterior(candidates).rsample()[0, ..., 0].argmax(1)
        proposals = optimizer.ask(600), candidates[torch.arange(600), best]
        found, expected = (stock.posterior(x[:, None]).mean.flatten() for x in proposals)
    error = expected.std() * (2 / 600) ** 0.5
    assert abs(found.mean() - expected.mean()) <= 4 * error
    assert abs(found.std() - expected.std()) <= 4 * error
    assert_compressed(optimizer.model)


def test_filter_takes_the_best_candidate_with_enough_variance(monkeypatch):
    (ours, stock), candidates, scores = twins(kernel=matern), points(40, 30), torch.randn(40, 30)
    monkeypatch.setattr(_choice, "_uniform", lambda *_: candidates)
    monkeypatch.setattr(_choice, "_path_samples", lambda *_: scores)
    proposals = _choice.thompson_points(ours, BOUNDS, 40, 30, 0.7)
    chosen = (candidates == proposals[:, None]).all(-1).nonzero()[:, 1:]
    with torch.no_grad():
        variance = stock.posterior(candidates).variance[..., 0]
    share = variance / variance.amax(1, keepdim=True)
    assert share.gather(1, chosen).min() >= 0.7 * 0.98
    assert (scores.gather(1, chosen) >= scores.masked_fill(share < 0.7 * 1.02, -torch.inf)).all()
    assert (chosen[:, 0] != scores.argmax(1)).sum() > 20
    assert_compressed(ours)


def test_gamma_keeps_proposals_away_from_where_the_variance_is_low():
    x = torch.cat([points(40), PEAK + 0.15 * torch.randn(100, 2, dtype=torch.float64)])
    shares = []
    for gamma in (0, 0.3):
        optimizer = ThompsonOptimizer(BOUNDS, gamma=gamma, batch_size=20, compression=COMPRESSED)
        optimizer.tell(x, bumps(x))
        variance = optimizer.model.posterior(torch.cat([optimizer.ask(), points(512)])).variance
        shares.append(variance[:20].min() / variance.max())
    assert shares[0] < 0.01
    assert shares[1] > 0.2


def test_rounds_update_the_tree_and_start_from_the_last_hyperparameters(monkeypatch):
    """At a size that leaves room in the tree; a full one is rebuilt."""
    optimizer = told(400, kernel=ScaleKernel(MaternKernel()), refit_growth=0, **QUICK)
    proposals = optimizer.ask()
    before = optimizer.model.covar_module.base_kernel.base_kernel.lengthscale.item()
    monkeypatch.setattr(SampletTree, "build", lambda *args: pytest.fail("The tree was rebuilt."))
    for size in (410, 420):
        optimizer.tell(proposals, optimizer.model.posterior(proposals).mean)
        proposals = optimizer.ask()
        assert optimizer.model.diagnostics.num_points == size
    after = optimizer.model.covar_module.base_kernel.base_kernel.lengthscale.item()
    assert 0 < abs(after / before - 1) < 0.2
    assert_compressed(optimizer.model)


def test_refits_wait_until_the_data_have_grown():
    optimizer, noise = told(200), []
    for seed in (1, 2, 3):
        noise.append(optimizer.model.likelihood.noise.item())
        optimizer.tell(*data(15, seed=seed))
    assert noise[0] == noise[1] != noise[2]


def test_small_problems_are_dense_and_no_refit_steps_leave_the_kernel_alone():
    kernel = matern().double()
    result = maximize(bumps, BOUNDS, 21, kernel=kernel, **QUICK | {"refit_steps": 0})
    assert result.optimizer.model.diagnostics.method == "dense"
    torch.testing.assert_close(
        result.optimizer.model.covar_module.state_dict(), kernel.state_dict()
    )


def test_recommend_maximises_the_posterior_mean():
    optimizer = told()
    with torch.no_grad():
        means = optimizer.model.posterior(torch.cat([optimizer.recommend(), points(20_000)])).mean
    assert means.argmax() == 0


def test_seeds_decide_and_the_global_generator_is_left_alone():
    state = torch.get_rng_state()
    first = maximize(bumps, BOUNDS, 21, seed=1, progress=False, **QUICK).x
    assert torch.equal(state, torch.get_rng_state())
    torch.manual_seed(5)
    assert torch.equal(first, maximize(bumps, BOUNDS, 21, seed=1, **QUICK).x)
    other = ThompsonOptimizer(BOUNDS, seed=2, **QUICK)
    assert len(torch.cat([first[:10], other.ask(), other.ask()]).unique(dim=0)) == 30


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt])
def test_a_failed_run_resumes_as_if_nothing_had_happened(failure):
    calls = []

    def failing(x):
        calls.append(x.clone())
        if len(calls) == 3:
            x.zero_()
            raise failure
        return bumps(x)

    with pytest.raises(failure, match="20 evaluations so far are kept") as caught:
        maximize(failing, BOUNDS, 35, **QUICK)
    optimizer = pickle.loads(pickle.dumps(caught.value.optimizer))
    assert torch.equal(optimizer.x, torch.cat(calls[:2]))
    assert torch.equal(optimizer.run(bumps, 35).x, maximize(bumps, BOUNDS, 35, **QUICK).x)


def test_a_pickled_result_names_no_private_module():
    stored = pickle.dumps(maximize(bumps, BOUNDS, 11, **QUICK))
    assert b"sampletgp_torch.bo" in stored
    assert b"sampletgp_torch._" not in stored
    assert b"sampletgp_torch.bo._" not in stored


def test_nan_stops_the_run_and_keeps_the_finite_values():
    def holed(x):
        return bumps(x).index_fill(0, torch.tensor([3]), torch.nan)

    with pytest.raises(ValueError, match="NaN or infinity at 1 of 10 points") as caught:
        maximize(holed, BOUNDS, 21, **QUICK)
    optimizer = caught.value.optimizer
    assert torch.equal(optimizer.y, bumps(optimizer.x))
    assert len(optimizer.y) == 9
    assert len(optimizer.run(bumps, 21).y) == 21


@pytest.mark.parametrize(
    ("bounds", "dtype"),
    [([[0], [3]], torch.float64), (np.float32([[0] * 5, [3] * 5]), torch.float32)],
)
def test_other_dimensions_types_single_points_and_constant_functions(bounds, dtype):
    def flat(x):
        assert x.dtype == dtype
        return [2] * len(x)

    result = maximize(flat, bounds, 4, batch_size=1, num_candidates=10)
    assert result.x.shape == (4, len(bounds[0]))
    assert ((result.x >= 0) & (result.x <= 3)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": BOUNDS[0]}, r"shape \(2, d\)"),
        ({"bounds": [[0, 1], [1, 1]]}, "column 1 is"),
        ({"bounds": [[0], [np.inf]]}, "must be finite"),
        ({"budget": 1}, "budget must be"),
        ({"batch_size": 0}, "batch_size must be"),
        ({"gamma": 1.5}, "gamma must be"),
        ({"refit_steps": 0.5}, "refit_steps must be"),
        ({"kernel": MaternKernel(ard_num_dims=3)}, "have 3 dimensionality.*ard_num_dims"),
        ({"f": lambda x: x}, "one value for each of the 19 points"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, RuntimeError), match=message):
        maximize(**{"f": bumps, "bounds": BOUNDS, "budget": 20} | options)


def test_a_refused_tell_changes_nothing():
    optimizer = ThompsonOptimizer(BOUNDS)
    with pytest.raises(ValueError, match="y must be finite, but row 1"):
        optimizer.tell(points(2), [0, np.nan])
    with pytest.raises(ValueError, match=r"x must have shape \(n, 2\)"):
        optimizer.tell(PEAK, [0])
    with pytest.raises(RuntimeError, match="tell the optimiser some values first"):
        optimizer.recommend()
