"""A published study's raw results, from which its page and plots can be drawn again."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from ..config.load import parse_config
from ..config.schema import Config
from ..errors import InputError
from ..runner.results import Results, Row


@dataclass(frozen=True)
class Run:
    """All that a report needs besides the rows. `config` is as it ran, after any flags."""

    name: str
    command: str
    config: Config
    quick: bool


class Raw:
    """`raw/NAME/` beside the pages: `run.json`, `results.json`, and the arrays of the plots."""

    def __init__(self, published: Path, name: str) -> None:
        self.results = Results(published / "raw" / name)
        self._path = self.results.directory / "run.json"

    @staticmethod
    def names(published: Path) -> list[str]:
        return sorted(path.parent.name for path in published.glob("raw/*/run.json"))

    def write(self, run: Run, results: Results, rows: Iterable[Row]) -> None:
        config = run.config.model_dump(mode="json", exclude_defaults=True)
        if "file" in config.get("data", {}) and Path(config["data"]["file"]).is_absolute():
            config["data"]["file"] = Path(config["data"]["file"]).name
        self.results.replace_with(results, rows)
        record = {"command": run.command, "quick": run.quick, "config": config}
        self._path.write_text(json.dumps(record, indent=1, ensure_ascii=False) + "\n", "utf-8")

    def run(self) -> Run:
        try:
            record = json.loads(self._path.read_text("utf-8"))
            config = parse_config(record["config"], self._path)
            return Run(self._path.parent.name, record["command"], config, record["quick"])
        except (ValueError, TypeError, KeyError) as error:
            raise InputError(f"{self._path} is damaged ({error}). Publish it again.") from error
