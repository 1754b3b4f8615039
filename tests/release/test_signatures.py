"""Every call that a release accepted is still accepted, and means the same."""

import json
import re

import pytest
from release import programs, programs_0_2
from release.programs import parameters
from release.programs_0_2 import public_object

from experiments.cli import main

STORED = {"0.1.0": programs.STORED, "0.2.0": programs_0_2.STORED}
RELEASED = {
    version: json.loads((folder / "signatures.json").read_text(encoding="utf-8"))
    for version, folder in STORED.items()
}
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def breaks(released, current):
    """The parameters of `current` at which a call that suited `released` goes wrong."""
    places = {name: place for place, (name, _, _) in enumerate(current)}
    kinds = {kind for _, kind, _ in current}
    for place, (name, kind, default) in enumerate(released):
        if kind in VARIADIC:
            is_kept = kind in kinds
        elif is_kept := name in places:
            _, new_kind, new_default = current[places[name]]
            is_in_place = kind == "KEYWORD_ONLY" or (places[name], new_kind) == (place, kind)
            is_kept = is_in_place and default in (None, new_default)
        if not is_kept:
            yield name
    known = {name for name, _, _ in released}
    for name, kind, default in current:
        if name not in known and kind not in VARIADIC and default is None:
            yield name


# Release 0.2.0 gave `gamma` a default with less regret, so its signatures hold for these.
SUPERSEDED = {"bo.ThompsonOptimizer", "bo.maximize"}
PROMISED = [
    (version, name)
    for version, names in RELEASED.items()
    for name in names
    if version != "0.1.0" or name not in SUPERSEDED
]


@pytest.mark.parametrize(("version", "name"), PROMISED)
def test_released_calls_keep_working(version, name):
    current, released = public_object(name), RELEASED[version][name]
    if released is not None:
        assert not list(breaks(released, parameters(current)))


@pytest.mark.parametrize("name", sorted(SUPERSEDED))
def test_only_what_a_release_has_changed_is_exempt(name):
    """Both records are fixed, so no change to today's code can earn an exemption."""
    assert list(breaks(RELEASED["0.1.0"][name], RELEASED["0.2.0"][name]))


@pytest.mark.parametrize(
    ("current", "broken"),
    [
        (lambda a, b=1, new=0, *, c=2, newer=0: None, []),
        (lambda a, new=0, b=1, *, c=2: None, ["b"]),
        (lambda a, *, b=1, c=2: None, ["b"]),
        (lambda a, b=1, *, c=3: None, ["c"]),
        (lambda a, b=1, *, new: None, ["c", "new"]),
    ],
)
def test_the_comparison_notices_a_break(current, broken):
    assert list(breaks(parameters(lambda a, b=1, *, c=2: None), parameters(current))) == broken


@pytest.mark.parametrize("version", STORED)
def test_released_flags_are_offered(version, capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    offered = re.findall(r"--[a-z-]+", capsys.readouterr().out)
    assert set((STORED[version] / "flags.txt").read_text(encoding="utf-8").split()) <= set(offered)
