"""`fit`: from starting values, through growing subsamples, to the full data."""

import contextlib
import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral

import torch
from gpytorch.models import GP
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor
from tqdm.auto import tqdm

from ..._native.types import Floats
from ..model import STOCK_NOISE_BOUND
from .coordinates import Coordinates
from .mean import PriorMean
from .objective import FitObjective, check_model, objective_of
from .optimizers import Outcome, Trial, bfgs, curvature, gain_left, lbfgs, recheck
from .parameters import Parameter, has_stock_noise_bound
from .report import FitReport  # pickles of format 1 look for it in this module
from .search import OutOfTime, Search
from .start import Guess, set_starting_values


class _Default(float):
    """A default argument that can be told from the same number given by the caller."""


_TOLERANCE = _Default(2e-5)
# The default stops at this gain in all, so that half a nat holds if the curvature is 50 times off.
_NATS_LEFT = 0.01
_MUCH = 50  # tolerances gained, after which a measured curvature is out of date
_LEAST_CURVATURE = 0.01  # in nats: a standard error of ten steps, which is flat
_FIRST_SUBSAMPLE = 1000
_SUBSAMPLE_FROM = 1500  # points
_GROWTH = 8  # of the subsamples after the first
_LEAST_SUBSAMPLE = 4000
_SUBSAMPLE_ITERATIONS = 100
_MOST_FOR_CURVATURE = 64  # parameters
_BAR = "{desc}{n} evaluations [{elapsed}{postfix}]"
_LENGTHSCALE_FACTORS = (1.0, 1 / 4, 1 / 16, 1 / 64, 1 / 512)


def fit(
    model: GP,
    *,
    max_iterations: int = 100,
    max_seconds: float | None = None,
    tolerance: float = _TOLERANCE,
    warm_start: bool = False,
    progress: bool = True,
) -> FitReport:
    """Maximise the marginal likelihood, and leave the model in eval mode.

    The mean starts from least squares, and other parameters still at GPyTorch's defaults from the
    data. L-BFGS runs on a subsample, and the curvature found there steers a few BFGS steps on the
    full data, with the exact gradient. Parameters that do not require gradients stay fixed. After
    Ctrl-C or an error, which are passed on, the model has the best parameters so far.

    Args:
        model: Any `ExactGP` whose covariance comes from a `SampletKernel`.
        max_iterations: On the full data.
        max_seconds: Start no evaluation that is expected to end later than this.
        tolerance: Stop when a step is expected to gain less, in nats per point. If none is
            given, it must also be expected to gain less than 0.01 nats in all.
        warm_start: The parameters are already close, as after adding a few points: go straight
            to the full data.
        progress: Show a progress bar on standard error.
    """
    _check_arguments(model, max_iterations, max_seconds, tolerance)
    started = time.perf_counter()
    deadline = math.inf if max_seconds is None else started + max_seconds
    with _training(model), tqdm(disable=not progress, bar_format=_BAR) as bar:
        full = objective_of(model)
        if isinstance(tolerance, _Default):
            tolerance = min(tolerance, _NATS_LEFT / full.count)
        mean = PriorMean(model, full)
        if not warm_start:
            mean.start()
        with torch.no_grad():
            problem = full.problem()
        lengthscales = [] if warm_start else set_starting_values(model, problem)
        variance = problem.residual_variance()
        coordinates = Coordinates(model, mean, variance)
        search = Search(coordinates, full, deadline, bar)
        stages = _Stages(full, coordinates, search, tolerance)
        try:
            outcome = stages.run(lengthscales, max_iterations, warm_start)
        except OutOfTime:
            outcome = None
        finally:
            search.restore()
    _warn_if_noise_is_bounded(model, variance)
    message = _reason_for_stopping(stages, outcome, max_iterations)
    evaluations = search.evaluations if search.objective is full else 0
    return FitReport(
        converged=message == "converged",
        message=message,
        loss=search.best.loss if evaluations and search.best else None,
        iterations=max(evaluations - 1, 0) if outcome is None else outcome.iterations,
        evaluations=evaluations,
        seconds=time.perf_counter() - started,
    )


@contextlib.contextmanager
def _training(model: GP) -> Iterator[None]:
    model.train()
    try:
        with torch.enable_grad():
            yield
    finally:
        model.eval()


@dataclass(frozen=True)
class _Stages:
    full: FitObjective
    coordinates: Coordinates
    search: Search
    tolerance: float

    @property
    def _best(self) -> Trial:
        assert self.search.best is not None
        return self.search.best

    @property
    def _least(self) -> float:
        return _LEAST_CURVATURE / self.full.count

    def run(self, lengthscales: list[Guess], iterations: int, warm_start: bool) -> Outcome:
        """All stages; the outcome is that on the full data."""
        is_small = self.full.size < _SUBSAMPLE_FROM
        self.search.begin(self.full if is_small else self.full.subsample(_FIRST_SUBSAMPLE))
        self._choose_lengthscales(lengthscales)
        if not (is_small or warm_start):
            self._lbfgs(max(self.tolerance, _TOLERANCE), _SUBSAMPLE_ITERATIONS)
        if self.coordinates.axes.size > _MOST_FOR_CURVATURE:
            return self._without_curvature(iterations)
        if is_small:
            taken = self._lbfgs(max(self.tolerance, _TOLERANCE), iterations)
            return self._finish(Outcome(taken, math.inf), iterations)

        hessian = self._measure()[1]
        for size in [] if warm_start else _subsample_sizes(self.full.size):
            self.search.begin(self.full.subsample(size))
            tolerance = max(self.tolerance, 1 / size)
            self._bfgs(self.search.restart(), hessian, tolerance, _SUBSAMPLE_ITERATIONS)
        self.search.begin(self.full)
        outcome = self._bfgs(self.search.restart(), hessian, self.tolerance, iterations)
        if outcome.left < self.tolerance:
            outcome = self._confirm(outcome, hessian, iterations)
        is_settled = outcome.left < self.tolerance or self.search.failure
        return outcome if is_settled else self._finish(outcome, iterations)

    def _choose_lengthscales(self, lengthscales: list[Guess]) -> None:
        """Start from the best of a few: from a poor one, the data can pass for noise."""
        lowest = math.inf
        for factor in _LENGTHSCALE_FACTORS if lengthscales else ():
            for parameter, value in lengthscales:
                parameter.assign(factor * value)
            if (loss := self.search.loss()) < lowest:
                lowest = loss
                self.search.keep()

    def _confirm(self, so_far: Outcome, hessian: Floats, iterations: int) -> Outcome:
        """Measure the doubtful part of the curvature, and go on while that reveals much."""
        box = self.coordinates.axes.bounds()
        while True:
            start = self._best
            hessian = recheck(self.search.probe, start, box, self.tolerance, hessian, self._least)
            last = self._bfgs(start, hessian, self.tolerance, iterations - so_far.iterations)
            so_far = Outcome(so_far.iterations + last.iterations, last.left)
            if last.left >= self.tolerance or self._best.gain_over(start) < _MUCH * self.tolerance:
                return so_far

    def _finish(self, so_far: Outcome, iterations: int) -> Outcome:
        """Check the gradient against the full data's own curvature, and go on if it must."""
        if so_far.iterations >= iterations:
            return so_far
        last = self._bfgs(*self._measure(), self.tolerance, iterations - so_far.iterations)
        return Outcome(so_far.iterations + last.iterations, last.left)

    def _without_curvature(self, iterations: int) -> Outcome:
        if self.search.objective is not self.full:
            self.search.begin(self.full)
        taken = self._lbfgs(self.tolerance, iterations)
        if taken >= iterations:
            return Outcome(taken, math.inf)
        box = self.coordinates.axes.bounds()
        return Outcome(taken, gain_left(self.search.probe, self._best, box))

    def _measure(self) -> tuple[Trial, Floats]:
        """The best trial in coordinates that suit it, and the curvature there."""
        self.search.restore()
        self.coordinates.adapt(self.search.objective)
        start = self.search.restart()
        box = self.coordinates.axes.bounds()
        return start, curvature(self.search.probe, start, box, self._least)

    def _lbfgs(self, tolerance: float, iterations: int) -> int:
        self.search.restore()
        axes = self.coordinates.axes
        return lbfgs(self.search, axes.read(), axes.bounds(), tolerance, iterations)

    def _bfgs(self, start: Trial, hessian: Floats, tolerance: float, iterations: int) -> Outcome:
        box = self.coordinates.axes.bounds()
        return bfgs(self.search, start, box, tolerance, iterations, hessian)


def _reason_for_stopping(stages: _Stages, outcome: Outcome | None, max_iterations: int) -> str:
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


def _subsample_sizes(total: int) -> list[int]:
    size = total // _GROWTH
    return [*_subsample_sizes(size), size] if size >= _LEAST_SUBSAMPLE else []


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


def _warn_if_noise_is_bounded(model: GP, variance: Tensor) -> None:
    """A bound that is large against the targets is rarely meant, and spoils the fit."""
    for module in filter(has_stock_noise_bound, model.modules()):
        noise = Parameter(module, "raw_noise")
        bounded = noise.conform(variance.unsqueeze(-1))[noise.value() < 1.01 * STOCK_NOISE_BOUND]
        if noise.raw.requires_grad and (bounded < 100 * STOCK_NOISE_BOUND).any():
            warnings.warn(
                f"The noise stopped at its lower bound, {STOCK_NOISE_BOUND}, which is large for "
                f"targets of variance {bounded.min():.3g}. Standardise the targets, or pass a "
                "lower noise_constraint to the likelihood.",
                NumericalWarning,
                stacklevel=3,
            )
