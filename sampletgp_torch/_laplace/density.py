"""The training targets' log density as a function of the latent values, for any likelihood.

Tensors here are `(N,)`, float64 and on the CPU.
"""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from gpytorch.likelihoods import BernoulliLikelihood, Likelihood
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor
from torch.distributions import constraints

from .._gp.inference import replace_inference_tensors
from .._gp.tensors import working
from .checks import is_count, require_rows
from .likelihoods import BinomialLikelihood, SizedLikelihood
from .rows import name_of, on_rows, own_shape
from .scalar import derivative, expand, peak
from .student import StudentT

_LEVEL_PRECISION = 1e-4  # keeps the level of one class finite, and is otherwise as good as flat
_LEVEL_ROWS = 2**14  # enough for a starting value, even with 0.1% ones
# Of the prior behind the stand-ins, over the data's typical precision. It puts balanced labels at
# ±1.2 with the probit and ±2 with the logit link, and a count of zero at about -1.
_SHRINKAGE = 0.25
# Log-concavity is checked on this many rows, which keeps the check cheap for any size of data.
_PROBED_ROWS = 256
_PROBES = (0.0, -0.5, 0.5, -1.0, 1.0, -2.0, 2.0, -4.0, 4.0)  # offsets from the stand-ins
_ROUNDING = 1e-6  # a convexity below this share of the largest curvature is none
# A label whose log probability is higher, at 99.9%, counts as predicted with certainty.
_CERTAIN = -1e-3
# Stand-ins of targets with outliers stay within this many interquantile ranges of the central 80%:
# 3.8 deviations from the mean of normal targets.
_FENCE = 1.0
_LARGEST = 1e50  # of a target with Student-t noise, whose fourth power must not overflow


@dataclass(frozen=True, eq=False)
class Density:
    """`log p(targets | latent)` of each row, differentiable in the likelihood's parameters.

    Attributes:
        sizes: Trials or exposures; ones if the likelihood has none.
    """

    likelihood: Likelihood
    targets: Tensor
    sizes: Tensor

    @torch.inference_mode(False)
    def __post_init__(self) -> None:
        """Derivatives come from autograd, even for a prediction in inference mode."""
        replace_inference_tensors(self.likelihood)
        for name in ("targets", "sizes"):
            if (values := getattr(self, name)).is_inference():
                object.__setattr__(self, name, values.clone())

    @classmethod
    def of(cls, likelihood: Likelihood, targets: Tensor) -> "Density":
        """With all targets checked but those that are NaN."""
        targets = working(targets.detach())
        sizes = torch.ones_like(targets)
        if isinstance(likelihood, SizedLikelihood):
            if likelihood.sizes.shape not in ((), (1,), targets.shape):
                raise ValueError(
                    f"The likelihood's {likelihood.size_name} must be one number or one for each "
                    f"training row, shape ({len(targets)},), but has shape "
                    f"{tuple(likelihood.sizes.shape)}."
                )
            sizes = sizes * working(likelihood.sizes)
        if (shape := own_shape(likelihood, len(targets))) not in ((1,), targets.shape):
            raise ValueError(
                f"{name_of(likelihood)} must hold one value or one for each training row, shape "
                f"({len(targets)},), but its distribution has shape {shape}."
            )
        density = cls(likelihood, targets, sizes)
        expected, is_good = density._support()
        require_rows("The targets", expected, targets, is_good | targets.isnan())
        return density

    def __call__(self, latent: Tensor) -> Tensor:
        if isinstance(self.likelihood, SizedLikelihood):
            return self.likelihood.log_density(latent, self.targets, self.sizes)
        if student := self.student:
            return student.log_density(self.targets - latent)
        if self._is_probit:  # GPyTorch's passes through probabilities, which round to 0 and 1
            return torch.special.log_ndtr((2 * self.targets - 1) * latent)
        distribution = self.conditional(latent)
        return working(distribution.log_prob(self.targets.to(self._device)))

    @property
    def student(self) -> StudentT | None:
        return StudentT.of(self.likelihood)

    def curvature(self, latent: Tensor) -> Tensor:
        """`W`, differentiably, at latent values that require a gradient."""
        if student := self.student:
            return student.efficiency * student.precision(self.targets - latent)
        return -derivative(derivative(self(latent), latent), latent)

    def conditional(self, latent: Tensor) -> torch.distributions.Distribution:
        if isinstance(self.likelihood, SizedLikelihood):
            return self.likelihood.conditional(latent, self.sizes)
        return self.likelihood.forward(latent.to(self._device))

    def subset(self, rows: Tensor | slice) -> "Density":
        likelihood = on_rows(self.likelihood, self.targets, rows)
        return Density(likelihood, self.targets[rows], self.sizes[rows])

    @property
    def is_binary(self) -> bool:
        if self.student:
            return False
        if self.conditional(torch.zeros_like(self.targets)).support is constraints.boolean:
            return True
        return isinstance(self.likelihood, BinomialLikelihood) and bool((self.sizes == 1).all())

    @cached_property
    def stand_ins(self) -> Tensor:
        """Latent values that each row suggests by itself, such as the logarithm of a count."""
        if self.student:
            low, high = np.quantile(self.targets.numpy(), [0.1, 0.9])
            reach = _FENCE * (high - low) or math.inf
            return self.targets.clamp(low - reach, high + reach)
        some = self._thinned(_LEVEL_ROWS)
        count = len(some.targets)
        zero = self.targets.new_zeros(1)
        level = peak(lambda value: some(value.expand(count)).sum(0, True), zero, _LEVEL_PRECISION)
        typical = -float(expand(some, level.expand(count))[2].mean())
        precision = _SHRINKAGE * min(abs(typical) or 1.0, 1.0)
        return peak(self, level.expand_as(self.targets), precision)

    def require_log_concave(self) -> None:
        """Refuse a likelihood that is convex or flat near the data; `mode` watches the rest."""
        if self.student:
            return
        some = self._thinned(_PROBED_ROWS)
        probes = [expand(some, some.stand_ins + offset)[2] for offset in _PROBES]
        curvatures = -torch.stack(probes).nan_to_num(0.0, 0.0, 0.0)
        self.require_concave(curvatures)
        if not curvatures.any():
            raise ValueError(
                f"{name_of(self.likelihood)} is not strictly log-concave: its log density "
                "has no curvature, so it has no Laplace approximation. Use a smooth likelihood."
            )

    def require_concave(self, curvatures: Tensor) -> None:
        """Refuse negative values of `W`, beyond rounding."""
        if curvatures.min() < -_ROUNDING * max(float(curvatures.max()), _ROUNDING):
            raise ValueError(
                f"{name_of(self.likelihood)} is not log-concave in the latent value on these "
                "data, so the posterior may have several modes. Use a likelihood from "
                "sampletgp_torch.likelihoods, GPyTorch's StudentTLikelihood as it is, or "
                "GPyTorch's variational models."
            )

    def warn_if_degenerate(self, mode: Tensor) -> None:
        """Announce targets that a larger mean or outputscale would always explain better."""
        is_bounded = self.is_binary or isinstance(self.likelihood, BinomialLikelihood)
        if is_bounded and torch.equal(self.targets, self.sizes):
            cause = "The targets have one class only, all successes"
        elif (
            is_bounded or isinstance(self.likelihood, SizedLikelihood)
        ) and not self.targets.any():
            cause = "The targets have one class only, all zero"
        elif self.is_binary and _is_certain(self(mode).detach()):
            cause = "The classes are perfectly separated"
        else:
            return
        warnings.warn(
            f"{cause}, so the data do not settle the mean and the outputscale, nor how extreme the "
            "predictions are. Put priors on those parameters or fix them, or add data.",
            NumericalWarning,
            stacklevel=2,
        )

    @property
    def _is_probit(self) -> bool:
        return type(self.likelihood).forward is BernoulliLikelihood.forward

    @property
    def _device(self) -> torch.device:
        return next(self.likelihood.parameters(), self.targets).device

    def _thinned(self, count: int) -> "Density":
        return self.subset(slice(None, None, max(len(self.targets) // count, 1)))

    def _support(self) -> tuple[str, Tensor]:
        """What the targets must be, and which are."""
        targets = self.targets
        if self.student:
            return f"below {_LARGEST:g} in size", targets.abs() < _LARGEST
        if self.is_binary:
            return "labels 0 or 1", (targets == 0) | (targets == 1)
        if isinstance(self.likelihood, BinomialLikelihood):
            is_good = is_count(targets) & (targets <= self.sizes)
            return "whole numbers from 0 to the row's trials", is_good
        support = self.conditional(torch.zeros_like(targets)).support
        if support is constraints.nonnegative_integer:
            return "counts: whole numbers, 0 or more", is_count(targets)
        expected = f"in the support of {name_of(self.likelihood)}, {support}"
        return expected, (support or constraints.real).check(targets)


def _is_certain(log_probabilities: Tensor) -> bool:
    """Whether every label is the likelier one, and most are beyond doubt."""
    return bool(log_probabilities.exp().min() > 0.5 and log_probabilities.median() > _CERTAIN)
