"""A factor of the inverse in the samplet basis, by conditioning from coarse to fine."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._native.threads import serial_blas
from ...._native.types import Floats
from ... import geometry
from ...control import control
from ...interface import Method, System
from ...options import Compression
from ...request import Request
from ...sampled import small_eigenvalue
from ...timing import timed
from . import widths
from .basis import Basis, Clusters
from .groups import Groups, form_groups
from .step import Setting, State, step
from .stream import Layout, Scratch, Stream

_PATCHES, _PATCH_SIZE = 32, 32  # whose spectra give the guess of the small eigenvalues
_SCALE_DRIFT = 2.0  # of one point's scale against another's, before the basis is built anew


class Kept(NamedTuple):
    """The basis, and the state of error control with the options that it was for."""

    basis: Basis
    groups: Groups
    state: State | None = None
    made_for: Compression | None = None


@dataclass(frozen=True)
class Multilevel:
    name: str = "multilevel"

    def cost(self, request: Request) -> float:
        return math.inf

    def factor(self, request: Request, kept: Kept | None) -> tuple[System, Kept]:
        seconds: dict[str, float] = {}
        with serial_blas():
            with timed(seconds, "basis"):
                request.variance  # noqa: B018  (refuses a kernel that is not finite)
                kept = kept if kept and _fits(kept.basis.clusters, request) else None
                clusters = kept.basis.clusters if kept else _new_clusters(request)
                eigenvalue = _small_eigenvalue(clusters, request)
                kept = _with_scales(kept, clusters, _scales(request, eigenvalue), request)
            rules = clusters.rules
            layout = Layout(rules.size, rules.site, rules.charge)
            limits = request.options.max_memory, request.options.progress
            stream = Stream(request.kernel, clusters.sites, layout, Scratch(), *limits)
            setting = Setting(request, kept.basis, kept.groups, stream, eigenvalue, seconds)
            follows = request.budget.follows_history
            state = kept.state if follows and kept.made_for == request.options else None
            accepted = control(partial(step, setting), state or _first_state(setting), _ATTEMPTS)
        if follows:
            kept = kept._replace(state=accepted.state, made_for=request.options)
        return accepted.system, kept


_ATTEMPTS = 10
METHODS: tuple[Method, ...] = (Multilevel(),)


def _fits(clusters: Clusters, request: Request) -> bool:
    if not np.array_equal(clusters.points, request.points):
        return False
    return geometry.still_serves(clusters.axis_scales, geometry.axis_scales(request), request)


def _new_clusters(request: Request) -> Clusters:
    scales = geometry.rounded(geometry.axis_scales(request))
    return Clusters.build(request.points, scales, request.options.max_memory)


def _small_eigenvalue(clusters: Clusters, request: Request) -> float:
    size = min(_PATCH_SIZE, request.size)
    starts = np.unique(np.linspace(0, request.size // size - 1, _PATCHES).astype(np.int64)) * size
    patches = clusters.tree.order[starts[:, None] + np.arange(size)]
    return small_eigenvalue(request.kernel, request.noise, request.points, patches)


def _scales(request: Request, eigenvalue: float) -> Floats:
    """`(N,)`. Noise below the small eigenvalues makes no point more telling than another."""
    if request.noise.is_constant:
        return np.ones(request.size)
    return np.sqrt(eigenvalue / np.maximum(request.noise.variances, eigenvalue))


def _with_scales(kept: Kept | None, clusters: Clusters, scales: Floats, request: Request) -> Kept:
    if kept is None:
        return Kept(Basis.build(clusters, scales), form_groups(clusters.tree))
    ratios = kept.basis.scales / scales
    drift = _SCALE_DRIFT if request.budget.follows_history else 1.0
    if ratios.max() <= drift * ratios.min():
        return kept
    return kept._replace(basis=Basis.build(clusters, scales))


def _first_state(setting: Setting) -> State:
    width = widths.FIRST[setting.basis.clusters.dimension]
    if not setting.request.options.tolerance:
        width = len(setting.basis.clusters.tree.child)
    return State(np.full(len(setting.groups.stage), width))
