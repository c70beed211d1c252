"""A cache that could not be written, or that several jobs write at once, never yields the wrong machine code."""

import resource
import shutil
import sys

import pytest

from support import ROOT, execute, finish, start

USE = """
import sys
from tvstokes_mpi.kernels.stencils import add_grad
from tvstokes_mpi.workspace import Workspace
for dtype in sys.argv[1:]:
    x, y, lam = Workspace(dtype).planes((1, 3), 3)
    lam[:] = 1, 3, 7
    add_grad(x, y, lam, 1.0, (0, 1))
    assert x.tolist() == [[2, 4, 0]]
print(sum(add_grad.stats.cache_hits.values()))
"""


@pytest.fixture
def installed(tmp_path):
    """How to run a copy of the package that has a cache of its own."""
    shutil.copytree(ROOT / "tvstokes_mpi", tmp_path / "tvstokes_mpi", ignore=shutil.ignore_patterns("__pycache__"))
    return {"cwd": tmp_path, "env": {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}}


def test_a_failed_save_after_an_upgrade_does_no_harm(tmp_path, installed):
    def hits(*dtypes, **keywords):
        return int(execute(sys.executable, "-c", USE, *dtypes, **installed, **keywords).stdout)

    hits("float32")
    with (tmp_path / "tvstokes_mpi/kernels/stencils.py").open("a") as source:
        source.write("# upgraded\n")
    hits("float64", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)))
    assert [hits("float64"), hits("float64")] == [0, 1]
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


def test_jobs_that_race_on_a_cold_cache_leave_all_of_their_kernels_in_it(installed):
    jobs = [start(sys.executable, "-c", USE, dtype, **installed) for dtype in ("float32", "float64") * 2]
    assert [finish(job).returncode for job in jobs] == [0] * 4
    assert execute(sys.executable, "-c", USE, "float32", "float64", **installed).stdout == "2\n"
