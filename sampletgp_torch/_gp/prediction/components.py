"""The compressed part's posterior at test points, from tree sums and conditioning sets.

That part is a sum of independent *components*, each times a factor at every point. There is one,
whose factor is the point's amplitude or its output's unit, unless the outputs are separable. Then
each combination is a component, and the outputs at one place share its work.

Tensors here are float64 and on the CPU.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._native.types import Floats, Ints
from ..._posterior.interpolant import Sums
from ..._posterior.joint import joint_kriging
from ..._posterior.kriging import Query
from ..._posterior.prepared import PreparedPosterior
from ..kernels.evaluation import KernelBlocks
from ..tensors import as_array
from .exact import distinct_rows
from .expansion import Tables, expanded, order_for

_NO_PAIRS = np.zeros((0, 2), np.int64)
_UNLIMITED = (math.inf, math.inf)


class Component(NamedTuple):
    """One component at `M` test points.

    Attributes:
        points: `(M, d)` as its kernel takes them.
        factors: `(M,)`, unless they are all one.
        count: Of all components.
    """

    prepared: PreparedPosterior
    points: Tensor
    factors: Tensor | None
    whole: PreparedPosterior
    count: int  # type: ignore[assignment]  # nobody needs the tuple's method

    @property
    def solve_seconds(self) -> tuple[float, float]:
        """Its share of `PreparedPosterior.solve_seconds`; a place has a row for each component."""
        once, each = self.whole.solve_seconds()
        return once / self.count, each

    def scaled(self, values: Tensor, power: int = 1) -> Tensor:
        """`(M, ...)` values times that power of the factors."""
        if self.factors is None:
            return values
        return values * self.factors.view(-1, *[1] * (values.dim() - 1)) ** power

    def places(self) -> tuple[Floats, Ints | slice]:
        """The points without the repeats that several outputs bring, and where each is."""
        array = as_array(self.points)
        if self.count == 1 or not len(array):
            return array.copy(), slice(None)
        first, inverse = distinct_rows(array)
        return array[first], inverse

    def prior(self, left: Tensor, right: Tensor) -> Tensor:
        """`(B, n, k)` values of its kernel at some of its points."""
        assert self.prepared.reduction.request
        kernel = self.prepared.reduction.request.kernel
        return KernelBlocks(kernel)(left, right, torch.tensor(kernel.theta))

    def prior_variance(self) -> Tensor:
        return self.prior(self.points[:, None], self.points[:, None])[:, 0, 0]


def components(prepared: PreparedPosterior, points: Tensor) -> list[Component]:
    """At `(M, d)` points. An unknown output is refused."""
    reduction, each = prepared.reduction, prepared.components()
    if reduction.request is None:
        return []
    reduced, factors = reduction.reduce(points), reduction.factors(points)
    if reduction.separation is None:
        return [Component(prepared, reduced, factors, prepared, 1)]
    outputs = reduction.request.kernel.outputs
    assert outputs and factors is not None
    shares = torch.from_numpy(reduction.separation.unmixing[outputs.of(as_array(reduced))])
    places = reduced.index_fill(1, torch.tensor(outputs.column), 0.0)
    return [
        Component(own, own.reduction.reduce(places), factors * shares[:, s], prepared, len(each))
        for s, own in enumerate(each)
    ]


def summed(component: Component, sums: Sums) -> Tensor:
    """`(M, k)` values of its tree sums."""
    array, rows = component.places()

    def compute(order: int) -> Tables:
        singles = sums(array, order)[rows]
        return Tables(singles, np.zeros((0, *singles.shape[1:2] * 2)))

    first = compute(order_for(component.points))
    return component.scaled(expanded(component.points, _NO_PAIRS, first, compute)[0])


def local_variance(component: Component) -> tuple[Tensor, np.ndarray]:
    """`(M,)` variances, and whether each is settled."""
    (array, rows), points = component.places(), component.points
    kriging = component.prepared.kriging()
    query = Query(array, order_for(points), 1.0, component.solve_seconds)
    explained, is_settled = kriging.explained(query)

    def tables(explained: Floats) -> Tables:
        return Tables(np.zeros((len(points), explained.shape[1], 0)), explained[rows])

    def compute(order: int) -> Tables:
        return tables(kriging.explained(query._replace(order=order))[0])

    pairs = np.arange(len(points))[:, None].repeat(2, axis=1)
    variance = component.prior_variance() - expanded(points, pairs, tables(explained), compute)[1]
    return component.scaled(variance, 2), is_settled[rows]


def explain_jointly(
    component: Component, pairs: Ints, strictness: float
) -> tuple[Tensor, Tensor, Tensor] | None:
    """What is explained of `(P, 2)` pairs and then of each point; the misses; and the sets.

    They are in the component's own units. The result is `None` where solves are the better way.
    """
    kriging, points = component.prepared.kriging(), component.points
    array = as_array(points)
    first, inverse = distinct_rows(array)
    query = Query(array[first], order_for(points), strictness, component.solve_seconds)
    # A symmetric block has each pair twice, and a shared baseline's recur in every batch.
    ends = inverse[pairs]
    keys = ends.min(axis=1) * len(first) + ends.max(axis=1)
    keys, which = np.unique(keys, return_inverse=True)
    distinct = np.column_stack([keys // len(first), keys % len(first)])
    is_swapped = ends[:, 0] > ends[:, 1]
    num_solves = int(np.count_nonzero(np.bincount(ends[:, 1])))

    def compute(query: Query) -> tuple[Tables, Ints] | None:
        found = joint_kriging(kriging, query, distinct, num_solves)
        if found is None:
            return None
        between = found.pairs[which]
        between[is_swapped] = between[is_swapped].swapaxes(1, 2)
        doubles = np.concatenate([between, found.own[inverse]])
        return Tables(found.misses[inverse], doubles), found.sets[inverse]

    def again(order: int) -> Tables:
        found = compute(query._replace(order=order, solve_seconds=_UNLIMITED))
        assert found
        return found[0]

    if (found := compute(query)) is None:
        return None
    every = np.concatenate([pairs, np.arange(len(points))[:, None].repeat(2, axis=1)])
    misses, explained = expanded(points, every, found[0], again)
    return explained, misses, torch.from_numpy(found[1])
