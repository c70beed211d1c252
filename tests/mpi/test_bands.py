"""On any process grid, each rank writes one contiguous range of a plane, which begins at a stripe."""

import itertools

import h5py
import numpy as np
import pytest

from support import noisy_image
from tvstokes_mpi import denoise_file
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.parallel import bands
from tvstokes_mpi.parallel.communicator import ranks_of
from tvstokes_mpi.parallel.geometry import Partition

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("shape", [(211, 97), (7, 1009), (1009, 7), (6, 6)], ids=str)
@pytest.mark.parametrize(("dtype", "offset"), [("u1", 13), (">u2", 0), ("f4", 2048), ("f8", 136)])
def test_the_ranges_cover_the_plane_in_the_order_of_the_ranks(comm, grids, monkeypatch, shape, dtype, offset):
    monkeypatch.setattr(bands, "_STRIP_PIXELS", 300)
    monkeypatch.setattr(bands, "STRIPE_BYTES", 512)
    plane = np.random.default_rng(0).integers(0, 255, shape).astype(dtype)
    for grid in grids:
        block = Partition.even(shape, grid).block(comm.rank)
        runs = bands.runs_to_write(ranks_of(comm), block, lambda box: plane[box.slices], shape[1], plane.dtype, offset)
        of_all = list(itertools.chain.from_iterable(comm.allgather(list(runs))))
        assert b"".join(run.values.tobytes() for run in of_all) == plane.tobytes()
        assert [run.start for run in of_all[1:]] == np.cumsum([len(run.values) for run in of_all[:-1]]).tolist()
        if plane.size > 7000:
            assert all((offset + run.start * plane.itemsize) % 512 == 0 for run in of_all[1:])


def test_the_input_of_missing_pixels_is_decoded_about_once_more_for_the_bands(comm, folder, once, monkeypatch):
    image = noisy_image((256, 64 * comm.size))
    image[::50, ::50] = np.nan

    def write():
        with h5py.File(folder / "in.h5", "w") as file:
            file.create_dataset("image", data=image, chunks=(32, 64), compression="gzip")

    once(write)
    monkeypatch.setattr(bands, "_STRIP_PIXELS", 1)
    boxes, read = [], Stack._read
    monkeypatch.setattr(Stack, "_read", lambda stack, plane, box: boxes.append(box) or read(stack, plane, box))
    denoise_file(folder / "in.h5", folder / "out.h5", comm, grid=(1, comm.size), nan="fill", sigma=0.1)
    assert 8 <= len(boxes) <= 8 + 2 * comm.size + 2  # of 256 rows
