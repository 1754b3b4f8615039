"""`fit`: from starting values, through growing subsamples, to the full data."""

import contextlib
import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral

import torch
from gpytorch.models import ExactGP
from linear_operator.utils.warnings import NumericalWarning
from tqdm.auto import tqdm

from ..kernel import samplet_kernels
from ..model import STOCK_NOISE_BOUND
from .coordinates import Coordinates, has_stock_noise_bound
from .objective import Objective
from .optimizers import bfgs, curvature, lbfgs
from .search import FAILURES, OutOfTime, Search
from .start import Setting, residual_variance, set_starting_values

_FIRST_SUBSAMPLE = 1000
_SUBSAMPLE_FROM = 1500  # points
_GROWTH, _LEAST_SUBSAMPLE = 8, 4000  # of the subsamples after the first
_SUBSAMPLE_ITERATIONS = 100
_MOST_FOR_CURVATURE = 64  # parameters
_BAR = "{desc}{n} evaluations [{elapsed}{postfix}]"
_LENGTHSCALE_FACTORS = (1.0, 1 / 4, 1 / 16, 1 / 64, 1 / 512)


@dataclass(frozen=True)
class FitReport:
    """What `fit` did.

    Attributes:
        converged: Whether it stopped because little was left to gain.
        message: Why it stopped.
        loss: Minus the marginal log likelihood per point, priors included, at the parameters
            that the model now has. `None` if time ran out before the full data were reached.
        iterations: Of the optimiser on the full data.
        evaluations: Of the loss on the full data.
        seconds: In all.
    """

    converged: bool
    message: str
    loss: float | None
    iterations: int
    evaluations: int
    seconds: float


def fit(
    model: ExactGP,
    *,
    max_iterations: int = 100,
    max_seconds: float | None = None,
    tolerance: float = 2e-5,
    warm_start: bool = False,
    progress: bool = True,
) -> FitReport:
    """Maximise the marginal likelihood, and leave the model in eval mode.

    Parameters still at GPyTorch's defaults start from the data. L-BFGS runs on a subsample, and
    the curvature found there steers a few BFGS steps on the full data, with the exact gradient.
    Parameters that do not require gradients stay fixed. After Ctrl-C or an error, which are
    passed on, the model has the best parameters so far.

    Args:
        model: Any `ExactGP` whose covariance comes from a `SampletKernel`.
        max_iterations: On the full data.
        max_seconds: Start no evaluation that is expected to end later than this.
        tolerance: Stop when a step is expected to gain less, in nats per point.
        warm_start: The parameters are already close, as after adding a few points: go straight
            to the full data.
        progress: Show a progress bar on standard error.
    """
    _check_arguments(model, max_iterations, max_seconds, tolerance)
    started = time.perf_counter()
    deadline = math.inf if max_seconds is None else started + max_seconds
    with _training(model), tqdm(disable=not progress, bar_format=_BAR) as bar:
        lengthscales = [] if warm_start else set_starting_values(model)
        variance = float(residual_variance(model).mean())
        coordinates, full = Coordinates(model, variance), Objective(model)
        search = Search(coordinates, deadline, bar)
        stages = _Stages(model, coordinates, search, tolerance)
        try:
            iterations = stages.run(full, lengthscales, max_iterations, warm_start)
        except OutOfTime:
            iterations = None
        finally:
            search.restore()
    _warn_if_noise_is_bounded(model, variance)
    message = _reason_for_stopping(search, iterations, max_iterations)
    evaluations = search.evaluations if search.objective is full else 0
    return FitReport(
        converged=message == "converged",
        message=message,
        loss=search.loss if evaluations else None,
        iterations=max(evaluations - 1, 0) if iterations is None else iterations,
        evaluations=evaluations,
        seconds=time.perf_counter() - started,
    )


@contextlib.contextmanager
def _training(model: ExactGP) -> Iterator[None]:
    model.train()
    try:
        with torch.enable_grad():
            yield
    finally:
        model.eval()


def _reason_for_stopping(search: Search, iterations: int | None, max_iterations: int) -> str:
    if iterations is None:
        return "reached max_seconds"
    if iterations >= max_iterations:
        return "reached max_iterations"
    if not search.is_blocked:
        return "converged"
    message = f"stopped short of parameters that fail with {search.failure}"
    warnings.warn(f"fit {message}", NumericalWarning, stacklevel=3)
    return message


@dataclass(frozen=True)
class _Stages:
    model: ExactGP
    coordinates: Coordinates
    search: Search
    tolerance: float

    def run(
        self, full: Objective, lengthscales: list[Setting], iterations: int, warm_start: bool
    ) -> int:
        """All stages; returns the iterations on the full data."""
        first = full if full.size < _SUBSAMPLE_FROM else Objective(self.model, _FIRST_SUBSAMPLE)
        self.search.begin(first)
        self._choose_lengthscales(lengthscales)
        if first is full:
            return self._lbfgs(iterations)
        if not warm_start:
            self._lbfgs(_SUBSAMPLE_ITERATIONS)
        if self.coordinates.size > _MOST_FOR_CURVATURE:
            self.search.begin(full)
            return self._lbfgs(iterations)

        self.search.restore()
        self.coordinates.adapt_noise(first.precision())
        box = self.coordinates.bounds()
        hessian = curvature(self.search, self.coordinates.read(), box, least=0.1 / full.size)
        for size in [] if warm_start else _subsample_sizes(full.size):
            self.search.begin(Objective(self.model, size))
            start, tolerance = self.coordinates.read(), max(self.tolerance, 1 / size)
            bfgs(self.search, start, box, tolerance, _SUBSAMPLE_ITERATIONS, hessian)
        self.search.begin(full)
        return bfgs(self.search, self.coordinates.read(), box, self.tolerance, iterations, hessian)

    def _choose_lengthscales(self, lengthscales: list[Setting]) -> None:
        """Start from the best of a few: from a poor one, the data can pass for noise."""
        for factor in _LENGTHSCALE_FACTORS if lengthscales else ():
            for setting in lengthscales:
                setting.apply(factor)
            with contextlib.suppress(*FAILURES):
                self.search.evaluate(with_gradient=False)
        self.search.restore()

    def _lbfgs(self, iterations: int) -> int:
        start, box = self.coordinates.read(), self.coordinates.bounds()
        return lbfgs(self.search, start, box, self.tolerance, iterations)


def _subsample_sizes(total: int) -> list[int]:
    size = total // _GROWTH
    return [*_subsample_sizes(size), size] if size >= _LEAST_SUBSAMPLE else []


def _check_arguments(
    model: ExactGP, max_iterations: int, max_seconds: float | None, tolerance: float
) -> None:
    if not isinstance(model, ExactGP) or not samplet_kernels(model):
        raise TypeError(
            "fit needs a SampletGP, or an ExactGP whose kernel is wrapped in a SampletKernel, "
            f"but got a {type(model).__name__} without one."
        )
    if model.train_inputs is None or model.train_targets is None:
        raise ValueError("The model has no training data: call model.set_train_data first.")
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise ValueError("The model has no parameter that requires a gradient, so none to fit.")
    if not isinstance(max_iterations, Integral) or max_iterations < 1:
        raise ValueError(f"max_iterations must be 1 or more, not {max_iterations!r}.")
    for name, value in (("max_seconds", max_seconds), ("tolerance", tolerance)):
        if value is not None and not value > 0:
            raise ValueError(f"{name} must be positive, not {value!r}.")


def _warn_if_noise_is_bounded(model: ExactGP, variance: float) -> None:
    """A bound that is large against the targets is rarely meant, and spoils the fit."""
    for module in filter(has_stock_noise_bound, model.modules()):
        is_at_bound = module.noise.min() < 1.01 * STOCK_NOISE_BOUND
        if module.raw_noise.requires_grad and is_at_bound and variance < 100 * STOCK_NOISE_BOUND:
            warnings.warn(
                f"The noise stopped at its lower bound, {STOCK_NOISE_BOUND}, which is large for "
                f"targets of variance {variance:.3g}. Standardise the targets, or pass a lower "
                "noise_constraint to the likelihood.",
                NumericalWarning,
                stacklevel=3,
            )
