"""Takes one problem through its routes, and judges each by both promises."""

import math
import traceback
import warnings
from pathlib import Path
from typing import NamedTuple

import torch
from gpytorch.settings import min_fixed_noise, min_variance
from linear_operator.utils.warnings import NumericalWarning, PerformanceWarning
from prediction_routes import costly_solves, counted_solves

import sampletgp_torch

from . import hosts, inputs, kernels, tables  # noqa: F401  (some register routes)
from .clock import CutOff, stopwatch
from .draws import stream
from .routes import ROUTES, moments

_PACKAGE = Path(sampletgp_torch.__file__).parent
_QUICK = 1.0  # CPU seconds within which no call counts as slow
_CLEARLY = 3  # times slower than dense Cholesky, or than a call that asks for more
_OVER_PLAIN = 10
_LARGE = 100_000  # points


class Outcome(NamedTuple):
    """`verdict` is "right", "announced", "fault", or "skipped" after a route that was cut off."""

    route: str
    verdict: str
    detail: str = ""
    seconds: float = 0.0


class _Stopped(Exception):
    """The package gave no answer; the cause is its error, or a `CutOff`."""


def chosen_routes(problem, names):
    """Those of `names`, which are routes and groups of them, that this problem takes."""
    for name, route in ROUTES.items():
        if name == "moving_inputs" and problem.solver in ("supernodal", "cholmod"):
            continue  # sparse Cholesky has no gradient in the inputs
        is_drawn = stream(problem.seed, f"takes {name}").random() < route.share
        is_asked = name in names or (route.group in names and is_drawn)
        is_student_route = (problem.observed, name) == ("student", "leave_one_out")
        if is_asked and (problem.is_gaussian or is_student_route or not route.needs_gaussian):
            yield name


class Trial:
    """Without a `timeout`, the CPU seconds after which a call is cut off, time is not judged."""

    def __init__(self, problem, timeout=None):
        self.problem, self.dense, self._timeout = problem, problem.dense, timeout
        self._shared, self._shared_warnings, self._is_cut_off = None, [], False
        self._is_timed = True

    def run(self, work, make=None, *, choleskys=0, repeats=1):
        """`work(model)` on a new model, which `make(kernel)` builds if the problem's will not do.

        Dense would take its factor and `choleskys` times as much arithmetic again, `repeats` times.
        """
        make = make or self.problem.model
        allowed = repeats * (self.dense.seconds + choleskys * self.dense.cholesky_seconds)
        model = make(None)
        answer, seconds = self._watched(work, model, allowed)
        self._check_path(getattr(model, "model_", model))
        self._check_time(seconds, allowed, lambda kernel: work(make(kernel)), repeats)
        return answer

    def ask(self, work, more=None):
        """`work(model)` on the model in eval mode that the routes share, as a user's calls would.

        `more(model)` asks for more, and so must not be much quicker.
        """
        self._warnings = self._shared_warnings  # what was said of this model still holds
        if self._shared is None:
            self._shared = self.run(self._prepare)
        allowed = self.dense.seconds + self.dense.cholesky_seconds
        answer, seconds = self._watched(work, self._shared, allowed)
        self._check_path(self._shared)
        self._check_time(seconds, allowed, lambda k: work(self.problem.model(k).eval()))
        if more and self._timeout and self._is_timed and seconds > _QUICK / 2:
            self._compare(seconds, _CLEARLY, "1,000 points", lambda: more(self._shared))
        return answer

    def forget_inaccuracy(self):
        """The warnings so far were about other numbers than those that will be judged."""
        self._caught[:] = [w for w in self._caught if not issubclass(w.category, NumericalWarning)]

    def _prepare(self, model):
        moments(model.eval(), self.problem.x[:1] + 0)
        return model

    def _watched(self, work, model, allowed):
        limit = max(self._timeout, _CLEARLY * allowed) if self._timeout else math.inf
        with warnings.catch_warnings(record=True) as self._caught:
            warnings.simplefilter("always")
            try:
                with stopwatch(limit) as watch:
                    return work(model), watch.seconds
            except (Exception, CutOff) as error:
                raise _Stopped from error
            finally:
                self._seconds += watch.seconds
                # A slowness that was only simulated excuses no later, real one.
                self._warnings += [
                    w for w in self._caught if self._is_timed or w.category != PerformanceWarning
                ]

    def _check_path(self, model):
        done = model.covar_module.diagnostics
        # Where every term has low rank or few levels, nothing is left for a solver.
        is_asked = self.problem.solver in ("auto", done.solver) or done.solver == "diagonal"
        if done.method != "samplet" or not is_asked:
            self._other_path = f"ran {done.method} by {done.solver}"

    def _check_time(self, seconds, dense_seconds, with_kernel, repeats=1):
        if not (self._timeout and self._is_timed) or seconds <= repeats * _QUICK:
            return
        if seconds > _CLEARLY * dense_seconds:
            self._slow.append(f"{seconds:.1f} s, {seconds / dense_seconds:.1f} times dense")
        elif not self._said(PerformanceWarning):
            plain = kernels.plain(self.problem.x.numpy(), self.problem.dimension)
            self._compare(seconds, _OVER_PLAIN, "a plain kernel", lambda: with_kernel(plain))

    def _compare(self, seconds, factor, name, other):
        """Note if `other()` is over `factor` times quicker. It runs only until that is settled."""
        try:
            with warnings.catch_warnings(action="ignore"), stopwatch(seconds / factor) as watch:
                other()
                ratio = seconds / watch.seconds
        except (Exception, CutOff):  # a call that gives no answer sets no standard
            return
        if ratio > factor:
            self._slow.append(f"{seconds:.1f} s, {ratio:.0f} times {name}")

    def _said(self, category):
        """The first such warning. That of the floor on variances names no cause of a miss."""
        said = (str(w.message) for w in self._warnings if issubclass(w.category, category))
        return next((text for text in said if "min_variance" not in text), None)

    def judge(self, name):
        """The `Outcome` of one route.

        A prediction that solved is made again, with solves as slow as a large model's. Then it
        takes the conditioning sets that such a model would, and only its errors are judged.
        """
        with counted_solves() as solves:
            first = self._judge(name)
        if first.verdict != "right" or not solves or ROUTES[name].group != "prediction":
            return first
        self._is_timed = False
        with costly_solves(_LARGE / len(self.problem.x)), counted_solves() as solves:
            _, verdict, detail, seconds = self._judge(name)
        self._is_timed = True
        label = "as if large, still with solves" if solves else "as if large"
        return Outcome(name, verdict, f"{first.detail}; {label}: {detail}", first.seconds + seconds)

    def _judge(self, name):
        if self._is_cut_off:
            return Outcome(name, "skipped")
        self._warnings, self._slow, self._other_path, self._seconds = [], [], None, 0.0
        findings, errors = [], {}  # each finding comes with what announced it, if anything
        try:
            # GPyTorch's floors would round the model away from the reference's.
            with torch.no_grad(), min_variance(double_value=0), min_fixed_noise(double_value=0):
                errors = ROUTES[name].check(self, stream(self.problem.seed, f"route {name}"))
        except _Stopped as stopped:
            findings.append(self._explain(stopped.__cause__))
        if misses := {key: size for key, size in errors.items() if not size <= 1}:
            excuse = self._said(NumericalWarning)
            if excuse and self.dense.is_well_conditioned:
                findings.append((f"{_sizes(misses)} though well-conditioned ({excuse[:80]})", None))
            else:
                findings.append((_sizes(misses), excuse))
        findings += [(slow, self._said(PerformanceWarning)) for slow in self._slow]
        if self._other_path:
            findings.append((self._other_path, self._said(PerformanceWarning)))
        if not findings:
            return Outcome(name, "right", _sizes(errors), self._seconds)
        verdict = "announced" if all(excuse for _, excuse in findings) else "fault"
        texts = (f"{text} ({excuse[:80]})" if excuse else text for text, excuse in findings)
        return Outcome(name, verdict, "; ".join(texts), self._seconds)

    def _explain(self, error):
        if isinstance(error, CutOff):
            self._is_cut_off = True
            excuse = self._said(PerformanceWarning) if self._is_timed else "time is not judged"
            return f"cut off after {self._seconds:.0f} s", excuse
        frame = traceback.extract_tb(error.__traceback__)[-1]
        source, message = Path(frame.filename), " ".join(str(error).split())
        is_named = source.is_relative_to(_PACKAGE) and frame.line.startswith("raise")
        if is_named and not self.dense.is_well_conditioned:
            return type(error).__name__, message
        return f"{type(error).__name__} at {source.name}:{frame.lineno}: {message[:160]}", None


def _sizes(errors):
    return ", ".join(f"{name} at {size:.3g} times its bound" for name, size in errors.items())
