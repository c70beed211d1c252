"""What the stored numbers mean: raw files, scaled outputs, and images that hold no intensities."""

import json
import warnings

import h5py
import mrcfile
import numpy as np
import pytest
import rasterio
import tifffile
import xarray
import zarr
from scipy import ndimage

from support import blurred_noise, clean_image, counts, load, noisy_image, save, tvstokes
from tvstokes_mpi import InputError, denoise, denoise_file

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

VOLUME = np.array([1000 * noisy_image((23, 29), seed=n) + 500 for n in range(5)])
ATTENUATION = (0.01 * noisy_image()).astype("f4")


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("dtype", "header", "raw"),
    [
        ("<f4", 0, "5x23x29,float32"),
        (">u2", 0, "5x23x29,uint16,big-endian"),
        (">u2", 7, "5x23x29, >u2, 7"),
        (">i2", 512, "5X23X29,int16,offset=512,big"),
    ],
)
def test_a_file_without_a_header_is_read_as_described(tmp_path, dtype, header, raw):
    values = VOLUME.astype(dtype)
    (tmp_path / "in.vol").write_bytes(b"\x89" * header + values.tobytes())
    denoise_file("in.vol", "out.h5", raw=raw, volume=True)
    np.testing.assert_array_equal(load("out.h5"), denoise(values, volume=True).image)


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (None, "has no header; give its shape and type"),
        ("6x23x29,float32", "takes 16008 bytes, but in.raw has 13404$"),
        ("5x23x29,uint16", "takes 6670 bytes, but in.raw has 13404$"),
        ("5x23x29,float32", "offset=64"),
        ("5x23x29", "must be a shape"),
        ("5x0x29,float32", "must be a shape"),
        ("5x23x29,complex64", "must be a shape"),
        ("5x23x29,float33", "must be a shape"),
    ],
)
def test_a_description_that_does_not_fit_is_refused(tmp_path, raw, cause):
    (tmp_path / "in.raw").write_bytes(b"\1" * 64 + VOLUME.astype("f4").tobytes())
    with pytest.raises(InputError, match=cause):
        denoise_file("in.raw", "out.h5", raw=raw)


def test_a_batch_of_raw_files_becomes_hdf5_and_can_be_compared():
    VOLUME.astype("<f4").tofile("a.vol")
    tvstokes("batch", "a.vol", "--into", "results", "--raw", "5x23x29,float32")
    assert "PSNR" in tvstokes("compare", "a.vol", "results/a.h5", "--raw", "5x23x29,float32").stdout


def by_xarray(path):
    with xarray.open_dataset(path) as file:
        return file["denoised"].values


def by_gdal(path):
    with rasterio.open(path) as file:
        return file.read(1) * file.scales[0] + file.offsets[0]


def by_attributes(array):
    return array[...] * array.attrs["scale_factor"] + array.attrs["add_offset"]


def by_imagej(path):
    with tifffile.TiffFile(path) as file:
        assert "max" not in file.imagej_metadata
        return file.asarray() * file.imagej_metadata["c1"] + file.imagej_metadata["c0"]


@pytest.mark.parametrize("tile", [None, 32])
@pytest.mark.parametrize(
    ("source", "target", "dtype", "read"),
    [
        ("in.h5", "out.nc", "int16", by_xarray),
        ("in.h5", "out.tif", "uint16", by_gdal),
        ("in.tif", "out.tif", "uint16", by_imagej),
        ("in.tif", "out.tif", "uint16", by_gdal),
        ("in.zarr", "out.zarr", "uint16", lambda path: by_attributes(zarr.open(path))),
    ],
)
def test_a_scaled_output_says_how_to_get_the_values_back(source, target, dtype, read, tile):
    save("in.h5", ATTENUATION)
    tifffile.imwrite("in.tif", ATTENUATION, imagej=True, metadata={"min": 0, "max": 0.01})
    zarr.create_array("in.zarr", data=ATTENUATION)
    report = denoise_file(source, target, output_dtype=dtype, output_range="-0.005,0.02", tile=tile)
    np.testing.assert_allclose(read(target), denoise(ATTENUATION, tile=tile).image, atol=0.025 / 65535 * 0.51)
    assert report["output_range"] == [-0.005, 0.02] and "the values' unit and scale" not in report["not_kept"]


def test_a_scale_joins_the_inputs_own_and_a_format_without_one_says_so():
    with h5py.File("in.h5", "w") as file:
        file["image"] = VOLUME[0].astype("u2")
        file["image"].attrs.update(scale_factor=0.5, add_offset=-100)
    denoise_file("in.h5", "out.h5", output_dtype="uint8", output_range=(0, 2550))
    with h5py.File("out.h5") as file:
        np.testing.assert_allclose(
            by_attributes(file["image"]), denoise(VOLUME[0].astype("u2")).image / 2 - 100, atol=2.6
        )
    save("plain.h5", ATTENUATION)
    report = denoise_file("plain.h5", "out.png", output_dtype="uint8", output_range=(0, 0.01))
    assert report["not_kept"] == ["the values' unit and scale"]


def test_what_lies_outside_the_range_is_clipped_with_a_warning_and_markers_stay():
    image = ATTENUATION.copy()
    image[:3] = 0
    with pytest.warns(UserWarning, match="outside --output-range"):
        result = denoise(image, output_dtype="uint8", output_range=(0.004, 0.007), missing=0).image
    assert not result[:3].any() and (result[3:].min(), result.max()) == (1, 255)


@pytest.mark.parametrize(
    ("image", "options"),
    [
        (ATTENUATION, {"output_dtype": "uint16"}),
        (VOLUME[0].astype("u2"), {"output_dtype": "uint8"}),
        (ATTENUATION - 1, {"output_dtype": "uint16", "output_range": (0, 1)}),
    ],
)
def test_a_type_that_would_flatten_the_image_is_refused_with_the_range_to_give(image, options):
    with pytest.raises(InputError, match=f'one grey level.*output_range="{image.min():.4g},{image.max():.4g}"'):
        denoise(image, **options)


@pytest.mark.parametrize("options", [{"output_range": (0, 1)}, {"output_range": (1, 1), "output_dtype": "uint8"}])
def test_a_range_needs_an_integer_type_and_two_ends(options):
    with pytest.raises(InputError, match="`output_range`"):
        denoise(ATTENUATION, **options)


def test_a_bayer_mosaic_and_an_indexed_image_are_refused():
    tifffile.imwrite("in.tif", VOLUME[0].astype("u2"), photometric="cfa", metadata=None)
    with pytest.raises(InputError, match=r"Bayer mosaic.*demosaic it first"):
        denoise_file("in.tif", "out.tif")
    with h5py.File("in.h5", "w") as file:
        file["image"] = VOLUME[0].astype("u1")
        file["image"].attrs["IMAGE_SUBCLASS"] = np.bytes_("IMAGE_INDEXED")
    with pytest.raises(InputError, match=r"indexed image.*apply the palette"):
        denoise_file("in.h5", "out.h5")


@pytest.mark.parametrize(
    ("step", "dtype", "options"), [(1, "u1", {}), (85, "f4", {"sigma": 20}), (1000, "i4", {"tile": 64})]
)
def test_a_map_of_classes_is_not_smoothed_in_silence(step, dtype, options):
    classes = step * np.digitize(blurred_noise((131, 140), 1, 1.5), [-0.5, 0, 0.5]).astype(dtype)
    with pytest.warns(UserWarning, match="a few whole-numbered classes"):
        denoise(classes, **options)


@pytest.mark.parametrize("light", [0.05, 0.5, 3])
def test_a_few_photons_are_no_classes(light):
    spots = ndimage.gaussian_filter(1.0 * (blurred_noise((131, 140), 1, 4) > 1), 1)
    with warnings.catch_warnings(action="ignore"):
        assert denoise(counts(light * spots)).report["noise"]["classes"] is None


def ome_zarr_06(version, output):
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    steps = [{"type": "scale", "scale": [2.0, 0.2, 0.2]}, {"type": "translation", "translation": [0, 5, 5]}]
    sequence = {"type": "sequence", "input": {"path": "s0"}, "output": output, "transformations": steps}
    image = {
        "coordinateSystems": [{"name": "stage", "axes": axes[::-1]}, {"name": "own", "axes": axes}],
        "datasets": [{"path": "s0", "coordinateTransformations": [sequence]}],
        "coordinateTransformations": [{"type": "scale", "scale": [9, 9, 9], "input": "own", "output": "stage"}],
    }
    group = zarr.create_group("in.zarr", attributes={"ome": {"version": version, "multiscales": [image]}})
    group.create_array("s0", data=VOLUME, dimension_names=list("zyx"))
    return dict(group.attrs)["ome"]


@pytest.mark.parametrize(("version", "output"), [("0.6", {"name": "own"}), ("0.6.dev2", "own")])
def test_ome_zarr_06_gives_its_axes_and_keeps_its_version(version, output):
    before = ome_zarr_06(version, output)
    assert denoise_file("in.zarr", "out.zarr", volume=True)["parameters"]["spacing"] == pytest.approx([10, 1, 1])
    assert zarr.open("out.zarr").attrs["ome"] == before
    denoise_file("in.zarr", "out.h5")
    np.testing.assert_allclose(load("out.h5", "x")[:2], [5, 5.2])


@pytest.mark.parametrize("version", ["0.7", "0.10", "1.0"])
def test_an_unknown_version_of_ome_zarr_is_refused(version):
    ome_zarr_06(version, "own")
    with pytest.raises(InputError, match=f"OME-Zarr {version}, and"):
        denoise_file("in.zarr", "out.zarr")


def test_signed_bytes_in_mrc_get_imods_flag(tmp_path):
    mrcfile.write("in.mrc", (200 * noisy_image(sigma=0.03) - 120).astype("f4"))
    with (tmp_path / "in.mrc").open("r+b") as file:
        file.seek(152)
        file.write(np.array([1146047817, 4], "<i4").tobytes())
    denoise_file("in.mrc", "out.mrc", output_dtype="int8")
    assert np.fromfile("out.mrc", "<i4", 2, offset=152).tolist() == [1146047817, 5]
    assert mrcfile.read("out.mrc").min() < -50


@pytest.mark.parametrize("unit", [1, 0.001])
def test_compare_states_its_range_and_warns_if_that_is_far_from_the_data(unit):
    np.save("a.npy", unit * clean_image())
    np.save("b.npy", unit * noisy_image())
    done = tvstokes("compare", "a.npy", "b.npy", "--json")
    assert json.loads(done.stdout)["data_range"] == 1
    assert (f"--data-range {np.ptp(unit * clean_image()):.4g}" in done.stderr) == (unit < 1)
