"""What Woodbury's identity misses where the factor `R Rᵀ` only approximates `B`.

In the terms of `capacitance`, let `I + E = T⁺ Zᵀ B⁻¹ Z T⁺ᵀ`. Then exactly

    logdet A = logdet B + logdet M + logdet(I + E Π).

With `J = (I + E Π)⁻¹` and `W = B⁻¹ Z T⁺ᵀ`, the last two terms have the derivative `−W Π J Wᵀ` in
`B`, and `T (M⁻¹ + M⁻¹ J E M⁻¹) Tᵀ` in `K`. A column of `E` costs a solve. For few levels all are
taken. For many, fixed random probes estimate the traces. The same traces without `E` are known
exactly, from the system's `gram`, and serve as control variates: so the estimate scatters only as
much as `E` is large.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as linalg

from ..._native.memory import require_memory
from ..._native.registers import WIDTH
from ..._native.threads import spans
from ..._native.types import Floats, Ints
from ..conjugate_gradients import Progress, conjugate_gradients, dots
from ..design import GramWeights
from ..interface import System
from ..request import Request
from ..stopping import ROUNDING
from .capacitance import Capacitance
from .tally import Tally

# Per unit of tolerance, of the 0.1 nats a point that the gradient is promised: the standard
# deviation of the probes' estimate, and the bound on what unfinished solves leave.
_SCATTER, _UNSOLVED = 0.03, 0.015
_SLOPE = 4.0  # the gradient scattered 2 to 3.5 times as much as the value, for stations and groups
_LOOSEST = 0.01  # the relative error of a solve, however little it matters
_SOLVES_PER_PROBE = 4  # three, and the later terms of the series
_MOST_TERMS = 12  # of the series for `J`; an accepted factor gains a digit with each
_COLUMNS = 64  # that iterate together


class LevelCorrection(NamedTuple):
    """`logdet(I + E Π)`, and the derivative of that plus `logdet M`.

    Attributes:
        left, right: `(N, k)` for the part `trace(leftᵀ dB right)`.
        in_gram: The part that goes through the factor of `B`.
        in_prior: `(ρ, ρ)`; between `T` and `Tᵀ` it is the derivative in `K`.
    """

    value: float
    left: Floats
    right: Floats
    in_gram: GramWeights | None
    in_prior: Floats


class AllColumns(NamedTuple):
    """`W` and `J`, with `E`."""

    solved: Floats
    inverse: Floats
    excess: Floats

    @classmethod
    def of(cls, request: Request, rest: System, capacitance: Capacitance) -> "AllColumns":
        rank = capacitance.rank
        purpose = f"Solving for each of {rank:,} groups or sites"
        require_memory(8.0 * 5 * request.size * rank, request.options.max_memory, purpose)
        solved, excess, identity = (
            np.empty((request.size, rank)),
            np.empty((rank, rank)),
            np.eye(rank),
        )
        for run in spans(rank, _COLUMNS):
            solved[:, run], excess[:, run] = _excess(
                request, rest, capacitance, identity[:, run], 1
            )
        excess = (excess + excess.T) / 2
        return cls(solved, linalg.inv(identity + capacitance.explained(excess).T), excess)

    def correction(self, capacitance: Capacitance) -> LevelCorrection:
        left = self.solved @ -capacitance.explained(self.inverse)
        in_prior = capacitance.solve(self.inverse + self.inverse @ self.excess)
        value = -float(np.linalg.slogdet(self.inverse)[1])
        return LevelCorrection(value, left, self.solved, None, (in_prior + in_prior.T) / 2)


def by_probes(
    request: Request, rest: System, capacitance: Capacitance, tally: Tally
) -> LevelCorrection | None:
    """For a rest that has a `gram`; `None` if it is quicker to solve for every level."""
    rank = capacitance.rank
    count = WIDTH if rest.is_iterative else 0
    while _SOLVES_PER_PROBE * count < rank:
        tally.solves(rest, _SOLVES_PER_PROBE * count)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, rank)).T
        first = capacitance.explained(signs)
        solved, excess = _excess(request, rest, capacitance, np.hstack([signs, first]), rank)
        squares = np.square(excess[:, count:]).sum() / max(count, 1)
        if not count or (needed := _probes_for(request, squares)) <= count:
            return _estimate(request, rest, capacitance, signs, solved, excess)
        count = int(needed)
    return None


def _probes_for(request: Request, squares: float) -> int:
    """Enough for Hutchinson's estimator, if `‖E Π‖²` is that. Doubling keeps the value smooth."""
    allowed = 2 * request.size * _SCATTER * max(request.options.tolerance, ROUNDING) / _SLOPE
    return WIDTH * 2 ** math.ceil(math.log2(max(2 * squares / allowed**2 / WIDTH, 1.0)))


def _estimate(
    request: Request,
    rest: System,
    capacitance: Capacitance,
    signs: Floats,
    solved: Floats,
    excess: Floats,
) -> LevelCorrection:
    """From `(ρ, n)` probes `w`, and `W` and `E` times `w` and `Π w`. `J` is summed as a series.

    The derivative in `K` takes the probes `L⁻ᵀ w`, which are small where the prior is large.
    """
    (rank, count), share = signs.shape, 1 / max(signs.shape[1], 1)
    (right, left), (of_signs, first) = np.hsplit(solved, 2), np.hsplit(excess, 2)
    draws = linalg.solve_triangular(capacitance.lower, signs, "T", lower=True, check_finite=False)
    terms = np.hstack([first, _excess(request, rest, capacitance, draws, rank)[1]])
    partner, total = capacitance.explained(of_signs), terms[:, count:].copy()
    value = np.vdot(signs, first)
    for power in range(2, _MOST_TERMS):
        value -= np.vdot(partner, terms[:, :count]) / power
        more, terms = _excess(request, rest, capacitance, -capacitance.explained(terms), rank)
        left, total = left + more[:, :count], total + terms[:, count:]
        if (dots(terms, terms) <= _accuracy(request, rank) ** 2 * rank).all():
            break
    sketch = capacitance.solve(total) @ draws.T
    in_prior = capacitance.inverse + share / 2 * (sketch + sketch.T)
    sketch = capacitance.explained(signs) @ signs.T
    weights = np.eye(rank) - capacitance.inverse - share / 2 * (sketch + sketch.T)
    in_gram = GramWeights(capacitance.design, capacitance.as_gram_weights(weights))
    return LevelCorrection(share * float(value), -share * left, right, in_gram, in_prior)


def _accuracy(request: Request, rank: int) -> float:
    """The relative error allowed to a solve, each level's share of the gradient being about one."""
    tolerance = max(request.options.tolerance, ROUNDING)
    return min(_UNSOLVED * tolerance * request.size / rank, _LOOSEST)


def _excess(
    request: Request, rest: System, capacitance: Capacitance, columns: Floats, energy: float
) -> tuple[Floats, Floats]:
    """`W` and `E` times `(ρ, k)` columns, accurate beside columns of this squared norm."""
    rhs, allowed = capacitance.scatter(columns), _accuracy(request, capacitance.rank) ** 2 * energy

    def is_done(now: Progress, active: Ints) -> np.ndarray:
        return dots(now.residual, now.correction) <= allowed

    if not columns.size:
        return rhs, columns
    if not rest.is_iterative:
        return rest.precondition(rhs), np.zeros(columns.shape)
    found = conjugate_gradients(rest.multiply, rest.precondition, rhs, is_done, ranks=request.ranks)
    solved = found.solution + found.correction
    return solved, capacitance.gather(solved) - columns
