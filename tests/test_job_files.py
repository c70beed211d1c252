"""The array job's own logic, with small scripts in the place of Slurm. scripts/try_slurm.sh has the real one."""

import sys
from pathlib import Path

import pytest
import tifffile

from support import ENVIRONMENT, ROOT, execute, names, noisy_image, save

SRUN = 'echo "$@" >srun.log; while [ "${1#--}" != "$1" ]; do shift; done; exec "$@"'


@pytest.fixture
def array_job(tmp_path):
    def run(*words, task=None, **of_job):
        """It is the only task, or the first or the last of the array 1-3:2."""
        tools = tmp_path / "tools"
        tools.mkdir(exist_ok=True)
        for name, text in {"srun": SRUN, "scontrol": "true"}.items():
            (tools / name).write_text(f"#!/bin/sh\n{text}\n")
            (tools / name).chmod(0o755)
        array = {"ID": task, "MIN": 1, "MAX": 3, "STEP": 2, "COUNT": 2} if task else {"ID": 0, "MIN": 0, "MAX": 0}
        variables = {f"SLURM_ARRAY_TASK_{name}": str(value) for name, value in array.items()} | of_job
        variables |= {"SLURM_JOB_ID": "7", "PATH": f"{tools}:{ENVIRONMENT['PATH']}"}
        variables |= {"TVSTOKES_ROOT": str(ROOT), "TVSTOKES_VENV": str(Path(sys.executable).parent.parent)}
        return execute("bash", ROOT / "slurm/array.sbatch", *words, env=variables, cwd=tmp_path)

    return run


def test_a_folder_may_end_in_a_slash_and_have_a_dot_in_its_name(array_job, tmp_path):
    for name in ("scan", "scan.v2"):
        (tmp_path / name).mkdir()
        for n in range(2):
            tifffile.imwrite(tmp_path / name / f"{n}.tif", noisy_image(seed=n))
    array_job("results", "scan/", "scan.v2//")
    assert names(tmp_path / "results") == ["scan", "scan.v2"]
    assert names(tmp_path / "results/scan.v2") == ["0.tif", "1.tif"]


def test_the_tasks_share_the_files_and_keep_what_exists(array_job, tmp_path):
    inputs = [save(tmp_path / f"{name}.h5", noisy_image()).name for name in ("-a", "b", "c", "d")]
    array_job("results", *inputs, "--", "--strength", 2, task=3)
    assert names(tmp_path / "results") == ["b.h5", "d.h5"]
    (tmp_path / "results/c.h5").write_text("kept")
    array_job("results", *inputs, "--", "--strength", 2, task=1)
    assert names(tmp_path / "results") == inputs and (tmp_path / "results/c.h5").read_text() == "kept"


def test_the_cores_of_each_task_are_passed_on_to_srun(array_job, tmp_path):
    array_job("results", save(tmp_path / "a.h5", noisy_image()), SLURM_CPUS_PER_TASK="4")
    assert "--cpus-per-task=4" in (tmp_path / "srun.log").read_text().split()
