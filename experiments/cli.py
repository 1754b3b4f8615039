"""The command line: run what is missing from a config's results, then write its report."""

import argparse
import fnmatch
import math
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from .config.data import TableFile
from .config.load import load_config
from .config.schema import Config
from .errors import InputError
from .report.markdown import table
from .report.overview import Slot
from .report.raw import Raw, Run
from .report.summary import gather
from .report.write import write_report
from .runner.results import Results
from .runner.schedule import Schedule
from .studies.registry import open_study

BAD_INPUT, UNFINISHED, INTERRUPTED = 2, 3, 130


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        return _run(options)
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("\nInterrupted. Finished rows are kept; run again to resume.", file=sys.stderr)
        return INTERRUPTED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m experiments",
        description="Compare methods on a data set. A run resumes where the last one stopped.",
    )
    add = parser.add_argument
    add("config", type=Path, help="a TOML file; see configs/ and docs/experiments.md")
    add("--quick", action="store_true", help="run the small size; its results are kept apart")
    add("--data-dir", type=Path, default=Path(), metavar="DIR", help="where the data files are")
    add("--data-file", metavar="FILE", help="read this table in place of the config's")
    add("--results", type=Path, default=Path("results"), metavar="DIR", help="default: results")
    add("--only", nargs="+", metavar="METHOD", help="run only these: names, types or patterns")
    add("--skip", nargs="+", default=[], metavar="METHOD", help="run all but these")
    add("--sizes", nargs="+", type=_size, metavar="N", help="run only these; 'all' is the largest")
    add("--stop-after", type=float, default=math.inf, metavar="SECONDS", help="start no row later")
    add("--publish", type=Path, metavar="DIR", help="also keep the page, plots and rows here")
    add("--embed", type=Path, metavar="FILE", help="with --publish: update its short table in FILE")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--rerun", action="store_true", help="first discard the rows that are to be run")
    mode("--rerun-disturbed", action="store_true", help="likewise, if timed on a busy machine")
    mode("--report", action="store_true", help="run nothing; rewrite the page and plots")
    return parser


def _run(options: argparse.Namespace) -> int:
    config = _with_data_file(load_config(options.config), options.data_file)
    wanted, skipped = _matching(config, options.only or ["*"]), _matching(config, options.skip)
    study = open_study(config, options.data_dir, options.quick)
    borrowers = {name for name in config.methods if study.lender(name) in wanted - skipped}
    methods = (wanted | borrowers) - skipped
    name = options.config.stem
    name += f"-{Path(options.data_file).name.partition('.')[0]}" if options.data_file else ""
    name += "-quick" if options.quick else ""
    if options.embed and not options.publish:
        raise InputError("--embed needs --publish DIR, for the plots and the page it links to.")
    slot = Slot(options.embed, name, options.publish) if options.embed else None
    results = Results(options.results / name)
    results.directory.mkdir(parents=True, exist_ok=True)
    raw = Raw(options.publish, name) if options.publish else None
    if raw and raw.results.exists() and not results.exists():
        # A fresh clone starts from the published rows, so that it can rerun some of them.
        results.replace_with(raw.results, raw.results.rows())
    schedule = Schedule(study, results)
    sizes = _chosen_sizes(schedule.sizes, options.sizes)
    every_key = schedule.keys()
    chosen = [key for key in every_key if key[0] in methods and key[1] in sizes]
    results.discard(
        row.key
        for row in schedule.rows()
        if row.key in chosen and (options.rerun or (options.rerun_disturbed and row.disturbed))
    )
    left = 0 if options.report else schedule.run(chosen, options.stop_after)

    if entries := gather(study.config, schedule.rows()):
        directories = [results.directory, *filter(None, [options.publish])]
        run = Run(name, _command(options, config), study.config, options.quick)
        if raw:
            raw.write(run, results, schedule.rows())
        write_report(run, entries, results, study.source, directories, slot)
        print(f"\n{table(study.config, entries)}\n\nReport: {results.directory / name}.md")
    elif options.report:
        raise InputError(f"{results.directory} has no rows for this config. Run without --report.")
    if left:
        print(f"{left} rows are left; run again, without --rerun, to resume.")
    return UNFINISHED if left else 0


def _size(text: str) -> int | str:
    return text if text == "all" else int(text.replace(",", ""))


def _chosen_sizes(sizes: list[int], asked: Sequence[int | str] | None) -> set[int | str]:
    chosen = {sizes[-1] if size == "all" else size for size in asked or sizes}
    if unknown := chosen.difference(sizes):
        listing = ", ".join(map(str, sizes))
        raise InputError(f"--sizes: {unknown.pop()} is not a size of this study. It has {listing}.")
    return chosen


def _with_data_file(config: Config, file: str | None) -> Config:
    if file is None:
        return config
    data = getattr(config, "data", None)
    if not isinstance(data, TableFile):
        raise InputError("--data-file needs a config whose data is a table.")
    return config.model_copy(update={"data": data.model_copy(update={"file": file})})


def _matching(config: Config, patterns: Sequence[str]) -> set[str]:
    """Methods whose name or type fits one of the patterns."""
    found: set[str] = set()
    for pattern in patterns:
        hits = {
            name
            for name, method in config.methods.items()
            if fnmatch.filter([name, getattr(method, "type", name)], pattern)
        }
        if not hits:
            raise InputError(
                f"No method fits '{pattern}'. The config has {', '.join(config.methods)}."
            )
        found |= hits
    return found


def _command(options: argparse.Namespace, config: Config) -> str:
    """The command that reproduces the page, free of this machine's directories."""
    path = options.config
    shown = path if not path.is_absolute() else Path(path.parent.name, path.name)
    words = ["python", "-m", "experiments", shown.as_posix()]
    data = getattr(config, "data", None)
    if isinstance(data, TableFile) or getattr(data, "source", None) == "heaton":
        words += ["--data-dir", "DATA"]
    if options.data_file:
        words += ["--data-file", Path(options.data_file).name]
    return shlex.join([*words, "--quick"] if options.quick else words)
