"""Imports point one way, in the order that docs/architecture.md gives."""

import ast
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
            if first == "tvstokes_mpi" and rest[0] != "__version__":
                assert order.index(rest[0]) >= order.index(layer), f"{path} imports {rest}"
