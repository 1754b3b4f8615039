"""From starting values, through growing subsamples, to a checked maximum on the full data."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from .._native.types import Floats, Mask
from . import optimizers
from .coordinates import Coordinates
from .objective import FitObjective
from .optimizers import PROBE, Outcome, Trial, positive_definite
from .parameters import write_raw
from .search import FAILURES, Search
from .start import Candidates
from .structure import ModelStructure

# Multiples of the starting lengthscales that are tried, from the data's extent down to fine detail.
_LENGTHSCALE_FACTORS = (1.0, 1 / 4, 1 / 16, 1 / 64, 1 / 512)
_MOST_TRIED_ALONE = 16  # lengthscales, at four evaluations each
# L-BFGS stops at this tolerance, in nats per point. BFGS with a measured Hessian gains the rest in
# fewer evaluations.
_ROUGH = 2e-5
# A cap on the iterations for one subsample, far above the usual 15.
_SUBSAMPLE_ITERATIONS = 100
# Measuring the Hessian takes an evaluation per parameter. With more than this, only L-BFGS runs.
# The covariances between outputs do not count, as L-BFGS needs far more evaluations for them.
_MOST_FOR_CURVATURE = 64
# The floor on the Hessian's eigenvalues, in nats. It stands for a standard error of ten unit steps.
_LEAST_CURVATURE = 0.01
# After this many iterations, twice the usual number, the coordinates and the Hessian are renewed.
_STALE = 30
# After a gain of this many tolerances, a measured Hessian is out of date.
_MUCH = 50


@dataclass(frozen=True)
class Stages:
    full: FitObjective
    structure: ModelStructure
    coordinates: Coordinates
    search: Search
    tolerance: float

    def run(
        self, sizes: list[int], start: Candidates, iterations: int, warm_start: bool
    ) -> Outcome:
        """Through subsamples of these sizes, if any; the outcome is that on the full data."""
        rough = max(self.tolerance, _ROUGH)
        self.search.begin(self.full.subsample(sizes[0], self.structure) if sizes else self.full)
        self._choose_start(start)
        has_many = self.coordinates.axes.size - self.coordinates.in_tables > _MOST_FOR_CURVATURE
        would_overfit = has_many and self.structure.has_network
        # A subsample's patches say nothing of a field, or of its curvature, between them.
        is_field = self.coordinates.is_field
        if sizes and not (warm_start or would_overfit or is_field.all()):
            self._lbfgs(rough, _SUBSAMPLE_ITERATIONS, is_held=is_field)
        if has_many or (sizes and is_field.any()):
            return self._without_curvature(iterations)
        if not sizes:
            taken = self._lbfgs(rough, min(iterations, _STALE))
            return self._finish(Outcome(taken, math.inf), iterations)

        measured = self._measure()[1]
        hessian = measured.copy()
        for size in sizes[1:]:
            self.search.begin(self.full.subsample(size, self.structure))
            tolerance = max(self.tolerance, 1 / size)
            self._bfgs(self.search.restart(), hessian, tolerance, _SUBSAMPLE_ITERATIONS)
        return self._from_curvature(hessian, measured, iterations)

    def _choose_start(self, start: Candidates) -> None:
        """The best of a few: from a poor lengthscale, the data can pass for noise."""
        lowest = math.inf

        def consider() -> None:
            nonlocal lowest
            if (loss := self.search.loss()) < lowest:
                lowest = loss
                self.search.keep()
            self.search.restore()

        for factor in _LENGTHSCALE_FACTORS if start.lengthscales else ():
            for parameter, value in start.lengthscales:
                parameter.assign(factor * value)
            consider()
        # Space, time and a season's decay have unrelated ranges.
        alone = [(*each, n) for each in start.lengthscales for n in range(len(each.value))]
        if not self.structure.is_plain and 1 < len(alone) <= _MOST_TRIED_ALONE:
            for parameter, value, element in alone:
                so_far = parameter.value()
                for tried in np.multiply(_LENGTHSCALE_FACTORS, value[element]):
                    if not math.isclose(tried, so_far[element], rel_tol=1e-3):
                        parameter.assign(np.where(np.arange(len(value)) == element, tried, so_far))
                        consider()
        if start.replaced:
            if not start.lengthscales:
                consider()
            for parameter, raw in start.replaced:
                write_raw([parameter], raw)
            consider()

    def _from_curvature(self, hessian: Floats, measured: Floats, iterations: int) -> Outcome:
        """On the full data, steered by what BFGS has made of the `measured` curvature."""
        self.search.begin(self.full)
        start = self.search.restart()
        self._solve_for_mean(hessian)
        outcome = self._bfgs(start, hessian, self.tolerance, min(iterations, _STALE))
        if outcome.left < self.tolerance:
            outcome = self._confirm(outcome, hessian, measured, iterations)
        is_blocked = self.search.failure and outcome.iterations < _STALE
        if outcome.left < self.tolerance or is_blocked:
            return outcome
        return self._finish(outcome, iterations)

    def _confirm(
        self, so_far: Outcome, hessian: Floats, measured: Floats, iterations: int
    ) -> Outcome:
        """Measure the doubtful part of the curvature, and go on while that reveals much."""
        lower, upper = self.coordinates.axes.bounds()
        while True:
            start = self._best
            among = np.minimum(start.point - lower, upper - start.point) > PROBE
            among &= ~self._solve_for_mean(hessian)
            flat = optimizers.doubtful_directions(start, among, self.tolerance, hessian, measured)
            hessian = optimizers.recheck(self.search.probe, start, flat, hessian)
            hessian = positive_definite(hessian, self._least)
            last = self._bfgs(start, hessian, self.tolerance, iterations - so_far.iterations)
            so_far = Outcome(so_far.iterations + last.iterations, last.left)
            if last.left >= self.tolerance or self._best.gain_over(start) < _MUCH * self.tolerance:
                return so_far

    def _solve_for_mean(self, hessian: Floats) -> Mask:
        """Put in the expected curvature of several coefficients; returns which those were.

        A subsample misses rare and smooth covariates, and BFGS would need some steps for each. In
        expectation, the mean is orthogonal to the covariance.
        """
        is_mean = self.coordinates.is_mean
        if is_mean.sum() > 1 and not self.full.problem().targets.isnan().any():
            with contextlib.suppress(*FAILURES):
                block = positive_definite(self.search.mean_curvature(), self._least)
                hessian[is_mean] = hessian[:, is_mean] = 0.0
                hessian[np.ix_(is_mean, is_mean)] = block
                return is_mean
        return np.zeros_like(is_mean)

    def _finish(self, so_far: Outcome, iterations: int) -> Outcome:
        """Check the gradient against the full data's own curvature, and go on if it must."""
        while so_far.iterations < iterations:
            allowed = min(iterations - so_far.iterations, _STALE)
            last = self._bfgs(*self._measure(), self.tolerance, allowed)
            so_far = Outcome(so_far.iterations + last.iterations, last.left)
            if last.iterations < allowed:
                break
        return so_far

    def _without_curvature(self, iterations: int) -> Outcome:
        if self.search.objective is not self.full:
            self.search.begin(self.full)
        taken = self._lbfgs(self.tolerance, iterations)
        if taken >= iterations:
            return Outcome(taken, math.inf)
        box = self.coordinates.axes.bounds()
        return Outcome(taken, optimizers.gain_left(self.search.probe, self._best, box))

    def _measure(self) -> tuple[Trial, Floats]:
        """The best trial in coordinates that suit it, and the curvature there."""
        self.search.restore()
        self.coordinates.adapt(self.search.objective)
        start = self.search.restart()
        box = self.coordinates.axes.bounds()
        return start, optimizers.curvature(self.search.probe, start, box, self._least)

    def _lbfgs(self, tolerance: float, iterations: int, is_held: Mask | bool = False) -> int:
        self.search.restore()
        start = self.coordinates.axes.read()
        lower, upper = (np.where(is_held, start, each) for each in self.coordinates.axes.bounds())
        return optimizers.lbfgs(self.search, start, (lower, upper), tolerance, iterations)

    def _bfgs(self, start: Trial, hessian: Floats, tolerance: float, iterations: int) -> Outcome:
        box = self.coordinates.axes.bounds()
        return optimizers.bfgs(self.search, start, box, tolerance, iterations, hessian)

    @property
    def _best(self) -> Trial:
        assert self.search.best is not None
        return self.search.best

    @property
    def _least(self) -> float:
        return _LEAST_CURVATURE / self.full.count
