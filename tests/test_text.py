"""Units and names stay text in every format, whatever characters they have."""

import json

import h5py
import netCDF4
import pytest
import tifffile
import zarr

from samples import frames, open_with_gdal, valid_ome
from tvstokes_mpi import denoise_file

pytestmark = pytest.mark.quick

IMAGE = frames(3, 2, dtype="f4", shape=(20, 22))
TEXTS = [
    "um\nchannels=3\nslices=1",
    "a\x01b",
    "a\0b",
    "a\rb\tc",
    "<a b='c'>&\"",
    "a\\u0041",
    "Å😀",
    "\udc80",
    "12",
    "true",
]


@pytest.fixture(params=TEXTS, ids=ascii)
def text(request):
    return request.param


@pytest.fixture
def written(tmp_path, text):
    """Denoises an image that has the text as the unit of its axes and of its values, and as a channel's name."""
    axes = [{"name": name, "type": "space", "unit": text} for name in "zyx"]
    axes.insert(1, {"name": "c", "type": "channel"})
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [2, 1, 0.5, 0.5]}]}
    about = {"multiscales": [{"axes": axes, "datasets": [level]}], "omero": {"channels": [{"label": text}, {}]}}
    group = zarr.create_group(tmp_path / "in.zarr", attributes=about)
    group.create_array("0", data=IMAGE, attributes={"units": text})

    def write(name):
        denoise_file(tmp_path / "in.zarr", tmp_path / name, sigma=10)
        return tmp_path / name

    return write


def with_codes(text, characters):
    return "".join(f"\\u{ord(each):04X}" if each in characters else each for each in text)


def test_imagejs_header_keeps_its_lines(written, text):
    with tifffile.TiffFile(written("out.tif")) as file:
        assert (file.series[0].axes, file.series[0].shape) == ("ZCYX", IMAGE.shape)
        # From the header itself, since only some versions of tifffile decode it.
        (line,) = [each for each in file.pages[0].description.split("\n") if each.startswith("unit=")]
        unit = line.removeprefix("unit=").replace('"', '\\"')
        assert json.loads(f'"{unit}"') == text  # JSON has Java's codes
        assert file.imagej_metadata["Labels"][0] == with_codes(text, "\udc80")


def test_imagejs_unit_survives_another_run(written, tmp_path):
    first = written("out.tif")
    denoise_file(first, tmp_path / "again.tif", sigma=10)
    lines = []
    for path in first, tmp_path / "again.tif":
        with tifffile.TiffFile(path) as file:
            lines.append([each for each in file.pages[0].description.split("\n") if each.startswith("unit=")])
    assert lines[0] == lines[1] != []


def test_the_xml_of_ome_and_of_gdal_stays_valid(written, text):
    path = written("out.ome.tif")
    expected = with_codes(text, "\0\x01\udc80")
    assert valid_ome(path).images[0].pixels.channels[0].name == expected
    with open_with_gdal(path) as file:
        assert file.units[0] == expected


def test_hdf5_and_netcdf_hold_it(written, text):
    expected = with_codes(text, "\0\udc80")
    with h5py.File(written("out.h5")) as file:
        assert file["denoised"].attrs["channel_names"][0] == file["denoised"].attrs["units"] == expected
        assert file["x"].attrs["units"] == expected
    with netCDF4.Dataset(written("out.nc")) as file:
        assert file["x"].units == expected and file["denoised"].shape == IMAGE.shape
