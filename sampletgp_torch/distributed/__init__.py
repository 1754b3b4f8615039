"""One model on several processes or machines, through `torch.distributed`."""

from ._distribute import distribute
from ._group import RankError

__all__ = ["RankError", "distribute"]

RankError.__module__ = __name__
