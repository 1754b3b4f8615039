"""Autograd for functions that are computed on arrays: each derivative is right or raises.

An `Operation` `f` brings fast code for its value and its gradient. Its other derivatives all come
from the scalar `Φ(x, c) = ⟨c, f(x)⟩`, which torch differentiates one tile at a time. The gradient
is `∇ₓ Φ` at the cotangent `c`, and the change along `t` is `∇_c Dₜ Φ`. As derivatives commute, each
of those is differentiated again, in either mode, by one more `D`.

`once_differentiable` is no substitute for `final`: its error is not connected to the inputs, so
`torch.autograd.functional.hessian` never reaches it and returns zero.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._native.autograd import ArrayFunction, gradients_of, save

Tile = tuple[Any, ...]
"""An index into each input of an operation, and then one into its result."""

_HIGHEST_ORDER = 2  # beyond it, rounding swamps a Matérn kernel's derivatives at close points
_ORDER_TOO_HIGH = (
    "Kernels and predictions have first and second derivatives only. For a higher one, take "
    "finite differences of the second."
)


class Operation(ABC):
    """A function of float64 CPU tensors, twice differentiable in bounded memory."""

    def __call__(self, *inputs: Tensor) -> Tensor:
        return _Value.apply(self, *inputs)

    @abstractmethod
    def value(self, *inputs: Any) -> Tensor:
        """The result, by any means."""

    @abstractmethod
    def pull_back(self, needs: tuple[bool, ...], *tensors: Any) -> Sequence[Tensor | None]:
        """The gradient in each input that `needs` marks, from the inputs and then a cotangent."""

    @abstractmethod
    def tiles(self, *inputs: Any) -> Iterable[Tile]:
        """Parts that are small enough for `formula`, and whose results add up to the whole."""

    @abstractmethod
    def formula(self, *inputs: Any) -> Tensor:
        """The result on one tile, by functions that torch can differentiate twice."""


def final(refusal: str, function: Callable[..., Any], *tensors: Tensor) -> Any:
    """`function(*tensors)`, whose derivatives raise `NotImplementedError(refusal)` when needed."""
    return _Final.apply(refusal, function, *tensors)


def under_torch_func() -> bool:
    """Whether a transform such as `torch.func.grad` is running."""
    return torch._C._are_functorch_transforms_active()


def untransformed(function: Callable[..., Any], *tensors: Tensor) -> Any:
    """`function(*tensors)` as a constant. Under `torch.func`, only here do tensors hold data."""
    if not under_torch_func():
        return function(*tensors)
    results: list[Any] = []
    constants = (tensor.detach() for tensor in tensors)
    _Untransformed.apply(lambda *plain: results.append(function(*plain)), *constants)
    return results[0]


def is_constant(tensor: Tensor) -> bool:
    """Whether no derivative, of either mode, can flow through the tensor."""
    if tensor.requires_grad or under_torch_func():
        return False
    return torch.autograd.forward_ad.unpack_dual(tensor).tangent is None


@dataclass(frozen=True)
class _Derivative:
    """A gradient of `D … D Φ`. Its arguments are the inputs, the cotangent and the directions.

    Attributes:
        wanted: Positions of the arguments that the gradient is in.
        steps: For each `D`, the positions of the arguments that move. Each adds its direction to
            the arguments.
    """

    operation: Operation
    num_inputs: int
    wanted: tuple[int, ...]
    steps: tuple[tuple[int, ...], ...] = ()

    def order(self, *further: tuple[int, ...]) -> int:
        """How many of its steps, and of further ones, move the operation's inputs."""
        steps = (*self.steps, *further)
        return sum(any(position < self.num_inputs for position in step) for step in steps)

    def __call__(self, *arguments: Tensor) -> tuple[Tensor, ...]:
        # `backward` cannot tell which gradients are used. Autograd reaches a tripwire only if one
        # in the inputs is.
        tripwire = None
        if self.order(self.wanted) >= _HIGHEST_ORDER:
            inputs = arguments[: self.num_inputs]
            tripwire = final(_ORDER_TOO_HIGH, lambda *_: torch.zeros(()), *inputs)
        return _DerivativeFunction.apply(self, *arguments, tripwire)

    def evaluate(self, *arguments: Tensor) -> tuple[Tensor, ...]:
        if not self.steps:
            needs = tuple(position in self.wanted for position in range(self.num_inputs))
            gradients: Any = self.operation.pull_back(needs, *arguments)
            return tuple(gradients[position] for position in self.wanted)
        sums = tuple(torch.zeros_like(arguments[position]) for position in self.wanted)
        moving = [position for step in self.steps for position in step]
        for tile in self.operation.tiles(*arguments[: self.num_inputs]):
            indices = list(tile)
            for position in moving:
                indices.append(indices[position])
            parts = [tensor.detach()[i] for tensor, i in zip(arguments, indices, strict=True)]
            for position in (*moving, *self.wanted):
                parts[position].requires_grad_()
            for total, position, part in zip(sums, self.wanted, self._on_tile(parts), strict=True):
                total[indices[position]] += part
        return sums

    @torch.enable_grad()
    def _on_tile(self, parts: list[Tensor]) -> Sequence[Tensor]:
        cotangent, *directions = parts[self.num_inputs :]
        scalar: Any = (self.operation.formula(*parts[: self.num_inputs]) * cotangent).sum()
        for step in self.steps:
            slopes = gradients_of(scalar, [parts[position] for position in step], again=True)
            scalar = sum((slope * directions.pop(0)).sum() for slope in slopes)
        return gradients_of(scalar, [parts[position] for position in self.wanted], again=False)


def _given(tensors: Sequence[Tensor | None]) -> dict[int, Tensor]:
    return {position: tensor for position, tensor in enumerate(tensors) if tensor is not None}


def _backward(ctx: Any, derivative: _Derivative, *cotangents: Tensor) -> list[Tensor | None]:
    """The gradient in each saved tensor."""
    saved = ctx.saved_tensors
    gradients: dict[int, Tensor] = {}
    if derivative.wanted and cotangents:
        gradients.update(zip(derivative.wanted, derivative(*saved, *cotangents), strict=True))
    return [gradients.get(position) for position in range(len(saved))]


def _marked(needs: Sequence[bool], start: int = 0) -> tuple[int, ...]:
    return tuple(position for position in range(start, len(needs)) if needs[position])


class _Value(ArrayFunction):
    @staticmethod
    def forward(operation: Operation, *inputs: Tensor) -> Tensor:
        return operation.value(*inputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.operation = inputs[0]
        ctx.shape = output.shape
        save(ctx, *inputs[1:])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        needs = ctx.needs_input_grad[1:]
        gradient = _Derivative(ctx.operation, len(needs), _marked(needs))
        return None, *_backward(ctx, gradient, *_given(cotangents).values())

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        count = len(tangents) - 1
        moving = _given(tangents[1:])
        change = _Derivative(ctx.operation, count, wanted=(count,), steps=(tuple(moving),))
        any_cotangent = torch.zeros(ctx.shape, dtype=torch.float64)  # Φ is linear in it
        return change(*ctx.saved_tensors, any_cotangent, *moving.values())[0]


class _DerivativeFunction(ArrayFunction):
    """A `_Derivative`, given its arguments and then its tripwire."""

    @staticmethod
    def forward(derivative: _Derivative, *arguments: Tensor) -> tuple[Tensor, ...]:
        return derivative.evaluate(*arguments[:-1])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.derivative = inputs[0]
        save(ctx, *inputs[1:-1])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        own = ctx.derivative
        given = _given(cotangents)
        step = tuple(own.wanted[index] for index in given)
        is_last = own.order(step) >= _HIGHEST_ORDER
        wanted = _marked(ctx.needs_input_grad[1:-1], start=own.num_inputs if is_last else 0)
        following = replace(own, wanted=wanted, steps=(*own.steps, step))
        trip = torch.zeros(()) if is_last else None
        return None, *_backward(ctx, following, *given.values()), trip

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        moving = _given(tangents[1:])
        following = replace(ctx.derivative, steps=(*ctx.derivative.steps, tuple(moving)))
        return following(*ctx.saved_tensors, *moving.values())


class _Final(ArrayFunction):
    @staticmethod
    def forward(refusal: str, function: Callable[..., Any], *tensors: Tensor) -> Any:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.refusal = inputs[0]
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[None, ...]:
        if _given(cotangents):
            raise NotImplementedError(ctx.refusal)
        return (None,) * len(ctx.needs_input_grad)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Any:
        raise NotImplementedError(ctx.refusal)


class _Untransformed(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[..., None], *tensors: Tensor) -> None:
        function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: None) -> None:
        """Nothing is differentiated."""

    @staticmethod
    def vmap(info: Any, in_dims: Any, *arguments: Any) -> Any:
        raise NotImplementedError(
            "torch.func.vmap cannot map over a model's inputs or hyperparameters. Give them a "
            "batch dimension instead; for derivatives at each point, differentiate the sum."
        )
