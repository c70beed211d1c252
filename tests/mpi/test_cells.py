"""However the chunks lie against the ranks' work, the file holds what the same run gives in memory."""

import h5py
import numpy as np
import pytest
import tifffile
import zarr

from support import noisy_image
from tvstokes_mpi import denoise, denoise_file

pytestmark = pytest.mark.mpi

SHAPE = (7, 2, 41, 53)
AXES = {"stack_axis": 0, "channel_axis": 1}


def movie():
    planes = [noisy_image(SHAPE[2:], seed=n) for n in range(SHAPE[0] * SHAPE[1])]
    values = np.reshape(planes, SHAPE).astype("f4")
    values[:, :, 30:33, 10:20] = np.nan
    return values


def read(path):
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return file["denoised"][()]
    if path.suffix == ".zarr":
        return zarr.load(path)
    return np.array([tifffile.imread(each) for each in sorted(path.iterdir())])


@pytest.mark.parametrize("chunks", [(3, 1, 16, 16), (4, 2, 41, 53), (1, 1, 7, 60)], ids=str)
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("out.zarr", {}),
        ("out.zarr", {"grid": "rows"}),
        ("out.zarr", {"tile": 32}),
        ("out.zarr", {"volume": True, "tile": "6x32x32"}),
        ("out.h5", {"compression": "gzip", "grid": "rows"}),
        ("out", {"compression": "gzip", "volume": True, "tile": "3x41x53"}),
    ],
    ids=["planes", "blocks", "tiles", "bricks", "blocks into one file", "bricks into slices"],
)
def test_any_chunks_give_the_result_from_memory(comm, folder, chunks, name, options):
    if comm.rank == 0:
        zarr.create_array(folder / "in.zarr", data=movie(), chunks=chunks, fill_value=np.nan)
    comm.barrier()
    in_memory = {key: value for key, value in options.items() if key in ("tile", "volume")}
    if "grid" in options:
        options = options | {"grid": (comm.size, 1)}
    denoise_file(folder / "in.zarr", folder / name, comm, noise="white", **AXES, **options)
    if comm.rank == 0:
        expected = denoise(movie(), nan="fill", noise="white", **AXES, **in_memory).image
        np.testing.assert_allclose(read(folder / name), expected, rtol=0, atol=1e-4)
    comm.barrier()
