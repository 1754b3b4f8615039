"""Layer 1: the cluster tree, the samplet basis and its transforms. Knows only the points."""

from .public import SampletBasis

__all__ = ["SampletBasis"]
