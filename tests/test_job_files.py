"""The array job's own logic, with small scripts in the place of Slurm. scripts/try_slurm.sh has the real one."""

import sys
from pathlib import Path

import pytest
import tifffile

from support import ENVIRONMENT, ROOT, execute, names, noisy_image, save

SRUN = 'while [ "${1#--}" != "$1" ]; do shift; done; exec "$@"'


@pytest.fixture
def array_job(tmp_path):
    def run(*words, squeue="echo 2999-01-01T00:00:00", status=0):
        tools = tmp_path / "tools"
        tools.mkdir()
        for name, text in {"srun": SRUN, "squeue": squeue, "scontrol": "true"}.items():
            (tools / name).write_text(f"#!/bin/sh\n{text}\n")
            (tools / name).chmod(0o755)
        variables = {f"SLURM_ARRAY_TASK_{name}": "0" for name in ("ID", "MIN", "MAX")}
        variables |= {"SLURM_JOB_ID": "7", "PATH": f"{tools}:{ENVIRONMENT['PATH']}"}
        variables |= {"TVSTOKES_ROOT": str(ROOT), "TVSTOKES_VENV": str(Path(sys.executable).parent.parent)}
        return execute("bash", ROOT / "slurm/array.sbatch", *words, env=variables, cwd=tmp_path, status=status)

    return run


def test_a_folder_may_end_in_a_slash_and_have_a_dot_in_its_name(array_job, tmp_path):
    for name in ("scan", "scan.v2"):
        (tmp_path / name).mkdir()
        for n in range(2):
            tifffile.imwrite(tmp_path / name / f"{n}.tif", noisy_image(seed=n))
    array_job("results", "scan/", "scan.v2//")
    assert names(tmp_path / "results") == ["scan", "scan.v2"]
    assert names(tmp_path / "results/scan.v2") == ["0.tif", "1.tif"]


@pytest.mark.parametrize(
    ("squeue", "status", "made"),
    [("exit 1", 0, ["a.h5", "b.h5"]), ("true", 0, ["a.h5", "b.h5"]), ("date +%FT%T", 75, ["a.h5"])],
)
def test_a_task_is_requeued_only_if_its_time_is_known_to_be_short(array_job, tmp_path, squeue, status, made):
    for name in ("a.h5", "b.h5"):
        save(tmp_path / name, noisy_image())
    array_job("results", "a.h5", "b.h5", squeue=squeue, status=status)
    assert names(tmp_path / "results") == made
