"""Calls into the solvers that several test files share."""

from sampletgp_torch._system.effort import Effort


def factor_by(method, request, kept):
    """One method's system and what it keeps, with no other method to turn to."""
    return method.factor(request, kept, Effort(request))
