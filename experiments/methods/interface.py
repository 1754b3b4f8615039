"""What the runner needs from a regression method."""

import importlib
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Generic, TypeVar

from ..config.model import Model, Term, Training
from ..data.dataset import Floats
from ..errors import InputError, Unavailable

Options = TypeVar("Options")

MOST_STEPS = 200  # towards convergence, unless the config gives `steps`


@dataclass(frozen=True)
class Hyperparameters:
    """One entry per term of the covariance; the mean is `intercept + x @ slopes`."""

    lengthscales: list[list[float]]
    outputscales: list[float]
    noise: float
    intercept: float
    slopes: list[float]


class Regressor(ABC, Generic[Options]):
    """Construction imports and checks, and is not timed; `fit` and `predict` are.

    Attributes:
        box: `(2, d)` least and greatest inputs, test points included. Set it before `fit`, or a
            method with a grid covers only the training points.
        borrowed: Set it before `fit`, with the `fixed` protocol, to replace the model's values.
    """

    box: Floats | None = None
    borrowed: Hyperparameters | None = None

    def __init__(self, options: Options, model: Model, training: Training, seed: int) -> None:
        self.options = options
        self.spec = model
        self.training = training
        self.seed = seed

    def warm_up(self, x: Floats, y: Floats) -> None:
        """Pay once-per-process costs, such as loading compiled code, before the clock starts."""

    @abstractmethod
    def fit(self, x: Floats, y: Floats) -> int:
        """Train on `(N, d)` inputs and `(N,)` targets; returns the number of steps taken."""

    @abstractmethod
    def predict(self, x: Floats, variances: bool) -> tuple[Floats, Floats | None]:
        """`(M,)` means and, if asked for and offered, `(M,)` variances with the noise included."""

    @abstractmethod
    def hyperparameters(self) -> Hyperparameters: ...

    def converged(self, steps: int, seconds: float) -> bool:
        """Whether a `fit` to convergence that took so long ended by itself, and not at a limit."""
        is_late = seconds >= (self.training.seconds or math.inf)
        return steps < (self.training.steps or MOST_STEPS) and not is_late

    def details(self) -> dict[str, Any]:
        """More values for the results file."""
        return {}

    def log_likelihood(self) -> float:
        """Log marginal likelihood per training point, for choosing between models."""
        raise NotImplementedError(f"{type(self).__name__} gives no marginal likelihood.")


def require(module: str, package: str) -> ModuleType:
    """Import an optional peer."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise Unavailable(f"needs `pip install {package}`") from error


def single_term(model: Model, method: str, kernels: tuple[str, ...], ard: bool = False) -> Term:
    """The model's only term, for methods that have no sums and few kernels."""
    term = model.terms[0]
    if len(model.terms) > 1 or term.kernel not in kernels or (term.ard and not ard):
        isotropic = "" if ard else ", without ard"
        raise InputError(f"{method} needs one term of {', '.join(kernels)}{isotropic}")
    return term
