"""A prepared posterior as named arrays, and back.

What only a factor can give is kept in the rows of the training data, where every release can read
it. The rest is a cache in the coordinates of the tree, which the kernel alone can give again. It is
used only by the code that wrote it, on the very same matrix.
"""

import functools
import hashlib
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib.resources import files

import numpy as np
from linear_operator.utils.warnings import PerformanceWarning

from .._h2.admissibility import ErrorTable
from .._h2.clusters import Clusters
from .._h2.scaling import ScalingBasis
from .._h2.store import BlockStore
from .._h2.tree import Tree
from .._native.ranks import ALONE, digest
from .._native.registers import WIDTH, new_tiles
from .._native.threads import serial_blas
from .._native.types import Floats
from .._system import Request, System
from .._system.choice import candidates
from .._system.effort import NOTICEABLE, dense_seconds
from .._system.reduction import Reduction
from .kriging import Draws, LocalKriging
from .prepared import PreparedPosterior, once
from .treecode import TreeCode

Arrays = Mapping[str, np.ndarray]

# Draws are stored in single precision if that adds less than this share to the least noise.
_ROUNDING_SHARE = 1e-6
_SAME_FEATURES = 1e-9  # relative; another basis of the low-rank terms differs in the first digit
_REBUILT_SHARE = 0.5  # of a factor's time: roughly that of the tree, its table and the blocks


def arrays_of(prepared: PreparedPosterior) -> dict[str, np.ndarray]:
    """All that `RestoredPosterior` needs. Whatever has not been prepared yet is prepared now."""
    out = {"solve_seconds": np.array(prepared.solving_seconds())}
    if prepared.reduction.rank:
        out["low_rank/root"], out["low_rank/weights"] = prepared.coefficient_root()
        out["low_rank/features"] = _sketch(prepared)
    if prepared.reduction.request is None:
        return out
    if prepared.reduction.separation:
        for s, own in enumerate(prepared.components()):
            out |= {f"combinations/{s}/{name}": array for name, array in arrays_of(own).items()}
        return out
    if prepared.reduction.rescalings:
        out["draws/scales"] = prepared.reduction.scales(prepared.reduction.request.points)
    data, weights = prepared.draws()
    with np.errstate(over="ignore"):
        single = data.astype(np.float32)
    allowed = _ROUNDING_SHARE * prepared.code().request.noise.variances.min()
    out["draws/data"] = single if np.abs(single - data).max() ** 2 <= allowed else data
    out["draws/weights"], out["jitter"] = weights, np.array(prepared.jitter())
    return out | {f"cache/{name}": array for name, array in _cache_of(prepared.kriging()).items()}


def _cache_of(kriging: LocalKriging) -> dict[str, np.ndarray]:
    code, store = kriging.code, kriging.sets.source.store
    values = {
        "key": _key(code.request),
        **{f"tree/{name}": array for name, array in code.clusters.tree._asdict().items()},
        "axis_scales": code.clusters.axis_scales,
        "skeletons": digest(code.clusters.skeletons.rows),
        "scales": code.basis.scales[: 1 if code.request.noise.is_constant else None],
        "rotations": _scaling_tiles(code.basis.rotations),
        "errors": code.table.errors,
        "noise_scales": code.noise_scales,
        "eigenvalue": code.eigenvalue,
        "strictness": code.strictness,
        "store/least": store.least,
        "store/keys": store.keys,
        "store/values": store.values,
        "first_width": kriging.first_width,
    }
    return {name: np.asarray(value) for name, value in values.items()}


class RestoredPosterior(PreparedPosterior):
    """Takes from `arrays_of` an equal request's posterior what would need the factor.

    Args:
        is_factored: Whether `system` would answer at once.
    """

    def __init__(
        self,
        request: Request,
        system: Callable[[], System],
        is_factored: Callable[[], bool],
        arrays: Arrays,
    ) -> None:
        super().__init__(request, system)
        self._is_factored, self._arrays = is_factored, arrays

    def jitter(self) -> float:
        return float(self._arrays["jitter"]) if "jitter" in self._arrays else super().jitter()

    @serial_blas()
    def project(self, weights: Floats) -> Floats:
        return self.reduction.project(self.request.points, weights)

    def coefficient_root(self) -> tuple[Floats, Floats]:
        """The stored one, unless the features have another basis here."""
        ours = _sketch(self)
        theirs = self._arrays.get("low_rank/features", ours[:0])
        is_same = theirs.shape == ours.shape
        if not (is_same and np.abs(ours - theirs).max() <= _SAME_FEATURES * np.abs(ours).max()):
            return super().coefficient_root()
        return self._arrays["low_rank/root"], self._arrays["low_rank/weights"]

    def prefers_solves(self, count: int) -> bool:
        return False

    def solving_seconds(self) -> tuple[float, float]:
        fixed, each = self._arrays["solve_seconds"].tolist()
        return fixed, each

    def solve_seconds(self) -> tuple[float, float]:
        """With the time of the factor, while there is none."""
        fixed, each = self.solving_seconds()
        return fixed + (0.0 if self._is_factored() else self._factor_seconds()), each

    @once
    def _factor_seconds(self) -> float:
        return factor_seconds(self.request)

    def draws(self) -> Draws:
        if "draws/data" not in self._arrays:
            return super().draws()
        data, weights = self._arrays["draws/data"], self._arrays["draws/weights"]
        theirs = self._arrays.get("draws/scales", 1.0)
        ratios = theirs / self.reduction.scales(self.code_request().points)
        return (
            Draws(data, weights) if (ratios == 1).all() else Draws(data * ratios, weights / ratios)
        )

    def _for_combination(
        self, number: int, request: Request, system: Callable[[], System]
    ) -> PreparedPosterior:
        prefix = f"combinations/{number}/"
        own = {k.removeprefix(prefix): v for k, v in self._arrays.items() if k.startswith(prefix)}
        if not own:
            return PreparedPosterior(request, system)
        return RestoredPosterior(request, system, self._is_factored, own)

    @once
    def code(self) -> TreeCode:
        if cached := self._cached_code():
            return cached
        if _REBUILT_SHARE * self._factor_seconds() > NOTICEABLE:
            warnings.warn(
                "This posterior was saved by another release, or on a machine that rounds "
                "otherwise, so its tree and its blocks are built again. That takes about as long "
                "as a training step. Save it again here, and it will load faster.",
                PerformanceWarning,
                stacklevel=2,
            )
        return TreeCode.build(self.code_request())

    @once
    def kriging(self) -> LocalKriging:
        code, arrays = self.code(), self._arrays
        if code is not self._cached_code():
            return LocalKriging.build(code, self.draws())
        keys, values = arrays["cache/store/keys"], arrays["cache/store/values"]
        store = BlockStore(int(arrays["cache/store/least"]), keys, values, np.ones(len(keys), bool))
        return LocalKriging.build(code, self.draws(), store, int(arrays["cache/first_width"]))

    @once
    @serial_blas()
    def _cached_code(self) -> TreeCode | None:
        """The skeletons' transfer matrices are too large to store, so they are computed again."""
        request = self.code_request()
        cache = {name.removeprefix("cache/"): array for name, array in self._arrays.items()}
        if str(cache.get("key")) != _key(request):
            return None
        tree = Tree(*(cache[f"tree/{name}"] for name in Tree._fields))
        max_memory = request.options.max_memory
        clusters = Clusters.build(
            request.points, cache["axis_scales"], max_memory, ALONE, tree, request.kernel.outputs
        )
        if str(cache["skeletons"]) != digest(clusters.skeletons.rows):
            return None
        rotations = new_tiles(4 * len(cache["rotations"]))
        _scaling_tiles(rotations)[:] = cache["rotations"]
        basis = ScalingBasis(clusters, cache["scales"] * np.ones(request.size), rotations)
        sources = tree._asdict() | clusters.skeletons._asdict() | {"errors": cache["errors"]}
        table = ErrorTable(*(sources[name] for name in ErrorTable._fields))
        measured = float(cache["eigenvalue"]), float(cache["strictness"])
        return TreeCode(request, basis, table, cache["noise_scales"], *measured)


def factor_seconds(request: Request) -> float:
    """An estimate for one core."""
    if request.size < request.options.dense_below:
        return dense_seconds(request)
    part = Reduction.of(replace(request, ranks=ALONE)).request
    if part is None:
        return 0.0
    method, seconds = candidates(part)[0]
    return seconds or method.cost(part)


def _scaling_tiles(rotations: Floats) -> Floats:
    """A `(parents, 2, 8, 8)` view without the samplets' tiles, which no prediction reads."""
    return rotations.reshape(-1, 4, WIDTH, WIDTH)[:, :2]


@serial_blas()
def _sketch(prepared: PreparedPosterior) -> Floats:
    """`(r,)` sums that tell one basis of the features from another."""
    points = prepared.request.points
    return prepared.reduction.project(points, np.cos(np.arange(len(points)))[:, None])[:, 0]


def _key(request: Request) -> str:
    """A digest of all that the cache depends on. Some values stand for the kernel's formula."""
    some = request.points[None, :: -(-request.size // 32)]
    arrays = request.points, request.noise.variances, request.kernel.theta
    parts = *arrays, request.kernel.blocks(some, some), request.row_limit(1.0)
    return " ".join([_source_digest(), *map(digest, parts)])


@functools.cache
def _source_digest() -> str:
    """Of the code that gives the cache its meaning, so that no change of it can be overlooked."""
    package, found = files(__name__.partition(".")[0]), hashlib.sha256()
    for folder in ("_h2", "_posterior"):
        for path in sorted(package.joinpath(folder).iterdir(), key=lambda path: path.name):
            if path.name.endswith(".py"):
                found.update(path.read_bytes())
    return found.hexdigest()[:16]
