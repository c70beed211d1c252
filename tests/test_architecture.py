"""Imports point one way, in the order that docs/architecture.md gives."""

import ast
import graphlib
import re

from support import ROOT

PACKAGE = ROOT / "tvstokes_mpi"


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down_the_documented_list():
    order = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", (ROOT / "docs/architecture.md").read_text(), re.M)
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("__*__.py")):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for first, *rest in (name.split(".") for name in imports(path)):
            assert first != "mpi4py" or layer == "parallel", path
            if first == "tvstokes_mpi":
                assert order.index(rest[0]) >= order.index(layer), f"{path} imports {rest}"


def test_no_modules_import_each_other_in_a_circle():
    names = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    graph = {
        name: {each if each in names else each.rpartition(".")[0] for each in imports(path)}
        for name, path in names.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(names)
