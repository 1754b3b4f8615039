"""Choose how a compressed model predicts, by the price of a solve and not by any accuracy.

At a test's size a solve is often cheaper than a conditioning set. Large models never find it so.
"""

import contextlib
import math
from unittest.mock import Mock, patch

from sampletgp_torch._gp.prediction import exact, observations, products
from sampletgp_torch._posterior import kriging
from sampletgp_torch._posterior.prepared import PreparedPosterior


def costly_solves(times=math.inf):
    """Solves seem that many times slower. If infinitely, they come with a `PerformanceWarning`."""
    seconds = PreparedPosterior.solve_seconds

    def slower(prepared):
        once, each = seconds(prepared)
        return (times * once if once else 0.0), times * each

    return patch.object(PreparedPosterior, "solve_seconds", slower)


@contextlib.contextmanager
def counted_solves():
    """Gives a list that grows whenever a prediction takes exact rows of the kernel."""
    calls, look_up = [], exact.CrossCovariances._look_up

    def counted(cross, points):
        calls.append(len(points))
        return look_up(cross, points)

    with patch.object(exact.CrossCovariances, "_look_up", counted):
        yield calls


@contextlib.contextmanager
def local_route():
    """Tree sums and conditioning sets give every answer, or the test fails."""
    refuse = {"side_effect": AssertionError("A prediction took exact rows of the kernel.")}
    with (
        costly_solves(),
        patch.object(kriging, "PATIENCE", math.inf),  # nor does one set of all the data take over
        patch.object(observations, "_OVERHEAD", math.inf),  # added points stay an update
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


@contextlib.contextmanager
def product_route(route):
    """Products with the covariance take `"tree"` or `"direct"` sums, or the test fails."""
    sums = Mock(side_effect=AssertionError(f"Not by {route} sums."))
    with (
        patch.object(products, "_DIRECT_VALUES", 0),
        patch.object(products, "KernelProduct", return_value=sums)
        if route == "tree"
        else patch.object(products, "_fast_product", return_value=None),
        patch.object(exact.CrossCovariances, "_look_up", side_effect=AssertionError("Exact rows.")),
    ):
        yield
