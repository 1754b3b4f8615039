"""Every call that release 0.1.0 accepted is still accepted, and means the same."""

import json
import operator
import re

import pytest
from release.programs import STORED, parameters

import sampletgp_torch
from experiments.cli import main

RELEASED = json.loads((STORED / "signatures.json").read_text(encoding="utf-8"))
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")
# Ways between our own layers, which the manual never offered.
INTERNAL = {
    "SampletLinearOperator",  # the constructor; users get one from a kernel
    "SampletLinearOperator.factored",
    "SampletLinearOperator.gaussian_terms",
    "SampletGP.samplet_strategy",
    "bo.SampletSingleTaskGP.samplet_strategy",
}
# Changed on purpose: a call without the argument still works, and has less regret.
NEW_DEFAULTS = {("bo.ThompsonOptimizer", "gamma"): "0.0", ("bo.maximize", "gamma"): "0.0"}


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


@pytest.mark.parametrize("name", sorted(RELEASED.keys() - INTERNAL))
def test_released_calls_keep_working(name):
    current = operator.attrgetter(name)(sampletgp_torch)
    if RELEASED[name] is not None:
        released = [
            (parameter, kind, NEW_DEFAULTS.get((name, parameter), default))
            for parameter, kind, default in RELEASED[name]
        ]
        assert not list(breaks(released, parameters(current)))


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


def test_released_flags_are_offered(capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    offered = re.findall(r"--[a-z-]+", capsys.readouterr().out)
    assert set((STORED / "flags.txt").read_text(encoding="utf-8").split()) <= set(offered)
