"""Choose how a compressed model predicts, by the price of a solve and not by any accuracy.

At a test's size a solve is often cheaper than a conditioning set. Large models never find it so.
"""

import contextlib
import math
from unittest.mock import patch

from sampletgp_torch._gp.prediction import exact
from sampletgp_torch._posterior import kriging
from sampletgp_torch._posterior.prepared import PreparedPosterior


def costly_solves():
    """Solves are the last resort, and come with a `PerformanceWarning`."""
    return patch.object(PreparedPosterior, "solve_seconds", lambda _: (math.inf, math.inf))


@contextlib.contextmanager
def local_route():
    """Tree sums and conditioning sets give every answer, or the test fails."""
    refuse = {"side_effect": AssertionError("A prediction took exact rows of the kernel.")}
    with (
        costly_solves(),
        patch.object(exact.CrossCovariances, "_look_up", **refuse),
        patch.object(exact.ExactPosterior, "kernel_sum", **refuse),
    ):
        yield


@contextlib.contextmanager
def solved_route():
    """Solves give every variance and covariance, or the test fails. Means stay tree sums."""
    refuse = {"side_effect": AssertionError("A prediction used a conditioning set.")}
    with (
        patch.object(PreparedPosterior, "solve_seconds", lambda _: (0.0, 0.0)),
        patch.object(kriging, "PATIENCE", 0.0),
        patch.object(kriging.LocalKriging, "_find_first_width", lambda _: 1),
        patch.object(kriging.LocalKriging, "_run", **refuse),
    ):
        yield
