"""HDF5 reads what it cannot open of a virtual dataset as zeros, without a word."""

import resource
import sys

import h5py
import numpy as np
import pytest

from support import execute, load, messages, noisy_image, save, tvstokes
from tvstokes_mpi import InputError, denoise, denoise_file

pytestmark = pytest.mark.quick

IMAGE = noisy_image((300, 20))


def join(path, *sources):
    """A virtual dataset with a band of rows from each source."""
    layout, height = h5py.VirtualLayout(IMAGE.shape, IMAGE.dtype), len(IMAGE) // len(sources)
    for n, source in enumerate(sources):
        rows = slice(n * height, (n + 1) * height)
        layout[rows] = h5py.VirtualSource(source, "image", IMAGE.shape)[rows]
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("image", layout)
    return path


@pytest.fixture
def outer(tmp_path):
    (tmp_path / "raw").mkdir()
    for name in ("top.h5", "bottom.h5"):
        save(tmp_path / "raw" / name, IMAGE)
    join(tmp_path / "raw/inner.h5", "top.h5", "bottom.h5")
    return join(tmp_path / "outer.h5", "raw/inner.h5")


def test_a_virtual_dataset_of_virtual_datasets_is_read(outer, target):
    denoise_file(outer, target)
    assert np.array_equal(load(target), denoise(IMAGE).image)


def test_a_missing_source_is_named_at_any_depth(outer, target, tmp_path):
    (tmp_path / "raw/bottom.h5").unlink()
    with pytest.raises(InputError, match=r"bottom\.h5 is missing"):
        denoise_file(outer, target)


@pytest.mark.parametrize("name", ["inner.h5", "top.h5", "link.h5"])
def test_no_source_is_replaced_at_any_depth(outer, tmp_path, name):
    with h5py.File(tmp_path / "raw/link.h5", "w") as file:
        file["image"] = h5py.ExternalLink("bottom.h5", "image")
    join(tmp_path / "raw/inner.h5", "top.h5", "link.h5")
    with pytest.raises(InputError, match="is the input, or part of it"):
        denoise_file(outer, tmp_path / "raw" / name, overwrite=True)


def test_a_circle_of_sources_is_refused(outer, target, tmp_path):
    join(tmp_path / "raw/inner.h5", "top.h5", "../outer.h5")
    assert "its own source" in messages(tvstokes("denoise", outer, target, status=2))[0]


@pytest.mark.parametrize(("hard", "status"), [(1000, 0), (230, 0), (160, 2), (100, 2)])
def test_the_limit_on_open_files_is_raised_or_named(tmp_path, target, hard, status):
    source = join(tmp_path / "in.h5", *(save(tmp_path / f"{n}.h5", IMAGE).name for n in range(150)))
    result = tvstokes(
        "denoise",
        source,
        target,
        status=status,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (100, hard)),
    )
    if status:
        assert "ulimit -n" in messages(result)[0] and "damaged" not in result.stderr
    else:
        assert np.array_equal(load(target), denoise(IMAGE).image)


@pytest.mark.launch
def test_a_refusal_on_several_ranks_does_not_end_in_a_crash_of_hdf5(tmp_path, target):
    source = join(tmp_path / "in.h5", *(save(tmp_path / f"{n}.h5", IMAGE).name for n in range(150)))
    (tmp_path / "99.h5").unlink()
    for _ in range(3):
        assert "99.h5 is missing" in messages(tvstokes("denoise", source, target, ranks=2, status=2))[0]


@pytest.mark.parametrize("lost", ["top.h5", None])
def test_a_refusal_that_the_caller_never_lets_go_does_not_crash_hdf5_at_the_exit(outer, tmp_path, lost):
    """Without a lost source, it is the output's name that is refused."""
    if lost:
        (tmp_path / "raw" / lost).unlink()
    code = f"""
import ctypes, tvstokes_mpi
try:
    tvstokes_mpi.denoise_file("{outer}", "out.jpg")
except tvstokes_mpi.InputError as error:
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(error))
    print("refused")
"""
    assert execute(sys.executable, "-c", code).stdout == "refused\n"


def test_sources_named_by_a_pattern_are_never_replaced(tmp_path):
    for n in range(2):
        save(tmp_path / f"frame{n}.h5", noisy_image()[None])
    whole, settings = (
        h5py.h5s.create_simple((0, 53, 67), (h5py.h5s.UNLIMITED, 53, 67)),
        h5py.h5p.create(h5py.h5p.DATASET_CREATE),
    )
    whole.select_hyperslab((0, 0, 0), (h5py.h5s.UNLIMITED, 1, 1), block=(1, 53, 67))
    settings.set_virtual(whole, b"frame%b.h5", b"image", h5py.h5s.create_simple((1, 53, 67)))
    with h5py.File(tmp_path / "in.h5", "w", libver="latest") as file:
        h5py.h5d.create(file.id, b"data", h5py.h5t.NATIVE_DOUBLE, whole, dcpl=settings)
    with pytest.raises(InputError, match="is the input"):
        denoise_file(tmp_path / "in.h5", tmp_path / "frame1.h5", stack_axis=0, overwrite=True)
    assert denoise_file(tmp_path / "in.h5", tmp_path / "out.h5", stack_axis=0)["shape"] == [2, 53, 67]
