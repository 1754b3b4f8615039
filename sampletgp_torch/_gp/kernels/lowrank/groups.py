"""An `IndexKernel` as a term of its own: one effect for each of many groups."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...._native.types import Floats
from ...tensors import as_array, concatenate, working
from ..interface import KernelForm
from ..summands import Summand
from .factors import Index
from .terms import LowRankTerms


@dataclass(frozen=True)
class GroupsForm(KernelForm):
    """The form of a `LowRankTerms` with that one factor."""

    factor: Index
    num_inputs: int
    has_prior_paths = True

    def bind(self, theta: Tensor, points: Floats | None = None) -> LowRankTerms:
        extent = np.ones(self.num_inputs) if points is None else np.ptp(points, axis=0)
        return LowRankTerms(((self.factor,),), as_array(theta).copy(), extent)

    def scaled(self, theta: Tensor, factor: Tensor) -> Tensor:
        return theta * torch.where(torch.arange(theta.size(-1)) == 0, factor, 1.0)


def split_groups(term: Summand, num_inputs: int) -> tuple[KernelForm, Tensor]:
    ((kernel, columns),) = term.factors
    scales = (working(scale.outputscale).unsqueeze(-1) for scale in term.scales)
    amplitude = math.prod(scales, start=torch.ones(1, dtype=torch.float64))
    shared = working(kernel.covar_factor)
    theta = concatenate([amplitude, working(kernel.var), shared.flatten(-2)], 1)
    return GroupsForm(Index(columns, *shared.shape[-2:]), num_inputs), theta
