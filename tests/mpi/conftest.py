import time

import numpy as np
import pytest
from mpi4py import MPI

from support import load, save
from tvstokes_mpi import denoise, denoise_file


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def folder(comm, tmp_path):
    """One folder for all ranks."""
    yield comm.bcast(tmp_path)
    comm.Barrier()


@pytest.fixture
def once(comm):
    """Call a function on rank 0, when all have come this far, and give all its result."""

    def call(function, *arguments, **keywords):
        comm.Barrier()
        result = function(*arguments, **keywords) if comm.rank == 0 else None
        arrived = comm.Ibarrier()
        while not arrived.Test():  # waiting within MPI would take the cores from rank 0
            time.sleep(0.001)
        return comm.bcast(result)

    return call


@pytest.fixture
def grids(comm):
    return [(rows, comm.size // rows) for rows in range(1, comm.size + 1) if comm.size % rows == 0]


@pytest.fixture
def matches_one_process(comm, folder, once):
    def check(image, tolerance, spread=None, **options):
        once(save, folder / "in.h5", image)
        options["save"] = None if options.get("variant") == "gradient" else "tau"
        report = denoise_file(folder / "in.h5", folder / "out.h5", comm, overwrite=True, **options, **spread or {})
        alone = once(denoise, image, **options)
        for name, expected in [("denoised", alone.image)] + [("tau", alone.tau)] * bool(options["save"]):
            np.testing.assert_allclose(once(load, folder / "out.h5", name), expected, rtol=0, atol=tolerance)
        assert report["parameters"] == alone.report["parameters"]
        for name, step in report["steps"].items():
            assert step["iterations"] == alone.report["steps"][name]["iterations"]
            assert step["gap"] == pytest.approx(alone.report["steps"][name]["gap"], rel=1e-2)
        return report

    return check


@pytest.fixture
def through(comm, folder, once):
    """Write a file with a function, denoise it, and return the output's path. The last report is kept.

    Each plane has its own noise model, so that its result does not depend on which axis holds the channels.
    """

    def run(source, write, target="out.h5", **options):
        once(lambda: write(folder / source) and None)
        options.setdefault("stack_noise", "separate")
        run.report = denoise_file(folder / source, f"{folder}/{target}", comm, **options)
        return folder / target

    return run
