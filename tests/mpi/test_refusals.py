"""Bad input raises the same InputError on every rank, before any solving, and leaves every file as it was."""

import sys
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from scipy.io import netcdf_file

from support import noisy_image, save
from tvstokes_mpi import InputError, denoise_file
from tvstokes_mpi.run import whole

pytestmark = pytest.mark.mpi

IMAGE = noisy_image()


def holding(**members):
    def write(path):
        with h5py.File(path, "w") as file:
            file.update(members)

    return write


def cut_off(write):
    def cut(path):
        write(path)
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])

    return cut


def with_holes(*places, shape=IMAGE.shape):
    image = np.resize(IMAGE, shape)
    for place, value in zip(places, (np.inf, np.nan, np.nan), strict=False):
        image[place] = value
    return holding(image=image)


def bad_last_chunk(path):
    with h5py.File(save(path, IMAGE, chunks=(8, 67), compression="gzip"), "r+") as file:
        file["image"].id.write_direct_chunk((48, 0), b"not deflate")


def lost_source(path):
    layout = h5py.VirtualLayout((9, 9), "f4")
    layout[:] = h5py.VirtualSource("gone.h5", "data", (9, 9))
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("image", layout)


def vast(*shape):
    def write(path):
        with h5py.File(path, "w") as file:
            file.create_dataset("image", shape, "f4", chunks=(*[1] * (len(shape) - 2), 64, 64))

    return write


def stored_outside(path):
    save(path, IMAGE, external=[("pixels.raw", 0, IMAGE.nbytes)])


def starting(start):
    return lambda path: path.write_bytes(start + bytes(3000))


def bad_zarr_chunk(path):
    zarr.create_array(path, data=IMAGE, chunks=(8, 67))
    (path / "c/6/0").write_text("not zstd")


good = holding(image=IMAGE)
BYTES = (IMAGE * 200).clip(0, 255).astype("u1")
PICTURE = Image.fromarray(BYTES)

# The input's name, how it is written, the options, and what the message must say.
CASES = [
    ("missing.h5", lambda path: None, {}, "missing.h5: No such file"),
    ("folder.h5", Path.mkdir, {}, "has no TIFF slices"),
    ("empty.h5", Path.touch, {}, "is empty"),
    ("notes.txt", lambda path: path.write_text("hello"), {}, "is not an HDF5, TIFF"),
    ("notes.h5", lambda path: path.write_text("hello"), {}, "cannot read .*notes.h5"),
    ("cut.h5", cut_off(good), {}, "cut off"),
    ("cut.npy", cut_off(lambda path: np.save(path, IMAGE)), {}, "cut off"),
    ("cut.tif", cut_off(lambda path: tifffile.imwrite(path, IMAGE)), {}, "cut off"),
    ("cut tiles.tif", cut_off(lambda path: tifffile.imwrite(path, IMAGE, tile=(16, 16))), {}, "cut off"),
    (
        "cut pages.tif",
        cut_off(lambda p: tifffile.imwrite(p, [IMAGE] * 6, metadata=None, compression="zlib")),
        {},
        "cut off",
    ),
    ("cut.png", cut_off(Image.fromarray(BYTES).save), {}, "cut off"),
    ("cut.jpg", cut_off(Image.fromarray(BYTES).save), {}, "cut off"),
    ("chunk.h5", bad_last_chunk, {}, "damaged"),
    ("none.h5", holding(), {}, "no dataset"),
    ("vectors.h5", holding(x=np.ones(5), y=np.ones(6)), {}, r"no dataset.*/x \(5,\).*/y"),
    ("several.h5", holding(a=IMAGE, b=IMAGE), {}, r"several images.*`dataset`.*/a \(53, 67\).*/b"),
    ("wrong name.h5", good, {"dataset": "imgae"}, "no dataset /imgae; it holds /image"),
    ("link.h5", holding(data=h5py.ExternalLink("gone.h5", "/a")), {}, "broken link to gone.h5"),
    ("detector.nxs", holding(data=h5py.ExternalLink("gone.h5", "/a"), ub=np.eye(3)), {}, "/data in .* link to gone.h5"),
    ("master.h5", holding(data=h5py.ExternalLink("gone.h5", "/a"), flat=IMAGE), {}, "broken link to gone.h5"),
    ("old.hdf", starting(b"\x0e\x03\x13\x01"), {}, "is an HDF4 file, which"),
    ("classic.nc", lambda path: netcdf_file(path, "w").close(), {}, "is a NetCDF-3 file"),
    ("sky.fits", starting(b"SIMPLE  =                    T"), {}, "is a FITS file"),
    ("brain.nii", starting(bytes(344) + b"n+1\0"), {}, "is a NIfTI file"),
    ("moving.png", lambda path: PICTURE.save(path, save_all=True, append_images=[PICTURE.rotate(9)]), {}, "2 frames"),
    ("moving.gif", PICTURE.save, {}, "is a GIF picture"),
    ("objects.npy", lambda path: np.save(path, IMAGE.astype(object)), {}, "Python objects"),
    ("notes.mrc", starting(b"hello" * 300), {}, "is no MRC file"),
    ("cut.mrc", cut_off(lambda path: mrcfile.write(path, IMAGE.astype("f4"))), {}, "cut off"),
    ("empty.zarr", Path.mkdir, {}, "is no Zarr store"),
    ("chunk.zarr", bad_zarr_chunk, {}, "damaged"),
    ("series.h5", good, {"series": 1}, "`series` is for TIFF and Zarr files"),
    ("series.tif", lambda path: tifffile.imwrite(path, IMAGE), {"series": 1}, "no series 1; it holds 0"),
    ("in.h5", good, {"target": "out"}, "does not count slices"),
    ("in.h5", good, {"target": "out.mrc", "output_dtype": "float64"}, "MRC cannot hold float64"),
    (
        "in.h5",
        good,
        {"target": "out.ome.tif", "output_dtype": "int64", "output_range": (-1, 2)},
        "OME-TIFF cannot hold int64",
    ),
    ("long.h5", holding(x=IMAGE.astype("longdouble")), {"target": "out.zarr"}, "cannot write out.zarr"),
    ("virtual.h5", lost_source, {}, "gone.h5 is missing"),
    ("vector.h5", holding(x=np.ones(5)), {}, "needs 2 dimensions"),
    ("volume.h5", holding(x=np.ones((5, 6, 7))), {}, "3 dimensions.*`channel_axis` or `stack_axis`"),
    ("axis.h5", good, {"stack_axis": 2}, "stack_axis=2 is not an axis"),
    ("no plane.h5", good, {"channel_axis": 0}, "leave no 2-D plane"),
    ("complex.h5", holding(x=IMAGE * 1j), {}, "complex data"),
    ("text.h5", holding(x=np.full((4, 4), b"a")), {}, "text data"),
    ("nan.h5", with_holes((50, 3), (40, 66), (52, 0)), {}, r"3 NaN or infinite values, the first at \[40, 66\]"),
    ("nan stack.h5", with_holes((4, 1, 2), shape=(5, 20, 20)), {"stack_axis": 0}, r"1 NaN .* at \[4, 1, 2\]"),
    ("all nan.h5", holding(x=IMAGE * np.nan), {"nan": "fill"}, "all 3551 values"),
    ("nan as integer.h5", with_holes((1, 1)), {"nan": "fill", "output_dtype": "uint8"}, "cannot hold the NaN"),
    ("span.h5", holding(x=np.array([[1e308, -1e308]] * 9)), {}, "more than float64 can hold"),
    ("in.h5", stored_outside, {"report": "pixels.raw", "overwrite": True}, "is the input"),
    ("delta.h5", good, {"delta": -1}, "`delta` must be a number above 0"),
    ("alpha.h5", good, {"alpha": float("nan")}, "`alpha` must be"),
    ("tol.h5", good, {"tol": 1}, "`tol` must be"),
    ("cap.h5", good, {"max_iter": 2.5}, "`max_iter` must be"),
    ("variant.h5", good, {"variant": "irv3"}, "one of irv1-aligned, irv1, irv2"),
    ("typo.h5", good, {"sigam": 1}, "no option 'sigam'"),
    ("resume.h5", good, {"resume": True}, "`resume` needs `checkpoint`"),
    ("stop.h5", good, {"stop": "paper"}, "for the paper's methods"),
    ("grid.h5", good, {"grid": "2x2"}, 'grid="2x2" needs 4 ranks'),
    ("vast.h5", vast(10**7, 10**7), {"variant": "irv2"}, "not enough memory.*more ranks.*`scratch`"),
    ("vast tiles.h5", vast(10**7, 10**7), {}, "not enough disk space"),
    ("vast scratch.h5", vast(10**7, 10**6), {"scratch": "."}, "not enough (disk space|memory)"),
    ("vast stack.h5", vast(10**5, 4096, 4096), {"stack_axis": 0, "save": "tau"}, "not enough disk space"),
    ("long stack.h5", vast(10**10, 64, 64), {"stack_axis": 0}, "memory for the records of 10000000000 planes"),
    ("scratch.h5", good, {"scratch": "nowhere"}, "scratch files in nowhere"),
    ("in.h5", good, {"target": "nowhere/out.h5"}, "no folder nowhere"),
    ("in.h5", good, {"target": "/proc/out.h5"}, "cannot write /proc/out.h5"),
    ("in.h5", good, {"target": "out.jpg"}, "must end in"),
    ("in.h5", good, {"target": "out.png"}, "PNG cannot hold float64"),
    ("in.h5", good, {"target": "out.npy", "save": "tau"}, "needs an HDF5 output"),
    ("in.h5", good, {"target": "out.npy", "compression": "gzip"}, "needs an HDF5, TIFF or Zarr output"),
    ("in.h5", good, {"target": "earlier.h5"}, "exists; pass overwrite=True"),
    ("in.h5", good, {"report": "earlier.h5"}, "report earlier.h5 exists"),
    ("in.h5", good, {"checkpoint": "earlier.h5"}, "exists; pass resume=True"),
    ("in.h5", good, {"checkpoint": "earlier.h5", "resume": True}, "not a tvstokes checkpoint"),
    ("in.h5", good, {"target": "./in.h5", "overwrite": True}, "is the input"),
    ("in.h5", good, {"report": "in.h5", "overwrite": True}, "is the input"),
    ("in.h5", lambda path: path.symlink_to("earlier.h5"), {"target": "earlier.h5", "overwrite": True}, "is the input"),
    (
        "in.h5",
        holding(a=h5py.ExternalLink("earlier.h5", "image")),
        {"target": "earlier.h5", "overwrite": True},
        "is the input",
    ),
    ("in.h5", good, {"report": "out.h5"}, "both the output and the report"),
    ("in.h5", good, {"report": "/dev/null", "overwrite": True}, "not a plain file"),
    ("in.h5", good, {"preview": "look.pdf"}, "ends in .png"),
]


@pytest.fixture
def refused(comm, folder, once, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(whole, "load_block", None)

    def contents():
        return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}

    def check(name, write, options, cause):
        once(save, folder / "earlier.h5", IMAGE)
        once(lambda: write(folder / name) and None)
        before, options = once(contents), dict(options)
        with pytest.raises(InputError, match=cause) as caught:
            denoise_file(name, options.pop("target", "out.h5"), comm, **options)
        assert len(set(comm.allgather(str(caught.value)))) == 1 and "\n" not in str(caught.value)
        assert once(contents) == before

    return check


@pytest.mark.parametrize(("name", "write", "options", "cause"), CASES, ids=[case[0] for case in CASES])
def test_bad_input_is_refused(refused, name, write, options, cause):
    refused(name, write, options, cause)


@pytest.mark.parametrize(
    ("module", "name", "write", "options"),
    [
        ("tifffile", "in.tif", lambda path: tifffile.imwrite(path, IMAGE), {}),
        ("tifffile", "in.h5", good, {"target": "out.tif"}),
        ("imagecodecs", "in.png", Image.fromarray(BYTES).save, {}),
        ("zarr", "in.h5", good, {"target": "out.zarr"}),
        ("mrcfile", "in.h5", good, {"target": "out.mrc"}),
        ("matplotlib", "in.h5", good, {"preview": "look.png"}),
    ],
)
def test_a_missing_library_is_named_with_its_install_command(refused, monkeypatch, module, name, write, options):
    monkeypatch.setitem(sys.modules, module, None)
    refused(name, write, options, f"pip install {module}")
