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
    rows = re.findall(r"^\| `([\w/]+?)(?:/|\.py)` \|", (ROOT / "docs/architecture.md").read_text(), re.M)
    layers = [f"tvstokes_mpi.{row.replace('/', '.')}." for row in rows]

    def layer(name):
        (number,) = [n for n, each in enumerate(layers) if f"{name}.".startswith(each)]
        return number

    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("__*__.py")) - {PACKAGE / "io/__init__.py"}:
        own = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for name in imports(path):
            assert not name.startswith("mpi4py") or own.startswith("tvstokes_mpi.parallel"), path
            if name.startswith("tvstokes_mpi"):
                assert layer(name) >= layer(own), f"{path} imports {name}"


def test_no_modules_import_each_other_in_a_circle():
    names = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    graph = {
        name: {each if each in names else each.rpartition(".")[0] for each in imports(path)}
        for name, path in names.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(names)
