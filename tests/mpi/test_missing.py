"""Markers of missing pixels pull on nothing, and come back exactly."""

import numpy as np
import pytest
import rasterio
import tifffile

from samples import SHAPE, assert_denoised, frames, write_with_gdal
from support import clean_image, counts, load, save
from tvstokes_mpi import InputError, denoise

pytestmark = pytest.mark.mpi

GAPS = (np.indices(SHAPE)[0] % 20 < 3) | (np.indices(SHAPE)[1] > 50)
LOWEST = np.finfo("f4").min


def marked(dtype, marker):
    image = frames(dtype=dtype)
    image[GAPS] = marker
    return image


def assert_left_alone(result, image, tolerance=0.51):
    np.testing.assert_array_equal(result[GAPS], image[GAPS])
    assert_denoised(np.where(GAPS, np.nan, result), np.where(GAPS, np.nan, image), tolerance, nan="fill")


@pytest.mark.parametrize(
    ("dtype", "marker", "declared"),
    [
        ("f4", -9999, "-9999"),
        ("f4", LOWEST, "-3.40282e+38"),
        ("f4", np.nan, "nan"),
        ("u1", 0, "0"),
        ("i4", -(2**31), "-2147483648"),
    ],
)
def test_gdals_nodata_is_honoured(through, dtype, marker, declared):
    def write(path):
        write_with_gdal(path, image[None], nodata=1, tiled=True, blockxsize=16, blockysize=16, compress="lzw").close()
        with tifffile.TiffFile(path, mode="r+") as file:
            file.pages[0].tags["GDAL_NODATA"].overwrite(declared)

    image = marked(dtype, marker)
    with rasterio.open(through("in.tif", write, "out.tif")) as file:
        assert np.array_equal(file.read_masks(1) == 0, GAPS)
        assert_left_alone(file.read(1), image)
    assert through.report["missing"] == GAPS.sum() and through.report["not_kept"] == []


@pytest.mark.parametrize(("dtype", "marker"), [("u4", 2**32 - 1), ("f4", LOWEST), ("i4", -(2**31))])
def test_an_unmistakable_marker_is_taken_for_one_and_named(through, comm, recwarn, dtype, marker):
    image = marked(dtype, marker)
    if dtype == "u4":
        image[0, 0] -= 1
    assert_left_alone(load(through("in.h5", lambda path: save(path, image))), image, 1e-2)
    assert sum(f"--missing {image[1, 1].item()}" in str(each.message) for each in recwarn) == (comm.rank == 0)


@pytest.mark.parametrize(("dtype", "marker"), [("f4", -9999), ("u2", 65535), ("i4", -1)])
def test_a_likely_marker_is_named_and_can_be_given(through, comm, recwarn, dtype, marker):
    image = marked(dtype, marker)
    through("in.h5", lambda path: save(path, image), "plain.h5")
    assert sum(f"pass --missing {marker}" in str(each.message) for each in recwarn) == (comm.rank == 0)
    recwarn.clear()
    assert_left_alone(load(through("in.h5", lambda path: None, missing=str(marker))), image, 1e-2)
    assert_left_alone(denoise(image, missing=marker).image, image, 1e-2)
    assert not recwarn


def test_dark_and_saturated_pixels_are_no_markers(recwarn):
    denoise(counts(400 * clean_image() ** 4).clip(0, 100).astype("u2") * 655)
    denoise(counts(clean_image()).astype("i4"))
    assert not recwarn


def test_a_known_pixel_never_becomes_the_marker(through):
    image = marked("u1", 100)
    result = tifffile.imread(through("in.npy", lambda path: np.save(path, image), "out.tif", missing=100))
    assert np.array_equal(result == 100, image == 100)
    assert_denoised(np.where(image == 100, np.nan, result), np.where(image == 100, np.nan, image), 1.01, nan="fill")


def test_a_declared_marker_can_be_overruled_and_an_empty_image_passes(through):
    image = marked("u1", 0)
    write = lambda path: write_with_gdal(path, image[None], nodata=0).close()  # noqa: E731
    assert_denoised(load(through("in.tif", write, missing="none")), image, 1e-2)
    image[:] = 0
    assert not load(through("empty.tif", write, "empty.h5")).any()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"missing": -9999, "output_dtype": "uint8"}, "cannot hold the missing value -9999"),
        ({"missing": 0.5}, "cannot occur"),
    ],
)
def test_a_marker_that_a_type_cannot_hold_is_refused(through, options, cause):
    with pytest.raises(InputError, match=cause):
        through("in.h5", lambda path: save(path, marked("i2", -9999)), **options)
