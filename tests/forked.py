"""Runs a script in a fork of a process that has imported the package, which saves each run most of a second."""

import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["tvstokes_mpi.run.files", "scipy.fft", "tifffile"])


def run(script, words, environment, cwd, timeout):
    with tempfile.TemporaryDirectory() as folder:
        logs = Path(folder, "out"), Path(folder, "err")
        process = CONTEXT.Process(target=as_main, args=(script, words, environment, cwd, logs))
        process.start()
        process.join(timeout)
        if process.is_alive():
            process.kill()
            raise subprocess.TimeoutExpired(words, timeout)
        return subprocess.CompletedProcess(words, process.exitcode, *(log.read_text() for log in logs))


def as_main(script, words, environment, cwd, logs):
    for descriptor, log in enumerate(logs, 1):
        with log.open("a") as file:
            os.dup2(file.fileno(), descriptor)
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(cwd)
    sys.argv = [script, *words]
    runpy.run_path(script, run_name="__main__")
