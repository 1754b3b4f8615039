"""What `fit` returns."""

import math
import threading
import warnings
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor, nn

from .._gp.sharing import ranks_of
from .coordinates import Coordinates
from .objective import FitObjective
from .search import FAILURES
from .structure import small_tables
from .uncertainty import Snapshot, derived_values, own_names

_MOST_TO_COMPUTE = 64  # elements whose errors `print` computes unasked, at two evaluations each
_MOST_TO_SHOW = 12  # elements of one parameter
_NOT_FITTED = (
    "This report has no model to compute standard errors from. They are pickled only once they "
    "have been read. Get a new report from fit(model, warm_start=True)."
)


class _Estimates:
    """Fitted values and their lazy errors, by name, as nested lists, which pickle anywhere."""

    def __init__(
        self,
        values: dict[str, Any],
        errors: dict[str, Any] | None = None,
        source: Snapshot | str = _NOT_FITTED,
    ) -> None:
        self.values = values
        self.errors = errors
        self.source = source  # of the errors, or why there is none
        self._lock = threading.Lock()

    def compute(self) -> dict[str, Any]:
        with self._lock:
            if self.errors is None:
                if isinstance(self.source, str):
                    raise RuntimeError(self.source)
                errors = self.source.standard_errors()
                self.errors = {name: array.tolist() for name, array in errors.items()}
                self.source = _NOT_FITTED  # frees the model's copy
            return self.errors


@dataclass(frozen=True)
class FitReport:
    """What `fit` did. Print it for a table of the estimates and their standard errors.

    Attributes:
        converged: Whether the final gradient shows that little is left to gain.
        message: Why it stopped.
        loss: Minus the marginal log likelihood per point, priors included, at the parameters
            that the model now has. `None` if time ran out before the full data were reached.
        iterations: Of the optimiser on the full data.
        evaluations: Of the loss on the full data.
        seconds: In all.
        noise_at_floor: Whether the noise ended on a floor that you did not set: that of float64,
            or GPyTorch's default bound.
    """

    # The estimates are kept out of `vars`, `repr` and comparisons, which show only the fields.
    __slots__ = ("__dict__", "__weakref__", "_estimates")

    converged: bool
    message: str
    loss: float | None
    iterations: int
    evaluations: int
    seconds: float
    noise_at_floor: bool = False
    _estimates: ClassVar[_Estimates]  # the slot above; annotated so, it is no field

    def __post_init__(self) -> None:
        self._hold(_Estimates({}))

    def _hold(self, estimates: _Estimates) -> None:
        object.__setattr__(self, "_estimates", estimates)

    @property
    def standard_errors(self) -> dict[str, Tensor]:
        """Of each fitted parameter, in its own units and shape, as float64 on the CPU.

        A key is the path from the model to the value, as `"likelihood.noise_covar.noise"`. NaN
        marks a parameter at a bound, and infinity one that the data do not identify. The first
        read takes two evaluations for each element, on a copy of the model as `fit` left it.

        An `IndexKernel` of a few outputs also has the keys `variances` and `correlations`.
        """
        errors = self._estimates.compute()
        if not self.converged:
            warnings.warn(
                f"Standard errors hold at a maximum, but the fit {self.message}.",
                NumericalWarning,
                stacklevel=2,
            )
        return {name: torch.tensor(each, dtype=torch.float64) for name, each in errors.items()}

    def __str__(self) -> str:
        estimates = self._estimates
        loss = "" if self.loss is None else f"loss {self.loss:.6g} per point, "
        lines = [
            f"fit {self.message}: {loss}{self.evaluations} evaluations on the full data, "
            f"{self.seconds:.3g} s"
        ]
        if self.noise_at_floor:
            lines.append("The noise is at its floor.")
        source = estimates.source
        is_few = isinstance(source, Snapshot) and source.coordinates.axes.size <= _MOST_TO_COMPUTE
        # Printing is often left to one rank, which could not compute them on its own.
        is_local = isinstance(source, Snapshot) and ranks_of(source.model).size == 1
        if self.converged and is_few and is_local:
            try:
                estimates.compute()
            except FAILURES as error:
                lines.append(f"No standard errors, after {type(error).__name__}: {error}")
        return "\n".join(lines + _table(estimates.values, estimates.errors))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_estimates": (self._estimates.values, self._estimates.errors)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._hold(_Estimates(*vars(self).pop("_estimates", [{}])))

    def __copy__(self) -> Self:
        return self  # it is frozen, and unlike a pickle a copy can still compute its errors

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def attach_estimates(
    report: FitReport, model: nn.Module, objective: FitObjective, coordinates: Coordinates
) -> None:
    """Give the report the current values of a model in train mode, and a copy for their errors."""
    tables = small_tables(model).values()
    values = {
        name: parameter.value().reshape(parameter.raw.shape).tolist()
        for name, parameter in own_names(model).items()
        if parameter.module not in tables
    }
    values |= {name: each.tolist() for name, each in derived_values(model).items()}
    source: Snapshot | str
    try:
        source = Snapshot.of(model, objective, coordinates)
    except Exception as error:  # a user's model may hold anything, and the fit itself is good
        source = f"Standard errors need a model that copy.deepcopy can copy, but: {error}"
    report._hold(_Estimates(values, source=source))


def _table(values: dict[str, Any], errors: dict[str, Any] | None) -> list[str]:
    rows = [("parameter", "estimate", "standard error" if errors else "")]
    for name, nested in values.items():
        estimates = np.squeeze(nested)
        indices = list(np.ndindex(estimates.shape))
        if name.endswith(".correlations") and estimates.ndim > 1:
            indices = [index for index in indices if index[-2] < index[-1]]
        for index in indices[:_MOST_TO_SHOW]:
            label = f"{name}{list(index) or ''}"
            error = _describe(np.squeeze(errors[name])[index]) if errors else ""
            rows.append((label, f"{estimates[index]:.6g}", error))
        if len(indices) > _MOST_TO_SHOW:
            rows.append((f"... and {len(indices) - _MOST_TO_SHOW} more", "", ""))
    width = max(len(row[0]) for row in rows)
    return [f"{a:{width}}  {b:>12}  {c:>14}".rstrip() for a, b, c in rows] if values else []


def _describe(error: float) -> str:
    if math.isnan(error):
        return "at a bound"
    return "not identified" if math.isinf(error) else f"{error:.3g}"
