"""Batched Thompson sampling (the thesis's Algorithm 11), as ask and tell or as a whole run."""

import contextlib
import copy
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from botorch.models.transforms import Normalize
from botorch.models.utils.gpytorch_modules import (
    get_gaussian_likelihood_with_lognormal_prior,
    get_matern_kernel_with_gamma_prior,
)
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean
from torch import Tensor
from tqdm.auto import tqdm

from .. import Compression, fit
from .._extension import as_floating, require_finite, wrapped
from ._checks import as_bounds, as_values, require_count, require_share
from ._choice import highest_mean, space_filling, thompson_points
from ._model import SampletSingleTaskGP

_CANDIDATES_PER_INPUT = 100


@dataclass(frozen=True)
class OptimizationResult:
    """What a run found. Tensors are float64 and on the CPU.

    Attributes:
        x: `(N, d)`, every evaluated point in order.
        y: `(N,)`, their values.
        seconds: What each round took, the calls of `f` included.
        optimizer: Holds the model, and can go on with a larger budget.
    """

    x: Tensor
    y: Tensor
    seconds: tuple[float, ...]
    optimizer: "ThompsonOptimizer" = field(repr=False)

    @property
    def best_x(self) -> Tensor:
        """`(d,)`, the point with the highest value."""
        return self.x[self.y.argmax()]

    @property
    def best_y(self) -> float:
        return float(self.y.max())


class ThompsonOptimizer:
    """Proposes batches of points at which to evaluate a function that is to be maximised.

    Each point maximises one posterior sample over random candidates of its own. The model keeps
    its hyperparameters and its cluster tree from round to round. It can be pickled.

    Args:
        bounds: `(2, d)`, lower and upper. Proposals have its dtype and device.
        batch_size: Points per round.
        gamma: A candidate needs this share of the largest posterior variance among its sample's
            candidates, which keeps the points spread out. 0 turns the filter off, and had the
            least regret in `experiments.speed.gamma`.
        num_candidates: Per sample; `100 * d` by default.
        kernel: On inputs scaled to the unit cube, for standardised values; it is copied. By
            default a scaled Matérn 5/2 with one lengthscale per input.
        refit_steps: Optimiser steps on the hyperparameters per refit; 0 never fits. The
            first fit, and one after the data have more than doubled, run to convergence.
        refit_growth: Refit once the data have grown by this share; 0 refits in every round.
        compression: Accuracy and resource options; `Compression()` by default.
        seed: Equal seeds and values give equal proposals. Global generators are left alone.
    """

    def __init__(
        self,
        bounds: Tensor,
        *,
        batch_size: int = 100,
        gamma: float = 0.0,
        num_candidates: int | None = None,
        kernel: Kernel | None = None,
        refit_steps: int = 2,
        refit_growth: float = 0.1,
        compression: Compression | None = None,
        seed: int = 0,
    ) -> None:
        self._bounds = as_bounds(bounds)
        self._box, dim = self._bounds.cpu().double(), self._bounds.size(1)
        if num_candidates is None:
            num_candidates = _CANDIDATES_PER_INPUT * dim
        require_count("batch_size", batch_size)
        require_count("num_candidates", num_candidates)
        require_count("refit_steps", refit_steps, least=0)
        require_count("seed", seed, least=0)
        require_share("gamma", gamma)
        require_share("refit_growth", refit_growth)
        self._batch_size, self._gamma, self._num_candidates = batch_size, gamma, num_candidates
        self._refit_steps, self._refit_growth, self._seed = refit_steps, refit_growth, seed
        kernel = get_matern_kernel_with_gamma_prior(dim) if kernel is None else kernel
        self._modules = {
            "covar_module": wrapped(copy.deepcopy(kernel), compression, None).to(self._box),
            "likelihood": get_gaussian_likelihood_with_lognormal_prior(),
            "mean_module": ConstantMean(),
        }
        self._modules["covar_module"](self._box, diag=True)  # fails now if it does not suit `d`
        self._data = self._box.new_empty(0, dim + 1)  # one tensor, so no interrupt can part x and y
        self._model: SampletSingleTaskGP | None = None
        self._fitted_size = self._draws = 0
        self._unevaluated: Tensor | None = None
        self._seconds: list[float] = []

    @property
    def x(self) -> Tensor:
        """`(N, d)`, the points told so far."""
        return self._data[:, :-1].clone()

    @property
    def y(self) -> Tensor:
        """`(N,)`, their values."""
        return self._data[:, -1].clone()

    @property
    def model(self) -> SampletSingleTaskGP:
        """The model of all the values told so far, refitted if that is due."""
        if not len(self._data):
            raise RuntimeError("There is no model yet: tell the optimiser some values first.")
        if self._model is None or len(self._model.train_targets) < len(self._data):
            if self._model is not None:  # its hooks form a cycle, which would keep the factor
                self._model.prediction_strategy = None  # type: ignore[assignment]
            # Fixed bounds keep the earlier rows as they were, so the kernel's tree is updated.
            scaling = Normalize(self._box.size(1), bounds=self._box)
            model = SampletSingleTaskGP(
                self.x, self.y[:, None], input_transform=scaling, **self._modules
            )
            self._refit(model)
            self._model = model.eval()
        return self._model

    def _refit(self, model: SampletSingleTaskGP) -> None:
        added = len(self._data) - self._fitted_size
        if not self._refit_steps or added < self._refit_growth * self._fitted_size:
            return
        if added > self._fitted_size:  # so much is new that the old values say little
            fit(model, progress=False)
        else:
            fit(model, max_iterations=self._refit_steps, warm_start=True, progress=False)
        self._fitted_size = len(self._data)

    def ask(self, count: int | None = None) -> Tensor:
        """`(count, d)` new points, `batch_size` by default; Sobol points before any values."""
        count = self._batch_size if count is None else count
        require_count("count", count)
        model = self.model if len(self._data) else None
        with self._seeded(self._draws + 1):
            if model is None:
                points = space_filling(self._box, count)
            else:
                points = thompson_points(model, self._box, count, self._num_candidates, self._gamma)
        self._draws += 1
        return points.to(self._bounds)

    def tell(self, x: Tensor, y: Tensor) -> None:
        """Add finite `(n,)` values at `(n, d)` points, which need not have come from `ask`."""
        points = as_floating("x", x).detach().cpu().double()
        if points.dim() != 2 or points.size(1) != self._box.size(1):
            raise ValueError(
                f"x must have shape (n, {self._box.size(1)}), not {tuple(points.shape)}."
            )
        values = as_values("y", y, len(points))
        require_finite("x", points, row_dim=0)
        require_finite("y", values, row_dim=0)
        self._data = torch.cat([self._data, torch.column_stack([points, values])])
        self._unevaluated = None

    def recommend(self) -> Tensor:
        """`(1, d)`, the maximiser of the posterior mean."""
        model = self.model
        with self._seeded(0):
            return highest_mean(model, self._box, self.x).to(self._bounds)

    def run(
        self, f: Callable[[Tensor], Any], budget: int, *, progress: bool = True
    ) -> OptimizationResult:
        """Ask and tell until there are `budget` values in all; the last is at `recommend()`.

        After an error or an interrupt, call it again: it has kept every finite value.

        Args:
            f: Maps `(n, d)` points to `(n,)` values.
            progress: Show a progress bar on standard error.
        """
        require_count("budget", budget, least=2)
        if not callable(f):
            raise TypeError(f"f must be a function of (n, d) points, not {type(f).__name__}.")
        done = min(len(self._data), budget)
        with tqdm(total=budget, initial=done, unit=" points", disable=not progress) as bar:
            while (left := budget - len(self._data)) > 0:
                started = time.perf_counter()
                count = max(1, min(self._batch_size, left - 1))
                if left == 1:
                    self._unevaluated = self.recommend()
                elif self._unevaluated is None or len(self._unevaluated) != count:
                    self._unevaluated = self.ask(count)
                self._evaluate(f, self._unevaluated)
                self._seconds.append(time.perf_counter() - started)
                bar.set_postfix(best=float(self._data[:, -1].max()), refresh=False)
                bar.update(count)
        return OptimizationResult(self.x, self.y, tuple(self._seconds), self)

    def _evaluate(self, f: Callable[[Tensor], Any], points: Tensor) -> None:
        values = as_values("The result of f", f(points.clone()), len(points))
        finite = values.isfinite()
        self.tell(points.cpu()[finite], values[finite])
        if not finite.all():
            raise ValueError(
                f"f returned NaN or infinity at {int((~finite).sum())} of {len(points)} points, "
                f"first at {points.cpu()[~finite][0].tolist()}. The other values are kept. Make "
                "f return a low finite value there, or narrow the bounds."
            )

    @contextlib.contextmanager
    def _seeded(self, draw: int) -> Iterator[None]:
        with torch.random.fork_rng(devices=[]):
            seed = np.random.SeedSequence([self._seed, draw]).generate_state(1)[0]
            torch.default_generator.manual_seed(int(seed))
            yield


def maximize(
    f: Callable[[Tensor], Any],
    bounds: Tensor,
    budget: int,
    *,
    batch_size: int = 100,
    gamma: float = 0.0,
    num_candidates: int | None = None,
    kernel: Kernel | None = None,
    refit_steps: int = 2,
    refit_growth: float = 0.1,
    compression: Compression | None = None,
    seed: int = 0,
    progress: bool = True,
) -> OptimizationResult:
    """Maximise `f` in a box with `budget` evaluations: `ThompsonOptimizer(...).run(f, budget)`.

    An error or an interrupt is passed on with the optimiser as its attribute `optimizer`, which
    holds the evaluations so far and resumes with `run(f, budget)`.

    Args:
        f: Maps `(n, d)` points to `(n,)` values.
        bounds: `(2, d)`, lower and upper.
    """
    optimizer = ThompsonOptimizer(
        bounds,
        batch_size=batch_size,
        gamma=gamma,
        num_candidates=num_candidates,
        kernel=kernel,
        refit_steps=refit_steps,
        refit_growth=refit_growth,
        compression=compression,
        seed=seed,
    )
    try:
        return optimizer.run(f, budget, progress=progress)
    except BaseException as error:
        vars(error)["optimizer"] = optimizer
        if count := len(optimizer.y):
            error.add_note(
                f"The {count} evaluations so far are kept in this exception's `optimizer` (at a "
                "prompt: sys.last_value.optimizer). Resume with optimizer.run(f, budget)."
            )
        raise
