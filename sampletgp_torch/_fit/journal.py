"""What `fit` measures: taken from rank 0 for all ranks, and written down so that it can resume.

The optimisers are deterministic. A resumed fit therefore runs from the same start again, is given
the recorded results in place of new ones, and arrives where it stopped, with the same curvature
and trust region. The file has a line of JSON that identifies the fit, and one for each result.
Each line has a checksum, except in the files of earlier releases.
"""

import contextlib
import json
import os
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._gp.sharing import contents, ranks_of
from .._gp.tensors import as_array, working
from .._native.files import replacing
from .._native.ranks import digest
from .._native.types import Floats
from .objective import FitObjective
from .outputs import OutputColumn
from .parameters import raw_gradient, read_raw, trainable, write_raw
from .problem import Problem
from .structure import ModelStructure

# The first line of a checkpoint names its format. Released values must stay readable.
_FORMAT = "sampletgp_torch fit checkpoint 2"
# The same, from a fit with a higher floor on the noise.
_FORMER = "sampletgp_torch fit checkpoint 1"
_NETWORKS = "starts networks"  # a key of that line
_SAME_POINT = 1e-7  # between raw parameters; another processor may round the optimiser otherwise
_SAME_LOSS = 1e-5  # per point; the first evaluation is dense, so only float32 could move it


class _OtherFit(ValueError):
    """The checkpoint is not this fit's."""


class Journal:
    """The measurements of one `fit`. Only rank 0 touches the file, if there is one.

    Args:
        arguments: Those of `fit` that set its path.
    """

    def __init__(self, model: nn.Module, path: Path | None, arguments: dict[str, Any]) -> None:
        self.ranks = ranks_of(model)
        self.parameters = list(trainable(model).values())
        self._model = model
        self._path = path
        self._arguments = arguments
        self._pending: list[dict[str, Any]] = []
        self._is_verified = False

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Around the whole fit. It puts the model where a recorded fit started."""
        before = read_raw(self.parameters)
        with self.ranks.together("fit"):
            if self.ranks.size > 1:
                arguments = {f"fit's {name}": value for name, value in self._arguments.items()}
                self.ranks.require_same({**contents(self._model), **arguments})
            try:
                is_read = self._path is not None and not self.ranks.rank
                start, self._pending = self.ranks.decide(self._read() if is_read else (before, []))
                write_raw(self.parameters, start)
                yield
            except _OtherFit as error:
                write_raw(self.parameters, before)
                raise ValueError(*error.args) from None

    def is_former(self) -> bool:
        """Whether the file is from version 0.2, and so must go on under that version's floor."""
        return _FORMER.encode() in self._head()

    def knows_networks(self) -> bool:
        """False for a file of version 0.3 or earlier, which gave a network no start of its own."""
        head = self._head()
        return not head or f'"{_NETWORKS}": true'.encode() in head

    def _head(self) -> bytes:
        head = b""
        if self._path and not self.ranks.rank:
            with contextlib.suppress(OSError), self._path.open("rb") as file:  # `opened` reports it
                head = file.readline()
        with self.ranks.together("reading the checkpoint"):
            return self.ranks.decide(head)

    def watching(self, objective: FitObjective) -> FitObjective:
        """The objective, with its results going through `measured`."""
        return _Watched(objective, self) if self._path or self.ranks.size > 1 else objective

    def measured(self, what: str, measure: Callable[[], Floats]) -> Floats:
        """The recorded result at the model's current parameters, or else a new one."""
        with self.ranks.together(f"evaluating {what}"):
            raw = self.ranks.decide(read_raw(self.parameters))
            write_raw(self.parameters, raw)
            is_first = bool(self._pending) and not self._is_verified
            recorded = self._recall(what, raw)
            if recorded is not None and not is_first:
                return recorded
            value = self.ranks.decide(measure())
            if is_first:  # it shows what no tensor does, such as a kernel's smoothness
                if recorded is None or not np.allclose(value, recorded, _SAME_LOSS, _SAME_LOSS):
                    raise self._other_fit("another kernel, mean, prior or likelihood")
                self._is_verified = True
                return recorded
            self._append({"what": what, "at": raw.tolist(), "value": value.tolist()})
            return value

    def _recall(self, what: str, raw: Floats) -> Floats | None:
        for index, entry in enumerate(self._pending):
            if entry["what"] == what and np.allclose(entry["at"], raw, _SAME_POINT, _SAME_POINT):
                return np.array(self._pending.pop(index)["value"])
        return None

    def _read(self) -> tuple[Floats, list[dict[str, Any]]]:
        """The raw starting values and the results so far; a new file if there is none."""
        assert self._path
        if self._path.is_dir() or not self._path.parent.is_dir():
            raise ValueError(f"checkpoint must be a file in an existing folder, not {self._path}.")
        fitted = trainable(self._model)
        identity = self._arguments | {
            name: list(array.shape) if name in fitted else digest(array)
            for name, array in contents(self._model).items()
        }
        data = self._path.read_bytes() if self._path.exists() else b""
        if not data:
            start = read_raw(self.parameters)
            head = {"format": _FORMAT, "fit": identity, "start": start.tolist(), _NETWORKS: True}
            with replacing(self._path) as file:
                file.write(_line(head))
            return start, []
        whole = data[: data.rfind(b"\n") + 1]  # a kill may have cut the last line short
        try:
            head, *entries = map(_read_line, whole.splitlines())
            theirs, start = dict(head["fit"]), _floats(head["start"])
            is_valid = (
                head["format"] in (_FORMAT, _FORMER)
                and start.ndim == 1
                and not np.isnan(start).any()
                and (theirs != identity or len(start) == len(read_raw(self.parameters)))
                and all(_is_result(entry, len(start)) for entry in entries)
            )
        except (ValueError, KeyError, TypeError, AttributeError):
            is_valid = False
        if not is_valid:
            raise ValueError(
                f"{self._path} is not a checkpoint of fit, or is damaged. It was left as it is: "
                "name another file, or delete it to start afresh."
            )
        for name in identity | theirs:
            # A fixed raw noise is rounded otherwise since then; the first loss checks its value.
            is_migrated = head["format"] == _FORMER and name.endswith(".raw_noise")
            if identity.get(name) != theirs.get(name) and not is_migrated:
                raise self._other_fit(f"other values of {name}")
        os.truncate(self._path, len(whole))
        return start, entries

    def _append(self, entry: dict[str, Any]) -> None:
        if self._path and not self.ranks.rank:
            _write_line(self._path, entry)

    def _other_fit(self, difference: str) -> _OtherFit:
        return _OtherFit(
            f"The checkpoint {self._path} is of a fit with {difference}. It was left as it is: "
            "name another file, or delete it to start afresh."
        )


def _checksum(record: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(record).encode())


def _read_line(line: bytes) -> dict[str, Any]:
    record = json.loads(line)
    if "checksum" in record and record.pop("checksum") != _checksum(record):
        raise ValueError("The checksum does not match.")
    return record


def _floats(values: Any) -> Floats:
    array = np.array(values)
    if array.dtype != np.float64:
        raise TypeError("These are not numbers.")
    return array


def _is_result(entry: dict[str, Any], count: int) -> bool:
    """Whether it has the form of a measurement at `count` raw parameters."""
    shape = _floats(entry["value"]).shape
    expected = {"the loss": (), "the gradient": (1 + count,)}
    return (
        entry.keys() == {"what", "at", "value"}
        and _floats(entry["at"]).shape == (count,)
        and shape == expected.get(entry["what"].partition(" on ")[0], shape)
    )


def _line(record: dict[str, Any]) -> bytes:
    return json.dumps(record | {"checksum": _checksum(record)}).encode() + b"\n"


def _write_line(path: Path, record: dict[str, Any]) -> None:
    with path.open("ab") as file:
        file.write(_line(record))
        file.flush()
        os.fsync(file.fileno())


class _Watched:
    """A `FitObjective` whose loss is a plane through the measured value and gradient."""

    def __init__(self, objective: FitObjective, journal: Journal) -> None:
        self._objective = objective
        self._journal = journal
        self.size = objective.size
        self.count = objective.count

    def __call__(self) -> Tensor:
        if not torch.is_grad_enabled():
            return self._measured("the loss", lambda: as_array(self._objective()))
        found = self._measured("the gradient", self._loss_and_gradient)
        raw = torch.cat([working(each.raw).flatten() for each in self._journal.parameters])
        return found[0] + found[1:] @ (raw - raw.detach())

    def subsample(self, size: int, structure: ModelStructure | None = None) -> "_Watched":
        return _Watched(self._objective.subsample(size, structure), self._journal)

    def problem(self) -> Problem:
        return self._objective.problem()

    def precision(self, outputs: OutputColumn) -> Tensor:
        return self._measured("the precision", lambda: as_array(self._objective.precision(outputs)))

    def _loss_and_gradient(self) -> Floats:
        loss = self._objective()
        return np.append(loss.item(), raw_gradient(loss, self._journal.parameters))

    def _measured(self, what: str, measure: Callable[[], Floats]) -> Tensor:
        return torch.tensor(self._journal.measured(f"{what} on {self.size} points", measure))
