"""Maximum likelihood with few evaluations on the full data.

`driver` holds `fit`. It takes the loss from `objective` and starting values from `start` and
`mean`. `coordinates` reparametrises the model so that the optimisers see no units. `stages` then
runs `optimizers` on growing subsamples, and carries the Hessian from each to the next, so that the
full data need only a few quasi-Newton steps. `journal` records evaluations for a checkpoint, and
`report` and `uncertainty` describe the result.
"""

from .driver import FitReport, fit

__all__ = ["FitReport", "fit"]
