"""The caller's arrays: one that is read in parts acts as its loaded form, and `out` never spoils the input."""

import os
import shutil

import dask
import dask.array
import h5py
import netCDF4
import numpy as np
import pytest
import zarr

from support import noisy_image, save
from tvstokes_mpi import InputError, denoise, denoise_tv_stokes

pytestmark = pytest.mark.quick

IMAGE = noisy_image((90, 101)).astype("f4")
TILES = {"tile": 40}


@pytest.fixture(scope="module")
def expected():
    return denoise(IMAGE, **TILES).image


def store(path):
    return zarr.create_array(path, data=IMAGE, chunks=(16, 16))


def mapped(path, image=IMAGE):
    np.save(path / "a.npy", image)
    return np.load(path / "a.npy", "r+")


def by_another_path(path):
    (path / "link").symlink_to("a")
    return store(path / "a"), zarr.open_array(path / "link")


def within_a_group(path):
    return zarr.create_group(path).create_array("a", data=IMAGE), zarr.open_array(path / "a")


def a_second_map(path):
    image = mapped(path)
    os.link(path / "a.npy", path / "b.npy")
    return image, np.load(path / "b.npy", "r+")


def a_shifted_map(path):
    image = mapped(path, np.vstack([IMAGE, IMAGE]))[:90]
    return np.asarray(image), np.load(path / "a.npy", "r+")[30:120]


def a_second_hdf5_handle(path):
    with h5py.File(save(path / "a.h5", IMAGE), "r+") as file:
        file["alias"] = file["image"]
    return h5py.File(path / "a.h5", "r+")["image"], h5py.File(path / "a.h5", "r+")["alias"]


@pytest.mark.parametrize("pair", [by_another_path, within_a_group, a_second_map, a_shifted_map, a_second_hdf5_handle])
def test_an_out_that_is_plainly_the_image_is_refused(tmp_path, pair):
    image, out = pair(tmp_path)
    with pytest.raises(InputError, match="cannot be the image itself"):
        denoise(image, out=out, **TILES)
    assert np.array_equal(image[...], IMAGE)


def dask_over_the_store(path):
    return dask.array.from_zarr(out := store(path)), out


def dask_over_a_function(path):
    out = mapped(path)
    rows = [dask.delayed(lambda n: np.load(path / "a.npy")[n : n + 30])(n) for n in (0, 30, 60)]
    return dask.array.concatenate([dask.array.from_delayed(each, (30, 101), "f4") for each in rows]), out


def chunks_that_are_links(path):
    out = store(path / "a")
    shutil.copytree(path / "a", path / "b", copy_function=os.symlink)
    return zarr.open_array(path / "b"), out


def a_virtual_dataset(path):
    file = h5py.File(save(path / "a.h5", IMAGE), "r+")
    layout = h5py.VirtualLayout(IMAGE.shape, IMAGE.dtype)
    layout[:] = h5py.VirtualSource(file["image"])
    return file.create_virtual_dataset("view", layout), file["image"]


def a_map_of_a_dataset(path):
    out = h5py.File(save(path / "a.h5", IMAGE), "r+")["image"]
    return np.memmap(path / "a.h5", "f4", "r", out.id.get_offset(), IMAGE.shape), out


HIDDEN = [dask_over_the_store, dask_over_a_function, chunks_that_are_links, a_virtual_dataset, a_map_of_a_dataset]


@pytest.mark.parametrize("pair", HIDDEN)
def test_an_out_that_is_the_image_in_a_hidden_way_gets_the_right_result(tmp_path, expected, pair):
    image, out = pair(tmp_path)
    assert denoise(image, out=out, **TILES).image is out
    assert np.array_equal(out[...], expected)
    if isinstance(out, h5py.Dataset):
        out.file.close()


@pytest.mark.parametrize("parts", [(np.s_[:90], np.s_[90:]), (np.s_[::2], np.s_[1::2])], ids=["halves", "interleaved"])
@pytest.mark.parametrize("maps", [1, 2])
def test_disjoint_parts_of_one_file_are_allowed(tmp_path, expected, parts, maps):
    whole = mapped(tmp_path, np.vstack([IMAGE, IMAGE]))
    whole[parts[0]] = IMAGE
    out = (whole if maps == 1 else np.load(tmp_path / "a.npy", "r+"))[parts[1]]
    denoise(whole[parts[0]], out=out, **TILES)
    assert np.array_equal(out, expected) and np.array_equal(whole[parts[0]], IMAGE)


def test_a_new_or_separate_out_needs_no_temporary_file(tmp_path, monkeypatch):
    image, used = store(tmp_path / "a"), store(tmp_path / "b")
    new = zarr.create_array(tmp_path / "c", shape=IMAGE.shape, dtype="f4")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "nowhere"))
    denoise(image, out=used)
    denoise(dask.array.from_zarr(image), out=new)
    assert np.array_equal(used[...], denoise(IMAGE).image) and np.array_equal(new[...], used[...])


def in_netcdf(path, masked, **attributes):
    file = netCDF4.Dataset(path / "a.nc", "w")
    for name, size in zip("yx", masked.shape, strict=True):
        file.createDimension(name, size)
    variable = file.createVariable("a", "i2" if attributes else masked.dtype, ("y", "x"), fill_value=9999)
    variable.setncatts(attributes)
    variable[:] = masked
    return variable


LAZY = {
    "dask": lambda path, masked: dask.array.from_array(masked, 32),
    "dask, with a mask in its last chunks": lambda path, masked: dask.array.concatenate(
        [masked.data[:60], masked[60:]]
    ),
    "netCDF": in_netcdf,
    "packed netCDF": lambda path, masked: in_netcdf(path, masked, scale_factor=0.5, add_offset=3.0),
}


@pytest.mark.parametrize("options", [{}, TILES], ids=["whole", "tiles"])
@pytest.mark.parametrize(("dtype", "holes"), [("f4", 7), ("u2", 7), ("u2", 0)])
@pytest.mark.parametrize("kind", LAZY)
def test_a_lazy_masked_array_acts_as_its_loaded_form(tmp_path, kind, dtype, holes, options):
    masked = np.ma.masked_array((IMAGE * 500 + 500).astype(dtype), np.zeros(IMAGE.shape, bool))
    masked[80 : 80 + holes, 90:] = np.ma.masked
    image = LAZY[kind](tmp_path, masked)
    loaded = image.compute() if "dask" in kind else image[:]
    result, wanted = (denoise(each, nan="fill", **options) for each in (image, loaded))
    assert np.array_equal(np.isnan(result.image), masked.mask)
    assert np.array_equal(result.image, wanted.image, equal_nan=True)
    assert result.report["parameters"] == wanted.report["parameters"]
    if holes:
        with pytest.raises(InputError, match='nan="fill"'):
            denoise(image, **options)


def test_a_mask_also_comes_through_a_list_and_through_the_function_for_scikit_image(tmp_path):
    masked = np.ma.masked_greater(IMAGE, 0.9)
    assert np.array_equal(np.isnan(denoise([masked, masked], stack_axis=0, nan="fill").image[1]), masked.mask)
    for lazy in LAZY["dask"], in_netcdf:
        assert np.array_equal(np.isnan(denoise_tv_stokes(lazy(tmp_path, masked), nan="fill")), masked.mask)
