"""--overwrite replaces one image, and never anything else of the user's."""

import itertools
import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

from samples import frames
from support import contents, messages, names, with_fault
from tvstokes_mpi import InputError, denoise_file

FRAMES = frames(3)


def series(*names, odd=None):
    def write(folder):
        folder.mkdir()
        for name in names:
            tifffile.imwrite(folder / name, FRAMES[0, :9] if name == odd else FRAMES[0])

    return write


def one_array(version=3, separator="/"):
    keys = {"name": "default" if version == 3 else "v2", "separator": separator}
    return lambda path: zarr.create_array(
        path, data=FRAMES, chunks=(1, 30, 30), zarr_format=version, chunk_key_encoding=keys
    )


def group(*names):
    def write(path):
        for name in names:
            zarr.open_group(path).create_array(name, data=FRAMES)

    return write


def pyramid(path):
    group("s0/image", "s1/image")(path)
    zarr.open_group(path).attrs["multiscales"] = [{"datasets": [{"path": "s0/image"}, {"path": "s1/image"}]}]


def with_coordinates(path):
    root = zarr.open_group(path)
    root.create_array("counts", data=FRAMES, dimension_names=["time", "y", "x"])
    root.create_array("time", data=np.array([0, 1, 5.0]), dimension_names=["time"])


def our_output_of(write, pattern=""):
    def make(path):
        write(source := path.with_name("earlier"))
        denoise_file(f"{source}{pattern}", path)

    return make


def results_of_two_runs(folder):
    folder.mkdir()
    for name, frame in zip(("liver", "lung"), FRAMES, strict=False):
        np.save(folder.with_name("earlier.npy"), frame)
        denoise_file(folder.with_name("earlier.npy"), folder / f"{name}.tif")


def and_then(write, change):
    return lambda path: (write(path), change(path))


def a_note(name):
    def write(path):
        (path / name).parent.mkdir(exist_ok=True)
        (path / name).write_text("notes")

    return write


@pytest.fixture
def overwrite(tmp_path):
    np.save(tmp_path / "in.npy", frames(2))
    return lambda target: denoise_file(tmp_path / "in.npy", target, stack_axis=0, overwrite=True)


ONE_IMAGE = {
    "an array.zarr": one_array(),
    "dotted keys.zarr": one_array(3, "."),
    "version 2.zarr": one_array(2, "."),
    "nested version 2.zarr": one_array(2, "/"),
    "a pyramid.zarr": pyramid,
    "ours with coordinates.zarr": our_output_of(with_coordinates),
    "ours.ome.zarr": our_output_of(series("z1.tif", "z2.tif")),
    "a series": series("scan2_z8.tif", "scan2_z9.tif", "scan2_z10.TIF"),
    "ours with any names": our_output_of(series("top.tif", "bottom.tif"), "/*.tif"),
}
MORE_THAN_THAT = {
    "a group.zarr": group("raw"),
    "two arrays.zarr": group("raw", "flat"),
    "an array and notes.zarr": and_then(one_array(), a_note("notes.txt")),
    "notes among chunks.zarr": and_then(one_array(), a_note("c/0/notes.txt")),
    "a pyramid and labels.zarr": and_then(pyramid, group("labels/cells")),
    "ours and a new array.zarr": and_then(our_output_of(with_coordinates), group("segmented")),
    "ours and a folder.ome.zarr": and_then(our_output_of(series("z1.tif", "z2.tif")), a_note("2024/1")),
    "no store.zarr": series("1.tif", "2.tif"),
    "one figure": series("figure1.tif"),
    "unrelated names": series("figure.tif", "mask.tif"),
    "two series": series("a1.tif", "a2.tif", "b1.tif", "b2.tif"),
    "two samples": series("s1_z1.tif", "s1_z2.tif", "s2_z1.tif", "s2_z2.tif"),
    "a gap": series("1.tif", "2.tif", "7.tif"),
    "different sizes": series("figure1.tif", "figure2.tif", odd="figure2.tif"),
    "a series and notes": and_then(series("1.tif", "2.tif"), a_note("notes.txt")),
    "a series and no tiff": and_then(series("1.tif", "2.tif"), a_note("3.tif")),
    "results of two runs": results_of_two_runs,
}


@pytest.mark.parametrize("name", ONE_IMAGE)
def test_a_folder_that_is_one_image_is_replaced(tmp_path, overwrite, name):
    ONE_IMAGE[name](target := tmp_path / name)
    overwrite(target)
    overwrite(fresh := tmp_path / f"fresh {name}")
    assert contents(target) == contents(fresh)


@pytest.mark.parametrize("name", MORE_THAN_THAT)
def test_any_other_folder_is_left_as_it_is(tmp_path, overwrite, name):
    MORE_THAN_THAT[name](tmp_path / name)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="never replaced"):
        overwrite(tmp_path / name)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("linked", ["c", "c/1", "c/2/1/0"])
@pytest.mark.parametrize("by_way_of_it", [False, True])
def test_an_output_that_holds_chunks_of_the_input_is_not_replaced(tmp_path, linked, by_way_of_it):
    """By way of it, the output's own chunks are only links to a third store."""
    stores = ["in.zarr", "out.zarr", "third.zarr"][: 2 + by_way_of_it]
    for name in stores:
        one_array()(tmp_path / name)
    for name, other in itertools.pairwise(stores):
        link = tmp_path / name / linked
        link.rename(tmp_path / f"was in {name}")
        link.symlink_to(os.path.relpath(tmp_path / other / linked, link.parent))
    with pytest.raises(InputError, match="is the input, or part of it"):
        denoise_file(tmp_path / "in.zarr", tmp_path / "out.zarr", stack_axis=0, overwrite=True)
    assert np.array_equal(zarr.load(tmp_path / "in.zarr"), FRAMES)


def test_an_output_that_holds_slices_of_the_input_is_not_replaced(tmp_path):
    series("1.tif", "2.tif", "3.tif")(tmp_path / "out")
    series("1.tif")(tmp_path / "in")
    (tmp_path / "in/2.tif").symlink_to("../out/3.tif")
    with pytest.raises(InputError, match="is the input, or part of it"):
        denoise_file(tmp_path / "in", tmp_path / "out", overwrite=True)


@pytest.mark.launch
@pytest.mark.parametrize(
    ("name", "was_there", "intruder"),
    [
        ("out", False, "mkdir out; echo notes >out/notes.txt"),
        ("out.ome.zarr", True, "echo notes >out.ome.zarr/notes.txt"),
        ("out.h5", False, "mkdir out.h5; echo notes >out.h5/notes.txt"),
    ],
)
def test_a_target_that_is_no_image_by_the_end_stays_and_the_result_goes_beside_it(
    tmp_path, overwrite, name, was_there, intruder
):
    overwrite(tmp_path / f"fresh {name}")
    if was_there:
        overwrite(tmp_path / name)
    words = "denoise", "in.npy", name, "--stack-axis", 0, "--overwrite", "--checkpoint", "state"
    result = with_fault("publishing", 1, 0, f"sh={intruder}", *words, cwd=tmp_path, ranks=2, status=2)
    spare = Path(messages(result)[-1].partition("the result is in ")[2])
    assert (tmp_path / name / "notes.txt").exists() and spare.suffixes == Path(name).suffixes
    assert contents(spare) == contents(tmp_path / f"fresh {name}")
    assert names(tmp_path) == sorted(["in.npy", name, f"fresh {name}", spare.name])
