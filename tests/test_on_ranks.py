"""Launches the collective tests in mpi/."""

import re
import sys

import pytest

from support import ROOT, execute


def on(ranks, names, *marks):
    """Several files share a launch, as importing the libraries takes each rank seconds."""
    return pytest.param(ranks, names.split(), marks=marks, id=f"{ranks}-{names.replace(' ', '+')}")


LAUNCH, QUICK, SLOW = pytest.mark.launch, pytest.mark.quick, pytest.mark.slow


@pytest.mark.parametrize(
    ("ranks", "names"),
    [
        on(6, "bands decomposition", SLOW),
        on(4, "bands decomposition schwarz"),
        on(3, "cells refusals stacks"),
        on(3, "paper", LAUNCH),
        on(6, "paper", SLOW),
        on(3, "cells formats hdf5_kinds", LAUNCH, SLOW),
        on(3, "missing stores table tiff_kinds", LAUNCH, SLOW),
        on(4, "noise_models"),
        on(3, "decomposition", SLOW),
        on(2, "bands decomposition schwarz", LAUNCH),
        on(6, "schwarz", SLOW),
        on(1, "formats hdf5_kinds missing stores table tiff_kinds", QUICK),
        on(1, "paper refusals stacks"),
    ],
)
def test_collective_tests_pass(ranks, names):
    options = "-x", "-q", "--with-mpi", "-p", "no:cacheprovider", "-p", "no:hypothesispytest"
    files = [ROOT / f"tests/mpi/test_{name}.py" for name in names]
    result = execute(sys.executable, "-m", "mpi4py", "-m", "pytest", *options, *files, ranks=ranks, timeout=220)
    assert len(re.findall(r"\d+ passed", result.stdout)) == ranks
    assert "skipped" not in result.stdout


def test_every_file_of_collective_tests_is_launched():
    (mark,) = test_collective_tests_pass.pytestmark
    launched = {name for case in mark.args[1] if case.values[0] > 1 for name in case.values[1]}
    assert launched == {path.stem.removeprefix("test_") for path in (ROOT / "tests/mpi").glob("test_*.py")}
