"""`fit`: its arguments, its starting values, and its verdict."""

import contextlib
import math
import os
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral
from pathlib import Path

import torch
from gpytorch.models import GP
from linear_operator.utils.warnings import NumericalWarning
from tqdm.auto import tqdm

from .._gp.inference import replace_inference_tensors
from .._gp.sharing import ranks_of
from .._native.deadline import OutOfTime
from .._system import TRAINING, refuse_many_inputs
from .coordinates import Coordinates
from .floor import is_noise_at_floor, warn_of_stock_bound, without_default_bounds
from .journal import Journal
from .mean import PriorMean, has_network
from .objective import check_model, objective_of
from .optimizers import Outcome
from .report import FitReport, attach_estimates
from .search import Search
from .stages import Stages
from .start import Candidates, hold_redundant_noises, set_starting_values
from .structure import ModelStructure


class _Default(float):
    """A default argument that can be told from the same number given by the caller."""


# In nats per point: a fifth of the accuracy that is promised for the likelihood itself.
_TOLERANCE = _Default(2e-5)
# By default a fit also goes on until the expected further gain is this many nats in total. It then
# ends within half a nat of the maximum even if the Hessian is wrong by a factor of 50.
_NATS_LEFT = 0.01
# Points in the first subsample, on which dense Cholesky is still quick.
_FIRST_SUBSAMPLE = 1000
# With fewer points than this, a subsample would save too little.
_SUBSAMPLE_FROM = 1500
# Each later subsample is this many times smaller than the next, so that all of them together cost a
# seventh of the full data per evaluation.
_GROWTH = 8
# A later subsample with fewer points would add little to the first.
_LEAST_SUBSAMPLE = 4000
_BAR = "{desc}{n} evaluations [{elapsed}{postfix}]"


def fit(
    model: GP,
    *,
    max_iterations: int = 100,
    max_seconds: float | None = None,
    tolerance: float = _TOLERANCE,
    warm_start: bool = False,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
) -> FitReport:
    """Maximise the marginal likelihood, and leave the model in eval mode.

    The mean starts from least squares, and other parameters still at GPyTorch's defaults from the
    data. L-BFGS runs on a subsample, and the curvature found there steers a few BFGS steps on the
    full data, with the exact gradient. Parameters that do not require gradients stay fixed. After
    Ctrl-C or an error, which are passed on, the model has the best parameters so far.

    Args:
        model: Any `ExactGP` whose covariance comes from a `SampletKernel`.
        max_iterations: On the full data.
        max_seconds: Stop by then with the best parameters so far, if need be within an evaluation.
        tolerance: Stop when a step is expected to gain less, in nats per point. If none is
            given, it must also be expected to gain less than 0.01 nats in all.
        warm_start: The parameters are already close, as after adding a few points: go straight
            to the full data.
        progress: Show a progress bar on standard error.
        checkpoint: A file that gets every evaluation. If it exists, the fit that it records goes
            on where it stopped, whatever the model's parameters are now.
    """
    _check_arguments(model, max_iterations, max_seconds, tolerance)
    started = time.perf_counter()
    deadline = math.inf if max_seconds is None else started + max_seconds
    path = _checked_path(checkpoint)
    given = None if isinstance(tolerance, _Default) else float(tolerance)
    is_quiet = not progress or ranks_of(model).rank > 0
    with contextlib.ExitStack() as stack:
        stack.enter_context(_training(model))
        bar = stack.enter_context(tqdm(disable=is_quiet, bar_format=_BAR))
        full = objective_of(model)
        journal = Journal(model, path, {"tolerance": given, "warm_start": bool(warm_start)})
        is_former = journal.is_former()
        stack.enter_context(without_default_bounds(model, is_former))
        stack.enter_context(journal.opened())
        journal.ranks.require_same({"fit's max_iterations": int(max_iterations)})
        if isinstance(tolerance, _Default):
            tolerance = min(tolerance, _NATS_LEFT / full.count)
        is_recent = journal.knows_networks()
        structure = ModelStructure.of(model, is_former=not is_recent)
        if has_network(model, full) and is_recent:
            structure = replace(structure, has_network=True)
        structure.warn_of_many_variances()
        mean = PriorMean(model, full, structure.outputs, is_former)
        if not warm_start:
            mean.start()
        with torch.no_grad():
            problem = mean.problem()
        if problem.covariance.size(-1) >= _SUBSAMPLE_FROM:  # else the first evaluation refuses
            refuse_many_inputs(problem.covariance.system(0, TRAINING).lazy.request)
        start = (
            Candidates()
            if warm_start
            else set_starting_values(model, problem, structure, is_former)
        )
        hold_redundant_noises(model)
        variance = structure.outputs.residual_variance(problem)
        coordinates = Coordinates(model, full, mean, structure, variance, is_former)
        watched = journal.watching(full)
        search = Search(coordinates, watched, journal, deadline, bar)
        stages = Stages(watched, structure, coordinates, search, tolerance)
        sizes = _subsample_sizes(full.size, warm_start)
        outcome = None
        with contextlib.suppress(OutOfTime), search.running():
            outcome = stages.run(sizes, start, max_iterations, warm_start)
        message = _reason_for_stopping(stages, outcome, max_iterations)
        evaluations = search.evaluations if search.objective is watched else 0
        report = FitReport(
            converged=message == "converged",
            message=message,
            loss=search.best.loss if evaluations and search.best else None,
            iterations=max(evaluations - 1, 0) if outcome is None else outcome.iterations,
            evaluations=evaluations,
            seconds=journal.ranks.decide(time.perf_counter() - started),
            noise_at_floor=is_noise_at_floor(model, coordinates.axes),
        )
        attach_estimates(report, model, full, coordinates)
    warn_of_stock_bound(model, variance)
    return report


@contextlib.contextmanager
def _training(model: GP) -> Iterator[None]:
    model.train()
    try:
        with torch.inference_mode(False), torch.enable_grad():
            replace_inference_tensors(model)
            yield
    finally:
        model.eval()


def _reason_for_stopping(stages: Stages, outcome: Outcome | None, max_iterations: int) -> str:
    if outcome is None:
        return "reached max_seconds"
    if outcome.left < stages.tolerance:
        return "converged"
    if outcome.iterations >= max_iterations:
        return "reached max_iterations"
    if stages.search.failure:
        message = f"stopped short of parameters that fail with {stages.search.failure}"
    else:
        message = (
            f"stalled where the gradient still promises {outcome.left * stages.full.count:.2g} "
            "nats. If that matters, use float64 and a lower Compression(tolerance=...)"
        )
    warnings.warn(f"fit {message}", NumericalWarning, stacklevel=3)
    return message


def _subsample_sizes(total: int, warm_start: bool) -> list[int]:
    if total < _SUBSAMPLE_FROM:
        return []
    later: list[int] = []
    while not warm_start and (total := total // _GROWTH) >= _LEAST_SUBSAMPLE:
        later.insert(0, total)
    return [_FIRST_SUBSAMPLE, *later]


def _check_arguments(
    model: GP, max_iterations: int, max_seconds: float | None, tolerance: float
) -> None:
    check_model(model)
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise ValueError("The model has no parameter that requires a gradient, so none to fit.")
    if not isinstance(max_iterations, Integral) or max_iterations < 1:
        raise ValueError(f"max_iterations must be 1 or more, not {max_iterations!r}.")
    for name, value in (("max_seconds", max_seconds), ("tolerance", tolerance)):
        if value is not None and not value > 0:
            raise ValueError(f"{name} must be positive, not {value!r}.")


def _checked_path(checkpoint: str | os.PathLike[str] | None) -> Path | None:
    if checkpoint is None:
        return None
    if not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file, not {checkpoint!r}.")
    return Path(checkpoint).absolute()
