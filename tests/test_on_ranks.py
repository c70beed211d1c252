"""Launches the collective tests in mpi/."""

import re
import sys

import pytest

from support import ROOT, execute


def launched(ranks, tests):
    return pytest.param(ranks, tests, marks=pytest.mark.launch if ranks > 1 else pytest.mark.quick)


@pytest.mark.parametrize(
    ("ranks", "tests"),
    [
        *(launched(ranks, "test_decomposition.py") for ranks in (2, 3, 4, 6)),
        *(launched(ranks, "test_noise_models.py") for ranks in (3, 4)),
        launched(3, "test_cells.py"),
        *(launched(ranks, "test_schwarz.py") for ranks in (2, 6)),
        *(
            launched(ranks, tests)
            for tests in (
                "test_formats.py",
                "test_refusals.py",
                "test_stacks.py",
                "test_tiff_kinds.py",
                "test_hdf5_kinds.py",
                "test_stores.py",
                "test_missing.py",
                "test_table.py",
            )
            for ranks in (1, 3)
        ),
    ],
)
def test_collective_tests_pass(ranks, tests):
    options = "-x", "-q", "--with-mpi", "-p", "no:cacheprovider", "-p", "no:hypothesispytest"
    result = execute(
        sys.executable, "-m", "mpi4py", "-m", "pytest", *options, ROOT / "tests/mpi" / tests, ranks=ranks, timeout=200
    )
    assert len(re.findall(r"\d+ passed", result.stdout)) == ranks
    assert "skipped" not in result.stdout
