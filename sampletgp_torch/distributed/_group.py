"""`Ranks` on a gloo process group, with faults turned into errors on every rank.

Each exchange starts with a *roll call*, in which every rank tells every other what it is about to
do. A rank with an exception answers the next roll call with that, so the others learn of it in
place of waiting for data. A rank that has died is noticed there too, by its closed connections.
Short data travel with the roll call, since most exchanges are short and cost only their latency.
"""

import contextlib
import pickle
import threading
import weakref
import zlib
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from linear_operator.utils.errors import NanError, NotPSDError

from sampletgp_torch._extension import ALONE, OutOfTime, Ranks

# Error control and `fit` go on after these, which all ranks must do alike.
_RECOVERABLE = (np.linalg.LinAlgError, NotPSDError, NanError, MemoryError, OutOfTime)
_FAILED = -1  # in a roll call; no checksum is negative
_ROLL_BYTES = 2**15  # of data with a roll call, to all ranks; on loopback, no slower than none
_HEAD = 3  # integers before those: a checksum of the step, the length, and the sender's longest
_RESTART = "Start the job again; fit(model, checkpoint=...) resumes where it stopped."
_DESTROYED = (
    "The process group has been destroyed, and this rank holds only a part of the model's factor. "
    "Predict before destroy_process_group(), or call model.train() and model.eval() to factor "
    "again in this process alone."
)
_NOTHING = np.zeros(0, np.uint8)

_Result = TypeVar("_Result")


class RankError(RuntimeError):
    """Another rank has failed, died, fallen silent, or made a different call."""


class _Answer(NamedTuple):
    """What a rank was about to do; or its error, and the recoverable class of that, if any.

    Attributes:
        depth: The `together` blocks that it is in.
    """

    text: str
    depth: int
    has_failed: bool = False
    kind: type[Exception] | None = None


class GlooRanks(Ranks):
    """All ranks of the default group, on connections of their own."""

    _latest: ClassVar[dict[float, "GlooRanks"]] = {}  # by timeout, so that models share sockets

    def __init__(self, timeout: float) -> None:
        self.rank = dist.get_rank()
        self.size = dist.get_world_size()
        self._timeout = timeout
        self._world = weakref.ref(dist.group.WORLD)
        self._lost: str | None = None
        self._tasks: list[str] = []
        self._told = 0  # the depth of a block that another rank has just left by an error
        self._room = _ROLL_BYTES // (8 * self.size) * 8  # bytes, for each rank
        self._lock = threading.RLock()
        try:
            group = dist.new_group(backend="gloo", timeout=timedelta(seconds=timeout))
        except RuntimeError as error:
            raise RankError(
                f"Not all ranks called distribute within {timeout:g} s, or they cannot reach each "
                "other. Name the network in GLOO_SOCKET_IFNAME; if torchrun has just restarted "
                f"the ranks, start it with TORCH_DISABLE_SHARE_RDZV_TCP_STORE=1. ({error})"
            ) from error
        # Weakly, so that torch alone decides when the connections close.
        self._group = weakref.ref(group)

    @classmethod
    def of_default_group(cls, timeout: float) -> "GlooRanks":
        ranks = cls._latest.get(timeout)
        if ranks is None or ranks._lost or ranks._is_destroyed:
            ranks = cls._latest[timeout] = cls(timeout)
        return ranks

    @property
    def _is_destroyed(self) -> bool:
        return self._world() is None or self._world() is not dist.group.WORLD

    def current(self) -> Ranks:
        return ALONE if self._is_destroyed else self

    @contextlib.contextmanager
    def together(self, task: str) -> Iterator[None]:
        if not self._lock.acquire(blocking=False):
            raise RuntimeError(
                "A distributed model cannot be used from several threads at once, since the ranks "
                "would take the calls in different orders. Make them from one thread."
            )
        self._tasks.append(task)
        try:
            self._roll_call("start")
            try:
                yield
            except BaseException as error:
                if self._told != len(self._tasks):
                    self._announce(error)
                raise
            self._roll_call("end")
        finally:
            self._tasks.pop()
            self._lock.release()

    def sum(self, array: np.ndarray) -> np.ndarray:
        if not array.size:
            return array
        if array.nbytes <= self._room:
            return np.sum(self.gather(array[None]), axis=(0, 1), dtype=array.dtype)
        array = np.ascontiguousarray(array)
        self._roll_call(f"sum of {array.dtype}{list(array.shape)}")
        self._connected(lambda: dist.all_reduce(torch.from_numpy(array), group=self._group()))
        return array

    def exchange(self, parts: Sequence[np.ndarray]) -> list[np.ndarray]:
        own = parts[self.rank]
        sent = [
            _NOTHING if rank == self.rank else part.ravel().view(np.uint8)
            for rank, part in enumerate(parts)
        ]
        received = self._roll_call(f"exchange of {own.dtype}{list(own.shape[1:])}", sent)
        return [
            own if rank == self.rank else data.view(own.dtype).reshape(-1, *own.shape[1:])
            for rank, data in enumerate(received)
        ]

    def _roll_call(self, step: str, data: list[np.ndarray] | None = None) -> list[np.ndarray]:
        """If all ranks are at this step, swap bytes with each."""
        answer = _Answer(f"{' > '.join(self._tasks)} ({step})", len(self._tasks))
        answers, received = self._connected(lambda: self._call(answer, data))
        if answers:
            self._told = _first_failure(answers)[1].depth
            raise self._error_from(answers)
        return received

    def _call(
        self, answer: _Answer, data: list[np.ndarray] | None = None
    ) -> tuple[list[_Answer], list[np.ndarray]]:
        """The bytes from each rank; or, if they differ or any has failed, their answers."""
        self._told = 0
        code = _FAILED if answer.has_failed else zlib.crc32(answer.text.encode())
        received = self._swap_if_agreed(code, data or [_NOTHING] * self.size)
        if received is not None:
            return [], received
        pickles = self._swap_if_agreed(
            0, [np.frombuffer(pickle.dumps(answer), np.uint8)] * self.size
        )
        return [pickle.loads(each.tobytes()) for each in pickles or ()], []

    def _swap_if_agreed(self, code: int, data: list[np.ndarray]) -> list[np.ndarray] | None:
        lengths = [len(each) for each in data]
        sent = np.zeros((self.size, _HEAD + self._room // 8), np.int64)
        sent[:, :_HEAD] = [(code, length, max(lengths)) for length in lengths]
        for row, each in zip(sent, data if max(lengths) <= self._room else (), strict=False):
            row[_HEAD:].view(np.uint8)[: len(each)] = each
        found = np.empty_like(sent)
        dist.all_to_all_single(torch.from_numpy(found), torch.from_numpy(sent), group=self._group())
        codes, sizes, longest = found[:, :_HEAD].T
        if code == _FAILED or (codes != code).any():
            return None
        if longest.max() <= self._room:
            return [
                row[_HEAD:].view(np.uint8)[:size] for row, size in zip(found, sizes, strict=True)
            ]
        out = np.empty(sizes.sum(), np.uint8)
        tensors = torch.from_numpy(out), torch.from_numpy(np.concatenate(data))
        dist.all_to_all_single(*tensors, sizes.tolist(), lengths, group=self._group())
        return np.split(out, np.cumsum(sizes[:-1]))

    def _announce(self, error: BaseException) -> None:
        """Tell the others, and raise their error if it would take them elsewhere than this one."""
        kind = next((kind for kind in _RECOVERABLE if isinstance(error, kind)), None)
        answer = _Answer(f"{type(error).__name__}: {error}", len(self._tasks), True, kind)
        try:
            answers, _ = self._connected(lambda: self._call(answer))
        except RankError:
            if kind is None:
                return
            raise
        if _first_failure(answers)[1].kind is not kind:
            raise self._error_from(answers) from error

    def _error_from(self, answers: list[_Answer]) -> Exception:
        rank, answer = _first_failure(answers)
        if answer.has_failed:
            return (answer.kind or RankError)(f"Rank {rank} failed with {answer.text}")
        other = next(rank for rank, answer in enumerate(answers) if answer != answers[0])
        return self._close(
            f"The ranks are out of step: rank 0 is at {answers[0].text}, and rank {other} at "
            f"{answers[other].text}. Every rank must make the same calls on a distributed model, "
            "also those that read a lazy result such as .variance or .standard_errors."
        )

    def _connected(self, function: Callable[[], _Result]) -> _Result:
        """Call a function that talks to the others. If it breaks off, they can never go on."""
        if self._is_destroyed:
            raise RankError(_DESTROYED)
        if self._lost:
            raise RankError(self._lost)
        try:
            return function()
        except RuntimeError as error:
            cause = str(error).partition("] ")[2].partition(". This is")[0] or str(error)
        except BaseException as error:
            self._close(f"Rank {self.rank} broke off an exchange with {error!r}. {_RESTART}")
            if isinstance(error, _RECOVERABLE):
                raise RankError(self._lost) from error
            raise
        # Outside the handler, whose traceback would keep the connections open.
        raise self._close(
            f"Rank {self.rank} has lost another rank during {' > '.join(self._tasks)}: it has "
            f"ended, or has not made the same call within {self._timeout:g} s. Look for the first "
            f"error in the other ranks' output. {_RESTART} ({cause})"
        )

    def _close(self, reason: str) -> RankError:
        """Drop the connections, which ends the wait of any rank that counts on this one."""
        self._lost = reason
        dist.destroy_process_group(self._group())
        return RankError(reason)


def _first_failure(answers: list[_Answer]) -> tuple[int, _Answer]:
    """The one that all ranks follow; one without recovery goes first."""
    return min(enumerate(answers), key=lambda each: (not each[1].has_failed, bool(each[1].kind)))
