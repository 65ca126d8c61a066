"""What import-linter cannot see: who reaches for whose private names."""

import ast
import collections
from pathlib import Path

ROOT = Path(__file__).parents[1] / "torchprox"
TREES = {path.relative_to(ROOT): ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.rglob("*.py")}
OF_NAMED_TUPLES = {"_asdict", "_field_defaults", "_fields", "_make", "_replace"}
HOMES_OF_OTHERS_PRIVATE_NAMES = {"torch_private.py", "pyro_internals.py", "dask_internals.py", "numba_internals.py"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in OF_NAMED_TUPLES


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            yield getattr(node, "attr", None) or getattr(node, "id", None)


def test_no_layer_uses_the_private_members_of_another():
    owners = collections.defaultdict(set)
    for path, tree in TREES.items():
        for name in defined_names(tree):
            owners[name].add(path.parts[0])
    found = [
        f"{path}:{node.lineno} {node.attr}"
        for path, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and is_private(node.attr) and path.name not in HOMES_OF_OTHERS_PRIVATE_NAMES
        if ast.unparse(node.value) not in ("self", "super()") and owners[node.attr]
        if path.parts[0] not in owners[node.attr]
    ]
    assert found == []


def test_other_libraries_private_names_are_imported_only_by_the_modules_that_exist_for_that():
    found = []
    for path, tree in TREES.items():
        if path.name in HOMES_OF_OTHERS_PRIVATE_NAMES:
            continue
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [f"{getattr(node, 'module', '')}.{alias.name}" for alias in node.names]
                found += [f"{path} {name}" for name in names if any(map(is_private, name.split(".")))]
    assert [each for each in found if " torchprox." not in each] == []
