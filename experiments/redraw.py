"""Draw published pages and plots again from their raw results: `python -m experiments.redraw`."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from .cli import BAD_INPUT
from .data.sources import Source
from .errors import InputError
from .report.raw import Raw
from .report.summary import gather
from .report.write import shows_data, write_report
from .studies.registry import open_study


def redraw(published: Path, name: str, data_dir: Path | None) -> None:
    raw = Raw(published, name)
    run = raw.run()
    source: Source | None = None
    if shows_data(run.config) and data_dir:
        source = open_study(run.config, data_dir, run.quick).source
    write_report(run, gather(run.config, raw.results.rows()), raw.results, source, [published])
    is_partial = shows_data(run.config) and not source
    note = "; its picture of the data is kept, as that needs --data-dir" if is_partial else ""
    print(f"{published / name}.md{note}")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.redraw", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="studies; default: all")
    add("--published", type=Path, default=Path("docs/results"), metavar="DIR", help="(%(default)s)")
    add("--data-dir", type=Path, metavar="DIR", help="for the pictures that show the data itself")
    options = parser.parse_args(arguments)
    try:
        known = Raw.names(options.published)
        if not known:
            raise InputError(f"{options.published} has no raw results. Run a study with --publish.")
        if unknown := sorted(set(options.names) - set(known)):
            raise InputError(f"No raw results of {unknown[0]}; there are {', '.join(known)}.")
        for name in options.names or known:
            redraw(options.published, name, options.data_dir)
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return BAD_INPUT
    return 0


if __name__ == "__main__":
    sys.exit(main())
