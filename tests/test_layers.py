"""Imports point down, and each package keeps its own secrets."""

import ast
from pathlib import Path

import pytest

import mlproj

ROOT = Path(mlproj.__file__).parent
LAYERS = [
    ["_tolerances", "_version", "datasets"],
    ["_core"],
    ["optimize"],
    ["_rows"],
    ["_kernels"],
    ["_limits"],
    ["constraints"],
    ["_linear"],
    ["logistic", "additive", "ordinal", "mixture"],
    ["inspection", "export"],
]
LEVELS = {package: level for level, layer in enumerate(LAYERS) for package in layer}
ENGINE_FOLDERS = ["problem", "qp", "descent", "methods"]
TREES = {
    path.relative_to(ROOT): ast.parse(path.read_text("utf-8"))
    for path in sorted(ROOT.rglob("*.py"))
    if path != ROOT / "__init__.py"
}


def imports(tree):
    """Yield the dotted parts of each imported name, also from inside functions."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("path", TREES, ids=str)
def test_imports(path):
    own = path.parts[0].removesuffix(".py")
    for library, *parts in imports(TREES[path]):
        assert own == "_rows" or library not in ("dask", "distributed")
        if library == "mlproj" and parts[0] != own:
            assert LEVELS[parts[0]] < LEVELS[own], parts
            assert own != "optimize" or parts[0] == "_tolerances", "The engine stands alone."
            if parts[0] in ("optimize", "_rows", "_kernels", "_limits", "_core"):
                assert len(parts) == 2, f"Import {parts[-1]} from mlproj.{parts[0]} itself."
    attributes = {node.attr for node in ast.walk(TREES[path]) if isinstance(node, ast.Attribute)}
    assert own == "_rows" or not attributes & {"compute", "persist", "__dask_graph__"}


@pytest.mark.parametrize("folder", ENGINE_FOLDERS)
def test_the_engines_folders_import_only_earlier_ones(folder):
    later = ENGINE_FOLDERS[ENGINE_FOLDERS.index(folder) + 1 :]
    for path, tree in TREES.items():
        if path.parts[:2] == ("optimize", folder):
            for parts in imports(tree):
                assert parts[:2] != ["mlproj", "optimize"] or parts[2] not in later, path


def test_nothing_switches_on_the_kind_of_a_limit():
    nodes = (node for path in TREES if path.parts[0] == "_limits" for node in ast.walk(TREES[path]))
    kinds = {node.name for node in nodes if isinstance(node, ast.ClassDef)}
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance":
                named = {each.id for each in ast.walk(node.args[1]) if isinstance(each, ast.Name)}
                assert not named & kinds, f"{path}:{node.lineno}"
