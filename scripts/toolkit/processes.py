"""Starting jobs, and finding their processes."""

import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

ENVIRONMENT = os.environ | {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


_MEASURER = """
import os, pathlib, subprocess, sys
_, status, usage = os.wait4(subprocess.Popen(sys.argv[2:]).pid, 0)
pathlib.Path(sys.argv[1]).write_text(str(usage.ru_maxrss * 1024))
sys.exit(os.waitstatus_to_exitcode(status))
"""


def measured(command: list[object], peak: Path) -> list[str]:
    """A command that leaves in the file `peak` the most resident bytes of any of its processes.

    It is started by a small process, since Linux begins a child's count with its parent's.
    """
    return list(map(str, [sys.executable, "-S", "-c", _MEASURER, peak, *command]))


def family(pid: int) -> list[int]:
    """A process and its descendants."""
    children = []
    with suppress(OSError):
        children = " ".join(file.read_text() for file in Path(f"/proc/{pid}/task").glob("*/children")).split()
    return [pid, *(each for child in children for each in family(int(child)))]


def rank_pids(pid: int) -> list[int]:
    """Those of a job's processes that run a module with this Python, as the launcher and its helpers do not."""
    found = []
    for each in family(pid):
        with suppress(OSError):
            if Path(f"/proc/{each}/cmdline").read_text().startswith(f"{sys.executable}\0-m\0"):
                found.append(each)
    return found


def launch(ranks: int, *words: object) -> str:
    """Run this Python on some ranks of one thread each, however few the cores, and return what it printed."""
    crowded = {"OMPI_MCA_rmaps_base_oversubscribe": "1", "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}
    command = [*([MPIEXEC or "mpiexec", "-n", ranks] if ranks > 1 else []), sys.executable, *words]
    environment = os.environ | {"OMP_NUM_THREADS": "1"} | (crowded if ranks > (os.cpu_count() or 1) else {})
    return subprocess.run(
        list(map(str, command)), env=environment, check=True, stdout=subprocess.PIPE, text=True
    ).stdout
