"""What an `ExactGP` must override to never copy its training data per batch of test points."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from gpytorch import Module, settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ExactGP
from torch import Tensor

from .._system import Diagnostics
from .derivatives import untransformed
from .kernel import samplet_kernels
from .layout import Layout, has_columns
from .likelihood import samplet_normal
from .prediction.strategy import SampletPredictionStrategy
from .tensors import broadcast, compact, concatenate, with_batch
from .validation import as_argument, as_points, as_table, as_targets


class _Observations(NamedTuple):
    inputs: tuple[Tensor, ...]  # each (*batch, q, d)
    targets: Tensor  # (*batch, q), or (*batch, q, T)


class SampletModelMixin(ExactGP):
    """Goes in front of an `ExactGP` class whose covariance comes from a `SampletKernel`.

    The prior at the test points is evaluated on its own, so `forward` must treat each point
    independently. A fantasy model keeps its new observations apart from the training data, and
    joins them only when `train_inputs` or `train_targets` is read.
    """

    _fantasies: tuple[_Observations, ...] = ()

    @property
    def diagnostics(self) -> Diagnostics | None:
        """What the latest factorisation did; `None` before the first."""
        return next((kernel.diagnostics for kernel in samplet_kernels(self)), None)

    @property
    def train_inputs(self) -> Any:
        self._join_fantasies()
        return self._train_inputs

    @train_inputs.setter
    def train_inputs(self, value: Any) -> None:
        self._join_fantasies()
        object.__setattr__(self, "_train_inputs", value)

    @property
    def train_targets(self) -> Any:
        self._join_fantasies()
        return self._train_targets

    @train_targets.setter
    def train_targets(self, value: Any) -> None:
        self._join_fantasies()
        object.__setattr__(self, "_train_targets", value)

    @property
    def train_batch_shape(self) -> torch.Size:
        """The batch shape of `train_targets`, without joining the fantasies."""
        targets = [self._train_targets, *(new.targets for new in self._fantasies)]
        shapes = [x.shape[:-2] for new in self._fantasies for x in new.inputs]
        return broadcast(*(y.shape[: -self._target_dims] for y in targets), *shapes)

    @property
    def _target_dims(self) -> int:
        return 2 if has_columns(self.likelihood) else 1

    def _join_fantasies(self) -> None:
        if not self._fantasies:
            return
        batch_shape, event_dims = self.train_batch_shape, self._target_dims
        parts = [_Observations(self._train_inputs, self._train_targets), *self._fantasies]
        self._fantasies = ()
        self.train_inputs = tuple(
            with_batch(concatenate(pieces, 2), batch_shape, 2)
            for pieces in zip(*(part.inputs for part in parts), strict=True)
        )
        targets = concatenate([part.targets for part in parts], event_dims)
        self.train_targets = with_batch(targets, batch_shape, event_dims)

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Self:
        """Move or convert the model. BoTorch does so, to no effect, at every acquisition call."""
        fantasies, self._fantasies = self._fantasies, ()
        try:
            # Torch crashes if parameters are moved inside nested transforms of `torch.func`.
            return untransformed(partial(super()._apply, fn))
        finally:
            self._fantasies = tuple(
                _Observations(tuple(map(fn, new.inputs)), fn(new.targets)) for new in fantasies
            )

    def __call__(self, *args: Any, **kwargs: Any) -> MultivariateNormal:
        args = tuple(as_argument("The inputs", x) for x in args)
        has_data = self._train_inputs is not None and self._train_targets is not None
        if self.training or settings.prior_mode.on() or not has_data:
            prior = super().__call__(*args, **kwargs)
            return samplet_normal(prior.loc, prior.lazy_covariance_matrix, Layout.of(prior))
        strategy = self.samplet_strategy(**kwargs)
        inputs = [x.unsqueeze(-1) if x.dim() == 1 else x for x in args]
        prior = Module.__call__(self, *inputs, **kwargs)
        mean, covariance = strategy.exact_prediction(prior.loc, prior.lazy_covariance_matrix)
        return samplet_normal(mean, covariance, strategy.layout)

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        """As in `ExactGP`; arrays and tables are converted."""
        if inputs is not None:
            inputs = inputs if isinstance(inputs, list | tuple) else [inputs]
            inputs = tuple(as_argument("inputs", x) for x in inputs)
        super().set_train_data(inputs, as_argument("targets", targets), strict)

    def samplet_strategy(self, **kwargs: Any) -> SampletPredictionStrategy:
        """The prediction strategy of a model in eval mode, factoring the data if need be."""
        if self.prediction_strategy is None:  # type: ignore[has-type]
            inputs = list(self.train_inputs)
            prior = self._get_train_prior_distribution(inputs, **kwargs)
            self.prediction_strategy = SampletPredictionStrategy(
                inputs, prior, self.train_targets, self.likelihood
            )
        return self.prediction_strategy

    def get_fantasy_model(self, inputs: Any, targets: Tensor, **kwargs: Any) -> Self:
        """A copy of the model that has also seen new observations.

        A few share the factor. Many get a new one, at the copy's first prediction.

        Args:
            inputs: `(*batch, q, d)`, or a list of such. Predictions are differentiable in them.
            targets: `(*batch, q)`, possibly with further batch dimensions in front. For several
                outputs, `(*batch, q, T)` with NaN in the gaps.
            kwargs: `noise`, `(*batch, q)`, for a fixed-noise likelihood; the rest go to `forward`.
        """
        if self.training:
            raise RuntimeError("Fantasy observations need a model in eval mode: call model.eval().")
        inputs = inputs if isinstance(inputs, list | tuple) else [inputs]
        inputs = tuple(as_points("inputs", x) for x in inputs)
        if has_columns(self.likelihood):
            targets = as_table("targets", targets, inputs[0].size(-2), self.likelihood.num_tasks)
        else:
            targets = as_targets("targets", targets, inputs[0].shape[:-1])
        new = _Observations(inputs, targets)
        noise = {}
        if (variances := kwargs.pop("noise", None)) is not None:
            variances = compact(as_argument("noise", variances), 1)
            noise["noise"] = variances.expand(*variances.shape[:-1], new.targets.size(-1))
        likelihood = self.likelihood.get_fantasy_likelihood(**noise)
        prior = Module.__call__(self, *inputs, **kwargs)
        strategy = self.samplet_strategy(**kwargs).conditioned(inputs, prior, new.targets, **noise)

        shared = [self._train_inputs, self._train_targets, self._fantasies]
        shared += [value for value in vars(self).values() if isinstance(value, Tensor)]
        memo: dict[int, Any] = {id(value): value for value in shared}
        model = copy.deepcopy(self, {**memo, id(self.likelihood): likelihood})
        model._fantasies, model.prediction_strategy = (*self._fantasies, new), strategy
        return model
