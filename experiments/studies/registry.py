"""The study behind each value of a config's `study` key."""

from pathlib import Path
from typing import Any

from ..config.schema import Config
from .base import Study
from .compression import MatrixCompression
from .optimization import Optimization
from .regression import Regression
from .signal import SignalCompression

_STUDIES: dict[str, type[Study[Any]]] = {
    "regression": Regression,
    "optimization": Optimization,
    "compression": MatrixCompression,
    "signal": SignalCompression,
}


def open_study(config: Config, data_dir: Path, quick: bool = False) -> Study[Any]:
    return _STUDIES[config.study](config, data_dir, quick)
