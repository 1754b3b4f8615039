"""What `fit` returns."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FitReport:
    """What `fit` did.

    Attributes:
        converged: Whether the final gradient shows that little is left to gain.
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
