"""The package's structure: layers, imports and names."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

from sampletgp_torch import _extension as extension

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "sampletgp_torch"
ALLOWED = {
    "_native": set(),
    "_kernel": {"_native"},
    "_h2": {"_native", "_kernel"},
    "_system": {"_native", "_kernel", "_h2"},
    "_posterior": {"_native", "_kernel", "_h2", "_system"},
    "_gp": {"_native", "_kernel", "_system", "_posterior", "gpytorch"},
    "_fit": {"_native", "_kernel", "_system", "_gp", "gpytorch"},
    "_laplace": {"_native", "_kernel", "_system", "_gp", "_fit", "gpytorch"},
    "_holdout": {"_native", "_kernel", "_system", "_gp", "_fit", "_laplace", "gpytorch"},
    "bo": {"gpytorch", "botorch"},
    "distributed": set(),
    "sklearn": {"gpytorch"},  # its name also guards scikit-learn itself
    "plot": {"gpytorch", "matplotlib"},
}
EXTENSIONS = [layer for layer in ALLOWED if not layer.startswith("_")]


def imported_names(path):
    """Absolute dotted names of all that a module imports."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            module = [*base, *filter(None, [node.module])]
            yield from (".".join([*module, alias.name]) for alias in node.names)


def test_imports_go_one_way_through_the_layers():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ALLOWED)
    for layer, allowed in ALLOWED.items():
        for path in (PACKAGE / layer).rglob("*.py"):
            used = {n.removeprefix("sampletgp_torch.").split(".")[0] for n in imported_names(path)}
            guarded = {*ALLOWED, "gpytorch", "botorch", "matplotlib", "experiments"}
            assert used & guarded <= {layer, *allowed}, path


def test_modules_import_each_other_without_a_cycle():
    """Imports inside functions and under `TYPE_CHECKING` count too."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {
        module: {n if n in paths else n.rpartition(".")[0] for n in imported_names(path)}
        for module, path in paths.items()
    }
    assert "sampletgp_torch._system.request" in graph["sampletgp_torch._system.interface"]
    TopologicalSorter(graph).prepare()  # raises a CycleError that lists the cycle


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(path)
    assert "SampletGP" in homes
    assert not {name: paths for name, paths in homes.items() if len(paths) > 1}


def test_extensions_use_the_gp_layer_through_its_surface_and_need_all_of_it():
    used = {
        name
        for layer in EXTENSIONS
        for path in (PACKAGE / layer).rglob("*.py")
        for name in imported_names(path)
        if name.startswith("sampletgp_torch._")
    }
    assert used == {f"{extension.__name__}.{name}" for name in extension.__all__}


def test_experiments_use_only_public_names():
    for path in (ROOT / "experiments").rglob("*.py"):
        ours = [name for name in imported_names(path) if name.startswith("sampletgp_torch")]
        assert not [name for name in ours if "._" in name], path
