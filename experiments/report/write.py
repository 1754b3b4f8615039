"""Write a study's page and plots into a directory."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ..config.schema import CompressionStudy, OptimizationStudy, RegressionStudy, SignalStudy
from ..runner.results import Results
from ..studies.base import Study
from .curves import regret_figure, scaling_figure, signal_figure
from .figures import save
from .images import map_figure, pattern_figure
from .markdown import page
from .overview import Slot
from .summary import Entry, chosen_model, largest_finished

_MOST_MAPS = 3


def write_report(
    study: Study[Any],
    entries: list[Entry],
    results: Results,
    name: str,
    command: str,
    directories: list[Path],
    slot: Slot | None = None,
) -> None:
    """`NAME.md`, `NAME.png` and, for spatial data, `NAME-maps.png`, in each directory."""
    figures = {f"{name}{suffix}.png": f for suffix, f in _figures(study, entries, results).items()}
    text = page(study.config, entries, figures, command)
    for directory in directories:
        directory.mkdir(parents=True, exist_ok=True)
        (directory / f"{name}.md").write_text(text, encoding="utf-8")
        for file, figure in figures.items():
            save(figure, directory / file)
    if slot:
        slot.fill(study.config, entries, figures, command)


def _figures(study: Study[Any], entries: list[Entry], results: Results) -> dict[str, Figure]:
    config, largest = study.config, largest_finished(entries)
    if not largest:
        return {}
    match config:
        case OptimizationStudy():
            return {"": regret_figure(config, entries, results)}
        case CompressionStudy():  # at the least size, since a large pattern is too thin to see
            least = min(entry.size for entry in entries if entry.finished)
            shown = [entry for entry in entries if entry.finished and entry.size == least]
            return {"": pattern_figure(shown, results)}
        case SignalStudy():
            x, y = study.source.draw(largest[0].size, config.seeds[0])
            return {"": signal_figure(config, entries, results, x, y)}
    figures = {"": scaling_figure(config, entries)}
    if config.maps:
        mapped = _entries_to_map(config, largest)
        data = study.source.draw(mapped[0].size, mapped[0].finished[0].seed)
        figures["-maps"] = map_figure(data, mapped, results)
    return figures


def _entries_to_map(config: RegressionStudy, entries: list[Entry]) -> list[Entry]:
    """The first few that share a split of the data; of rival models, only the chosen one."""
    best = chosen_model(config.choose_among, entries)
    kept = [entry for entry in entries if entry is best or entry.method not in config.choose_among]
    seed = kept[0].finished[0].seed
    return [entry for entry in kept if entry.finished[0].seed == seed][:_MOST_MAPS]
