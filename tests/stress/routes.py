"""What is asked of a model, and how close to dense the answer must be.

A route takes a `Trial` and a generator of its own. It calls the package through `trial.run`, which
keeps the time and the warnings, and returns each error in units of its promised bound.
"""

import copy
import pickle
import tempfile
from functools import partial
from typing import NamedTuple

import torch
from botorch import acquisition
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from botorch.utils.sampling import draw_sobol_normal_samples

import sampletgp_torch
from sampletgp_torch import SampletMarginalLogLikelihood
from sampletgp_torch._extension import has_wave_prior
from sampletgp_torch.bo import SampletSingleTaskGP
from sampletgp_torch.sklearn import SampletRegressor

from .dense import Gaussian

_STEP = 4  # Cholesky factorisations that a dense gradient adds to the likelihood's cost
_MANY = 300
_VERY_MANY = 1500  # test points, from which products take tree sums and samples are paths


class Route(NamedTuple):
    check: object
    group: str
    share: float  # of the seeds that take it, unless it is asked for by name
    needs_gaussian: bool


ROUTES = {}


def route(group, share=1.0, needs_gaussian=False, name=None):
    def register(check):
        ROUTES[name or check.__name__] = Route(check, group, share, needs_gaussian)
        return check

    return register


def _worst(error, bound):
    return (error.abs() / bound).max().item()


def _value_error(value, dense):
    return {"likelihood": abs(value - dense.value) / (1e-4 + dense.value_rounding)}


def _mean_error(mean, exact, slack=0.0):
    return {
        "mean": _worst(mean - exact.mean, (0.1 + slack) * exact.deviation + exact.mean_rounding)
    }


def _moment_errors(mean, variance, exact):
    error = _worst(variance - exact.variance, 0.02 * exact.deviation**2 + exact.blur**2)
    return _mean_error(mean, exact) | {"variance": torch.inf if (variance < 0).any() else error}


def _covariance_error(covariance, exact, slack=0.0):
    bound = (0.02 + slack) * exact.deviation.outer(exact.deviation) + exact.blur.outer(exact.blur)
    return {"covariance": _worst(covariance - exact.covariance, bound)}


def _anywhere(problem, rng, count):
    points = [problem.test_points(rng, count, where) for where in ("inside", "at", "outside")]
    return torch.cat(points)[rng.permutation(3 * count)[:count]]


def step(model):
    """The log likelihood per point, and its gradient by name."""
    model.train().zero_grad()
    with torch.enable_grad():
        mll = SampletMarginalLogLikelihood(model.likelihood, model)
        value = mll(model(*model.train_inputs), model.train_targets)
        value.backward()
    return value.item(), {name: parameter.grad for name, parameter in model.named_parameters()}


def _step_errors(answer, dense):
    value, gradient = answer
    exact = torch.cat([part.flatten() for part in dense.gradient.values()])
    found = torch.cat([gradient[name].flatten() for name in dense.gradient])
    # A derivative of the matrix can be some hundred times the matrix, along its small eigenvalues.
    bound = max(0.01 * exact.norm().item(), 1e-4) + 100 * dense.value_rounding
    return _value_error(value, dense) | {"gradient": (found - exact).norm().item() / bound}


def moments(model, test):
    posterior = model(test)
    return posterior.mean, posterior.variance


@route("training")
def likelihood(trial, rng):
    return _step_errors(trial.run(step, choleskys=_STEP), trial.dense)


@route("training")
def second_step(trial, rng):
    """A step that reuses the plans of one at other hyperparameters."""
    distance, seed = rng.choice([0.03, 0.15, 0.5]), int(rng.integers(2**31))

    def two_steps(model):
        state, generator = copy.deepcopy(model.state_dict()), torch.Generator().manual_seed(seed)
        for name, parameter in model.named_parameters():
            shift = distance * torch.randn(parameter.shape, generator=generator)
            # A period is only ever learned from close by.
            parameter.add_(shift / 100 if "period" in name else shift)
        step(model)
        trial.forget_inaccuracy()
        model.load_state_dict(state)
        return step(model)

    return _step_errors(trial.run(two_steps, choleskys=_STEP, repeats=2), trial.dense)


@route("training", share=0.5, needs_gaussian=True)
def leave_one_out(trial, rng):
    answer = trial.run(sampletgp_torch.leave_one_out, choleskys=_STEP)
    return _moment_errors(*answer, trial.dense.leave_one_out())


@route("training", share=0.06, needs_gaussian=True)
def regressor_fit(trial, rng):
    """The default estimator on the coordinates: its likelihood, where a short fit has led."""
    problem = trial.problem
    regressor = SampletRegressor(compression=problem.modules()["compression"], max_iterations=5)
    data = problem.x[:, : problem.dimension].numpy(), problem.y.numpy()
    trial.run(
        lambda unfitted: unfitted.fit(*data), lambda kernel: regressor, choleskys=_STEP, repeats=8
    )
    value = regressor.log_marginal_likelihood_value_ / len(problem.y)
    return _value_error(value, Gaussian.of(regressor.model_))


def _marginals(trial, rng, counts, where):
    problem, count = trial.problem, int(rng.integers(*counts, endpoint=True))
    test = problem.test_points(rng, count, where) if where else _anywhere(problem, rng, count)
    more = partial(moments, test=_anywhere(problem, rng, 1000)) if count < _MANY else None
    return _moment_errors(*trial.ask(partial(moments, test=test), more), trial.dense.predict(test))


route("prediction", name="one_point")(partial(_marginals, counts=(1, 1), where=None))
for _where in ("inside", "at", "outside"):
    for _name, _counts in {"few": (2, 16), "many": (_MANY, 400)}.items():
        _check = partial(_marginals, counts=_counts, where=_where)
        route("prediction", share=0.8, name=f"{_name}_{_where}")(_check)


@route("prediction")
def covariance(trial, rng):
    test = _anywhere(trial.problem, rng, int(rng.integers(2, 40)))
    found = trial.ask(lambda model: model(test).covariance_matrix)
    return _covariance_error(found, trial.dense.predict(test, joint=True))


@route("prediction", share=0.3)
def covariance_product(trial, rng):
    """The covariance of each point with a weighted average of them all."""
    test = _anywhere(trial.problem, rng, int(rng.choice([12, 100, _MANY, _VERY_MANY])))
    weights = torch.tensor(rng.dirichlet([1] * len(test)))
    found = trial.ask(lambda model: model(test).lazy_covariance_matrix @ weights)
    exact = trial.dense.predict(test, joint=True)
    product = exact.covariance @ weights
    bound = 0.02 * exact.deviation * (weights @ product).clamp_min(0).sqrt()
    return {"product": _worst(found - product, bound + exact.blur * (weights @ exact.blur))}


@route("prediction", share=0.5)
def aggregate(trial, rng):
    """Weighted means over strips, or over groups that are mixed with each other."""
    problem, size = trial.problem, int(rng.choice([30, _MANY, _VERY_MANY], p=[0.2, 0.2, 0.6]))
    where = rng.choice(["inside", "at", None])
    test = problem.test_points(rng, size, where) if where else _anywhere(problem, rng, size)
    ranks = test[:, 0].argsort().argsort() if rng.random() < 0.7 else torch.arange(size)
    groups, weights = ranks * int(rng.choice([1, 3, 12])) // size, torch.tensor(rng.random(size))
    found = trial.ask(partial(sampletgp_torch.aggregate, x=test, groups=groups, weights=weights))
    rows = weights * (groups == groups.unique()[:, None])
    rows, each = rows / rows.sum(1, keepdim=True), trial.dense.predict(test, joint=True)
    exact = each._make(rows @ part for part in each)
    exact = exact._replace(covariance=exact.covariance @ rows.T)
    return _mean_error(found.mean, exact) | _covariance_error(found.covariance_matrix, exact)


@route("prediction")
def point_gradients(trial, rng):
    """Away from the training points, at which a rough kernel has no derivative."""
    problem, count = trial.problem, int(rng.choice([4, 16, _MANY], p=[0.45, 0.45, 0.1]))
    test = problem.test_points(rng, count, rng.choice(["inside", "outside"], p=[0.7, 0.3]))

    @torch.enable_grad()
    def slopes(predict):
        points = test.clone().requires_grad_()
        posterior = predict(points)
        sums = posterior.mean.sum(), posterior.variance.sum()
        found = [torch.autograd.grad(total, points, retain_graph=True)[0] for total in sums]
        return [part[:, : problem.dimension] for part in found], posterior

    found, _ = trial.ask(slopes)
    expected, exact = slopes(trial.dense.predict)
    # Rounding errors vary over about a thousandth of the extent. Far from the data a gradient
    # vanishes, and an error that moves no value by a millionth over that extent is none.
    floors = {
        "mean's gradient": 1e3 * exact.mean_rounding + 1e-6 * exact.deviation,
        "variance's gradient": 1e3 * exact.blur**2 + 1e-6 * exact.variance,
    }
    return {
        name: _worst((ours - theirs).norm(), 0.05 * theirs.norm() + floor.norm())
        for (name, floor), ours, theirs in zip(floors.items(), found, expected, strict=True)
    }


@route("prediction", needs_gaussian=True)
def fantasy(trial, rng):
    """Predictions at the added points and elsewhere."""
    problem = trial.problem
    new = _anywhere(problem, rng, int(rng.choice([1, 8, 40])))
    test = torch.cat([new, _anywhere(problem, rng, int(rng.choice([5, 60], p=[0.3, 0.7])))])
    before, count = trial.dense.predict(torch.cat([new, test]), joint=True), len(new)
    noise = trial.dense.noise[:count]
    block = before.covariance[:count, :count] + noise.diag()
    y = before.mean[:count] + torch.linalg.cholesky(block) @ torch.tensor(rng.normal(size=count))
    known = {"noise": noise} if problem.observed == "per-point" else {}
    found = trial.ask(lambda model: moments(model.get_fantasy_model(new, y, **known), test))
    return _moment_errors(*found, before.given(y, noise))


@route("prediction", share=0.3)
def samples(trial, rng):
    """The moments of many draws, with six of their standard errors to spare."""
    test, count = _anywhere(trial.problem, rng, int(rng.integers(2, 24))), 20_000
    generator = torch.Generator().manual_seed(int(rng.integers(2**31)))
    draws = trial.ask(lambda model: model(test).sample(torch.Size([count]), generator=generator))
    exact, slack = trial.dense.predict(test, joint=True), 6 / count**0.5
    errors = _mean_error(draws.mean(0), exact, slack)
    return errors | _covariance_error(draws.T.cov(), exact, 2**0.5 * slack)


@route("prediction", share=0.4)
def served(trial, rng):
    """A new model with a saved posterior. It may factor only where it has to solve."""
    test = _anywhere(trial.problem, rng, int(rng.choice([3, _MANY])))

    def serve(saved):
        model = pickle.loads(pickle.dumps(saved))  # which leaves out all that was computed
        with tempfile.TemporaryDirectory() as folder:
            sampletgp_torch.save_posterior(saved, f"{folder}/posterior")
            sampletgp_torch.load_posterior(model, f"{folder}/posterior")
        assert model.diagnostics is None
        return moments(model, test)

    return _moment_errors(*trial.run(serve, repeats=2), trial.dense.predict(test))


@route("prediction", share=0.15)
def sample_paths(trial, rng):
    """Few draws at many points. Paths have a tenth more to spare, as they share their waves."""
    test, count = _anywhere(trial.problem, rng, _VERY_MANY), 200
    generator = torch.Generator().manual_seed(int(rng.integers(2**31)))

    def draw(model):
        return model.eval()(test).sample(torch.Size([count]), generator=generator)

    draws = trial.run(draw, choleskys=2)  # dense would need these points' covariance
    exact, slack = trial.dense.predict(test[:20], joint=True), 5 / count**0.5
    errors = _mean_error(draws[:, :20].mean(0), exact, slack)
    return errors | _covariance_error(draws[:, :20].T.cov(), exact, 2**0.5 * slack + 0.1)


def _single_task_gp(problem, kernel):
    modules = problem.modules(kernel)
    return SampletSingleTaskGP(problem.x, problem.y[:, None], outcome_transform=None, **modules)


@route("prediction", share=0.25, needs_gaussian=True)
def botorch(trial, rng):
    """Batches of four candidates, as an acquisition function asks for them."""
    problem = trial.problem
    batches = _anywhere(problem, rng, 4 * 8).unflatten(0, (8, 4))
    make = partial(_single_task_gp, problem)

    def posterior(model):
        normal = model.posterior(batches).distribution
        return normal.mean, normal.covariance_matrix

    errors = []
    for test, mean, block in zip(batches, *trial.run(posterior, make), strict=True):
        exact = trial.dense.predict(test, joint=True)
        errors.append(_mean_error(mean, exact) | _covariance_error(block, exact))
    return {name: torch.tensor([each[name] for each in errors]).max().item() for name in errors[0]}


@route("prediction", share=0.25, needs_gaussian=True)
def acquisitions(trial, rng):
    """At two candidates, with two training points as the baseline and the second as qKG's choice.

    No value moves by more than the samples do: a mean by 0.1 deviations, and a covariance's root
    by the square root of 2%. An improvement on the baseline has two such ends.
    """
    problem = trial.problem
    baseline, new = problem.test_points(rng, 2, "at"), problem.test_points(rng, 2, "inside")
    exact = trial.dense.predict(torch.cat([new, baseline]), joint=True)
    best, sampler = exact.mean[0], partial(SobolQMCNormalSampler, seed=0)
    many, one = torch.Size([1024]), torch.Size([1])

    @torch.enable_grad()
    def evaluate(model):
        x = new[None].clone().requires_grad_()
        noisy = acquisition.qLogNoisyExpectedImprovement(
            model, baseline, sampler(many), prune_baseline=False
        )
        found = {
            "LogEI": acquisition.LogExpectedImprovement(model, best)(x[:, :1]).exp(),
            "qLogEI": acquisition.qLogExpectedImprovement(model, best, sampler(many))(x).exp(),
            "qLogNEI": noisy(x).exp(),
        }
        if problem.observed != "per-point":
            found["qKG"] = acquisition.qKnowledgeGradient(model, 1, sampler(one))(x)
        if has_wave_prior(model):
            found["path"] = draw_matheron_paths(model, one)(x[0, :1])
        (slopes,) = torch.autograd.grad(sum(value.sum() for value in found.values()), x)
        return found, slopes

    found, slopes = trial.run(evaluate, partial(_single_task_gp, problem), choleskys=1)
    values, vectors = torch.linalg.eigh(exact.covariance)
    white = torch.tensor(rng.normal(size=(100_000, 4)))
    draws = exact.mean + white @ (vectors * values.clamp_min(0).sqrt()).T
    surprise = draw_sobol_normal_samples(1, 1, dtype=torch.float64, seed=0).sum()
    spread = (exact.variance[0] + trial.dense.noise[0]).sqrt()
    expected = {
        "LogEI": (draws[:, 0] - best).relu().mean(),
        "qLogEI": (draws[:, :2].amax(1) - best).relu().mean(),
        "qLogNEI": (draws[:, :2].amax(1) - draws[:, 2:].amax(1)).relu().mean(),
        "qKG": exact.mean[1] + exact.covariance[0, 1] * surprise / spread,
        "path": exact.mean[0],
    }
    # BoTorch's smoothed maximum exceeds the true one by a percent, and its jitter reaches 1e-6.
    bound = (0.25 * exact.deviation + exact.mean_rounding + exact.blur).max() + 1e-3
    bounds = {name: bound + 0.02 * expected[name] for name in ("LogEI", "qLogEI", "qLogNEI")}
    bounds["qLogNEI"] += bound
    bounds |= {"qKG": bound, "path": bound + 6 * exact.deviation[0]}
    errors = {name: _worst(value - expected[name], bounds[name]) for name, value in found.items()}
    return errors | {"gradient": 0.0 if slopes.isfinite().all() else torch.inf}


@route("prediction", share=0.1, needs_gaussian=True)
def regressor(trial, rng):
    """With the problem's kernel and noise held fixed, so that it fits only the mean."""
    problem, test = trial.problem, _anywhere(trial.problem, rng, int(rng.choice([10, _MANY])))

    def make(kernel):
        modules = problem.modules(kernel)
        return SampletRegressor(
            modules["covar_module"].requires_grad_(False),
            alpha=trial.dense.noise.numpy().copy(),
            learn_noise=False,
            compression=modules["compression"],
        )

    def predict(estimator):
        estimator.fit(problem.x.numpy(), problem.y.numpy())
        return estimator.model_, estimator.predict(test.numpy(), True, include_noise=False)

    model, (mean, deviation) = trial.run(predict, make, choleskys=_STEP, repeats=3)
    exact = Gaussian.of(model).predict(test)
    return _moment_errors(torch.tensor(mean), torch.tensor(deviation) ** 2, exact)
