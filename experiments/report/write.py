"""Write a study's page and plots into a directory."""

from pathlib import Path

from matplotlib.figure import Figure

from ..config.schema import (
    CompressionStudy,
    Config,
    OptimizationStudy,
    RegressionStudy,
    SignalStudy,
)
from ..data.sources import Source
from ..runner.results import Results
from .curves import regret_figure, scaling_figure, signal_figure
from .figures import save
from .images import map_figure, pattern_figure
from .markdown import page
from .overview import Slot
from .raw import Run
from .summary import Entry, chosen_model, largest_finished

_MOST_MAPS = 3


def shows_data(config: Config) -> bool:
    """Whether one of the pictures shows the data, which the results do not hold."""
    return isinstance(config, SignalStudy) or getattr(config, "maps", False)


def write_report(
    run: Run,
    entries: list[Entry],
    results: Results,
    source: Source | None,
    directories: list[Path],
    slot: Slot | None = None,
) -> None:
    """`NAME.md`, `NAME.png` and, for spatial data, `NAME-maps.png`, in each directory.

    Without `source`, a picture that shows the data is left as it is.
    """
    drawn = _figures(run.config, entries, results, source)
    figures = {f"{run.name}{suffix}.png": figure for suffix, figure in drawn.items()}
    text = page(run.config, entries, figures, run.command)
    for directory in directories:
        directory.mkdir(parents=True, exist_ok=True)
        (directory / f"{run.name}.md").write_text(text, encoding="utf-8")
    for file, figure in figures.items():
        if figure:
            save(figure, [directory / file for directory in directories])
    if slot:
        slot.fill(run.config, entries, figures, run.command)


def _figures(
    config: Config, entries: list[Entry], results: Results, source: Source | None
) -> dict[str, Figure | None]:
    largest = largest_finished(entries)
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
            signal = source.draw(largest[0].size, config.seeds[0]) if source else None
            return {"": signal_figure(config, entries, results, *signal) if signal else None}
    figures: dict[str, Figure | None] = {"": scaling_figure(config, entries)}
    if config.maps:
        mapped = _entries_to_map(config, largest)
        data = source.draw(mapped[0].size, mapped[0].finished[0].seed) if source else None
        figures["-maps"] = map_figure(data, mapped, results) if data else None
    return figures


def _entries_to_map(config: RegressionStudy, entries: list[Entry]) -> list[Entry]:
    """The first few that share a split of the data; of rival models, only the chosen, first."""
    best = chosen_model(config.choose_among, entries)
    others = [entry for entry in entries if entry.method not in config.choose_among]
    kept = [best, *others] if best else others
    seed = kept[0].finished[0].seed
    return [entry for entry in kept if entry.finished[0].seed == seed][:_MOST_MAPS]
