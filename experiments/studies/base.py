"""What the runner needs from a kind of experiment."""

import hashlib
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, Generic, TypeVar

from ..config.base import Section
from ..config.methods import Method
from ..config.schema import Config
from ..data.dataset import Floats
from ..data.sources import Source
from ..runner.isolate import Outcome

Settings = TypeVar("Settings", bound=Config)

_WITHOUT_EFFECT = {"published", "max_unpacked_mb"}


class Study(ABC, Generic[Settings]):
    """Construction reads the data, so that a bad file stops the run before any row starts."""

    def __init__(self, config: Settings, data_dir: Path, quick: bool) -> None:
        if quick:
            limits = config.limits.model_copy(update={"seconds": config.quick.seconds})
            config = config.model_copy(  # type: ignore[assignment]
                update={"sizes": config.quick.sizes, "seeds": config.seeds[:1], "limits": limits}
            )
        self.config = config
        self.quick = quick
        self.source = self._open(data_dir)

    @abstractmethod
    def _open(self, data_dir: Path) -> Source: ...

    @staticmethod
    @abstractmethod
    def measure(config: Any, name: str, problem: Any, seed: int) -> Outcome:
        """Run one method, in the capped process. The values must include `seconds`."""

    @abstractmethod
    def settings(self, name: str) -> Any:
        """All that decides a method's rows besides size and seed, as plain JSON values."""

    def lender(self, name: str) -> str | None:
        """The method whose row this one builds on. `measure` gets that row's values as `lent`."""
        return getattr(self.config.methods[name], "fit_from", None)

    def grows_with_size(self, name: str) -> bool:
        """Whether the method's time is at least proportional to the size."""
        return True


def chosen_values(section: Section) -> dict[str, Any]:
    """The keys that differ from their defaults, less those that do not change a result."""
    ignored = set(Method.model_fields) if isinstance(section, Method) else _WITHOUT_EFFECT
    return section.model_dump(mode="json", exclude_defaults=True, exclude=ignored)


def digest(*arrays: Floats) -> str:
    """Changes when a data file's values do."""
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
