"""The processes that share one model's work, as the numerical layers see them.

Every rank makes the same calls in the same order, on one thread. This class is a process on its
own; `sampletgp_torch.distributed` puts several behind it, by overriding `current`,
`together`, `sum` and `exchange`.
"""

import pickle
import zlib
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self, TypeVar

import numpy as np

_Value = TypeVar("_Value")


class Ranks:
    """A copy is the same object, and a pickle opens as `ALONE`.

    Attributes:
        rank, size: This process's number, and how many there are.
    """

    rank = 0
    size = 1

    def current(self) -> "Ranks":
        """Those that new work should use: `ALONE` once the process group has been destroyed."""
        return self

    def together(self, task: str) -> AbstractContextManager[None]:
        """A block that all ranks enter and leave; an exception in one is raised in all.

        An error that callers recover from, such as `LinAlgError`, keeps its class.
        """
        return nullcontext()

    def sum(self, array: np.ndarray) -> np.ndarray:
        """The sum over the ranks, the same on each to the last bit. It may overwrite `array`."""
        return array

    def exchange(self, parts: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Send one array to each rank, and get one from each. They differ only in length."""
        return list(parts)

    def gather(self, part: np.ndarray) -> list[np.ndarray]:
        """Each rank's array."""
        return self.exchange([part] * self.size)

    def decide(self, value: _Value) -> _Value:
        """The value of rank 0."""
        return self._everyones(None if self.rank else value)[0]

    def require_same(self, values: Mapping[str, Any]) -> None:
        """Raise `ValueError` on all ranks, with the names of the values that differ."""
        if self.size == 1:
            return
        first, *others = self._everyones({name: digest(value) for name, value in values.items()})
        for rank, other in enumerate(others, 1):
            if names := [name for name in first | other if first.get(name) != other.get(name)]:
                raise ValueError(
                    f"Ranks 0 and {rank} differ in {', '.join(names)}. Every rank needs all the "
                    "data and the same model and arguments, to the last bit: seed the random "
                    "numbers alike, do not split the data or the test points yourself, and use "
                    "the same library versions, kind of processor and number of threads."
                )

    def share(self, count: int) -> slice:
        """This rank's part of `range(count)`."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def _everyones(self, value: Any) -> list[Any]:
        if self.size == 1:
            return [value]
        parts = self.gather(np.frombuffer(pickle.dumps(value), np.uint8))
        return [pickle.loads(part.tobytes()) for part in parts]

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __copy__(self) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _alone, ()


ALONE = Ranks()


def _alone() -> Ranks:
    return ALONE


def digest(value: Any) -> str:
    """An array's type, shape and checksum; any other value's `repr`."""
    if not isinstance(value, np.ndarray):
        return repr(value)
    return f"{value.dtype}{list(value.shape)} {zlib.crc32(np.ascontiguousarray(value).data):08x}"
