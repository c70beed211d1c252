"""What instruments really write is read as they mean it, and all that an output lacks of it is named."""

import gzip
import json
import shutil
import warnings

import h5py
import mrcfile
import netCDF4
import numpy as np
import ome_types
import pytest
import rasterio
import rasterio.shutil
import tifffile
import xarray
import zarr
from PIL import Image, PngImagePlugin
from rio_cogeo.cogeo import cog_validate

import dialects
from samples import SHAPE, assert_denoised, frames, open_with_gdal, write_with_gdal
from support import load, save
from tvstokes_mpi import InputError, denoise, denoise_file

pytestmark = pytest.mark.quick

MOVIE = frames(3, 2, dtype="u2")
VOLUME = frames(6, dtype="u2")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(source, target, **options):
    """What the output lacks. The run must have no doubt."""
    with warnings.catch_warnings(action="error", category=UserWarning):
        return denoise_file(source, target, stack_noise="separate", **options)["not_kept"]


def doubted(doubt, source, target, **options):
    with pytest.warns(UserWarning, match=doubt):
        return denoise_file(source, target, stack_noise="separate", **options)["not_kept"]


def test_micro_managers_positions_stay_images_with_their_calibration(tmp_path):
    dialects.micro_manager(tmp_path / "a_MMStack.ome.tif", MOVIE, 0.65)
    run("a_MMStack.ome.tif", "out.ome.tif")
    images = ome_types.from_tiff("out.ome.tif").images
    found = [(each.name, each.pixels.size_t, each.pixels.size_z, each.pixels.physical_size_x) for each in images]
    assert found == [("Pos0", 3, 1, 0.65), ("Pos1", 3, 1, 0.65)] and images[1].pixels.time_increment == 3
    for position in range(2):
        assert_denoised(tifffile.imread("out.ome.tif", series=position), MOVIE[:, position])

    run("a_MMStack.ome.tif", "one.ome.zarr", series=1)
    image = zarr.open("one.ome.zarr").attrs["ome"]["multiscales"][0]
    assert image["datasets"][0]["coordinateTransformations"][0]["scale"] == [3, 0.65, 0.65]
    with pytest.raises(InputError, match="one stage position"):
        run("a_MMStack.ome.tif", "all.ome.zarr")
    with pytest.raises(InputError, match="stage positions do not count"):
        run("a_MMStack.ome.tif", "volume.h5", volume=True)


def test_micro_managers_pixel_size_is_right_without_its_xml(tmp_path):
    dialects.micro_manager(tmp_path / "a_MMStack.tif", MOVIE[:, :1], 4.0, has_xml=False)
    run("a_MMStack.tif", "out.h5")
    with h5py.File("out.h5") as file:
        assert (file["x"][1], file["x"].attrs["units"]) == (4, "um")


def test_an_acquisition_that_ended_early_is_read_as_far_as_it_got(tmp_path):
    dialects.micro_manager(tmp_path / "a_MMStack.ome.tif", MOVIE, 0.65, acquired=5)
    doubted("1 of the 6 planes .* never acquired", "a_MMStack.ome.tif", "out.npy")
    assert_denoised(np.load("out.npy"), MOVIE.reshape(6, *SHAPE)[:5])


def test_an_ndtiff_grid_is_read_whole_or_with_its_gap_named(tmp_path):
    planes = dict(zip(np.ndindex(2, 2), VOLUME, strict=False))
    dialects.ndtiff(tmp_path / "a_NDTiffStack.tif", planes)
    run("a_NDTiffStack.tif", "whole.npy")
    assert_denoised(np.load("whole.npy"), VOLUME[:4])
    del planes[1, 0]
    dialects.ndtiff(tmp_path / "a_NDTiffStack.tif", planes)
    doubted("1 of the 4 planes", "a_NDTiffStack.tif", "part.npy")
    assert_denoised(np.load("part.npy"), VOLUME[[0, 1, 3]])


@pytest.mark.parametrize("padding", [b"", b"\0" * 10])
def test_scanimage_keeps_its_last_frame(tmp_path, padding):
    movie = frames(8, dtype="i2")
    with tifffile.TiffWriter("in.tif") as file:
        for n, plane in enumerate(movie):
            file.write(plane, description=f"state.configPath=''\rstate.internal.frameCounter={n}\r", metadata=None)
    with (tmp_path / "in.tif").open("ab") as file:
        file.write(padding)
    assert run("in.tif", "out.tif") == ["the tags of the later pages"]
    with Image.open("out.tif") as picture:
        assert picture.n_frames == 8
    assert_denoised(tifffile.imread("out.tif"), movie)


def test_scanimage_keeps_the_frames_beyond_those_that_it_planned(tmp_path):
    settings = b"SI.hChannels.channelSave = 1\nSI.hStackManager.framesPerSlice = 4\n\0"
    with tifffile.TiffWriter("in.tif", bigtiff=True) as file:
        file.filehandle.write(np.array([117637889, 3, len(settings), 0], "<u4").tobytes() + settings)
        for plane in VOLUME:
            file.write(plane, software=settings[:-1].decode(), metadata=None)
    assert "ScanImage's settings" in doubted("planned 4 pages and wrote 6", "in.tif", "out.npy")
    assert_denoised(np.load("out.npy"), VOLUME)


@pytest.mark.parametrize("series", [0, 1])
def test_a_series_of_a_set_of_files_is_read_from_its_own_file(tmp_path, series):
    pixels = f'DimensionOrder="XYZCT" Type="uint16" SizeX="{SHAPE[1]}" SizeY="{SHAPE[0]}" SizeZ="1" SizeC="1" SizeT="3"'
    images = ""
    for n in range(2):
        place = f'<TiffData PlaneCount="3"><UUID FileName="p{n}.ome.tif">urn:uuid:{n}</UUID></TiffData>'
        images += f'<Image ID="Image:{n}"><Pixels ID="Pixels:{n}" {pixels}>{place}</Pixels></Image>'
    (tmp_path / "in").mkdir()
    for n in range(2):
        start = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{n}">'
        )
        keywords = {"description": f"{start}{images}</OME>", "metadata": None, "photometric": "minisblack"}
        tifffile.imwrite(f"in/p{n}.ome.tif", MOVIE[:, n], **keywords)
    for source in ("in", "in/p0.ome.tif"):
        run(source, "out.npy", series=series, overwrite=True)
        assert np.load("out.npy").shape == MOVIE[:, 0].shape
        assert_denoised(np.load("out.npy"), MOVIE[:, series])


def test_accounts_that_disagree_are_named(tmp_path):
    dialects.micro_manager(tmp_path / "a_MMStack.ome.tif", MOVIE, 0.65, size_in_summary=1.3)
    doubted("pixel size is taken as 0.65 µm, but is 1.3 µm by its Micro-Manager summary", "a_MMStack.ome.tif", "a.h5")

    sizes = {"PhysicalSizeX": 2, "PhysicalSizeY": 2}
    tifffile.imwrite("b.ome.tif", VOLUME, resolution=(1000, 1000), resolutionunit="centimeter", metadata=sizes)
    doubted("taken as 2 µm, but is 0.001 cm by its resolution tags", "b.ome.tif", "b.h5")

    tifffile.imwrite("c.tif", VOLUME, description="ImageJ=1.53\nimages=4\nslices=4\n", metadata=None)
    lacks = doubted("ImageJ description accounts for only 4 of its 6 pages", "c.tif", "c.h5")
    assert lacks == ["the pages that its description leaves out"]


@pytest.mark.parametrize("byte_order", "<>")
def test_a_private_tag_is_copied_unless_it_may_point_into_the_file(byte_order):
    safe = {65003: ("s", 0, "nm"), 65009: ("d", 1, 0.25), 65020: ("H", 2, (3, 700)), 65021: ("I", 1, 10**9)}
    unsafe = {65030: ("I", 1, 512), 65031: (7, 6, b"\x01\0\0\xff\0\x02"), 281: ("H", 1, 254)}
    tags = [(code, *each) for code, each in (safe | unsafe).items()]
    tifffile.imwrite("in.tif", VOLUME[0], extratags=tags, metadata=None, byteorder=byte_order)
    assert run("in.tif", "out.tif") == [f"the TIFF tag {name}" for name in ("MaxSampleValue", 65030, 65031)]
    with Image.open("out.tif") as picture:
        assert {code: picture.tag_v2[code] for code in safe} == {code: each[2] for code, each in safe.items()}
        assert not set(unsafe) & set(picture.tag_v2)
    assert "the TIFF's tags" in run("in.tif", "out.h5")


@pytest.mark.parametrize("way", ["in.tif.aux.xml", "in.tif.msk"])
def test_a_side_files_mask_is_honoured_and_other_side_files_are_named(tmp_path, way):
    band = frames(1, dtype="u2")
    band[:, :, :20] = 0
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), write_with_gdal("in.tif", band) as file:
        if way.endswith("msk"):
            file.write_mask(band[0] > 0)
    if way.endswith("xml"):
        text = '<PAMDataset><PAMRasterBand band="1"><NoDataValue>0.0E+00</NoDataValue></PAMRasterBand></PAMDataset>'
        (tmp_path / way).write_text(text)
    for name in ("in.RPB", "in_rpc.txt", "inner.txt", "in_2.tif.aux.xml", "in.png"):
        (tmp_path / name).touch()
    lacks = [name for name in run("in.tif", "out.tif") if "aux" not in name or "in_2" in name]
    assert lacks == ["the side file in.RPB", "the side file in_rpc.txt"]
    with open_with_gdal("out.tif") as file:
        assert np.array_equal(file.read_masks() > 0, band > 0)
        assert_denoised(file.read(), band, missing=0)


@pytest.mark.parametrize(("codec", "has_mask"), [("deflate", False), ("none", False), ("lzw", True)])
def test_a_cloud_optimised_geotiff_stays_one(codec, has_mask):

    bands = frames(2, dtype="u2", shape=(530, 301))
    known = np.indices(bands.shape[1:]).sum(axis=0) > 130
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), write_with_gdal("plain.tif", bands) as file:
        if has_mask:
            file.write_mask(known)
    rasterio.shutil.copy("plain.tif", "in.tif", driver="COG", blocksize=128, compress=codec)
    assert run("in.tif", "out.tif") == []
    assert cog_validate("out.tif", strict=True) == (True, [], [])
    with rasterio.open("in.tif") as before, rasterio.open("out.tif") as after:
        assert after.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert (after.overviews(1), after.transform) == (before.overviews(1), before.transform) and after.overviews(1)
        assert np.array_equal(after.read_masks(1) > 0, known | (not has_mask))
        result = after.read(masked=True)
    with rasterio.open("out.tif", overview_level=0) as half:
        means = half.read(masked=True)[:, :, :150]
    expected = result[:, :, :300].reshape(2, 265, 2, 150, 2).mean(axis=(2, 4))
    assert np.ma.abs(means - expected).max() <= 0.5 and abs(means.count() / expected.count() - 1) < 0.01


def test_a_pictures_other_parts_are_named():
    picture = Image.fromarray(frames())
    picture.save("in.jpg", comment="by the window", xmp=b"<x/>")
    assert sorted(run("in.jpg", "out.png")) == ["XMP", "the comment"]
    extra = PngImagePlugin.PngInfo()
    extra.add(b"caLb", b"private")
    picture.save("a.png", pnginfo=extra)
    assert run("a.png", "b.png") == ["the PNG chunk caLb"]


def test_imaris_is_cut_to_its_size_and_keeps_its_voxels(tmp_path):
    channels = frames(2, 5, dtype="u2")
    dialects.imaris(tmp_path / "in.ims", channels, (2.0, 0.5, 0.5))
    name = "/DataSet/ResolutionLevel 0/TimePoint 0/Channel 1/Data"
    lacks = run("in.ims", "out.ome.tif", dataset=name, volume=True)
    pixels = ome_types.from_tiff("out.ome.tif").images[0].pixels
    assert (pixels.physical_size_z, pixels.physical_size_y, pixels.physical_size_x) == (2, 0.5, 0.5)
    expected = denoise(channels[1], volume=True, spacing=(4, 1, 1)).image
    np.testing.assert_allclose(tifffile.imread("out.ome.tif"), expected, atol=0.51)
    assert {"the group /DataSet/ResolutionLevel 0/TimePoint 0/Channel 0", "the group /Thumbnail"} <= set(lacks)

    run("in.ims", "half.h5", dataset=name.replace("Level 0", "Level 1"))
    with h5py.File("half.h5") as file:
        assert file["denoised"].shape == (5, 23, 29) and file["x"][:2].tolist() == [100.5, 101.5]


def test_big_data_viewers_values_are_unsigned(tmp_path):
    volume = VOLUME * np.uint16(250)
    dialects.big_data_viewer(tmp_path / "in.h5", volume, (3.0, 1.5, 1.5))
    run("in.h5", "out.ome.tif")
    assert ome_types.from_tiff("out.ome.tif").images[0].pixels.physical_size_z == 3
    assert_denoised(tifffile.imread("out.ome.tif"), volume)


@pytest.mark.parametrize("group", ["Data/Image/5f0c", "elsewhere"])
def test_json_is_never_taken_for_the_image(tmp_path, group):
    movie = frames(2, dtype="u2", shape=(16, 17))
    dialects.velox(tmp_path / "in.emd", movie, 2e-11, group)
    lost = run("in.emd", "out.h5", stack_axis=2 if group == "elsewhere" else None)
    assert_denoised(np.moveaxis(load("out.h5"), -1, 0), movie)
    with h5py.File("out.h5") as file:
        assert group == "elsewhere" or file["y"][1] == 2e-11
        assert (f"{group}/Metadata" in file) != ("the dataset Metadata" in lost)


@pytest.mark.parametrize(("first", "length"), [(1, None), (0, 2)])
def test_emd_keeps_its_axes(first, length):
    with h5py.File("in.emd", "w") as file:
        group = file.create_group("data/one")
        group.attrs["emd_group_type"] = 1
        group["data"] = VOLUME[0]
        for n, (name, size) in enumerate(zip("YX", SHAPE, strict=True), first):
            group[f"dim{n}"] = 0.25 * np.arange(length or size)
            group[f"dim{n}"].attrs.update(name=name, units="[n_m]")
        file.create_group("microscope").attrs["voltage"] = 300
    assert run("in.emd", "out.h5") == [] and "the group /microscope" in run("in.emd", "out.npy")
    assert load("out.h5", f"dim{first}")[1] == 0.25
    run("in.emd", "out.ome.tif")
    pixels = ome_types.from_tiff("out.ome.tif").images[0].pixels
    assert (pixels.physical_size_x, pixels.physical_size_x_unit.value) == (0.25, "nm")


@pytest.mark.parametrize(("dtype", "scale"), [("u1", 1), ("u2", 250)])
@pytest.mark.parametrize("has_statistics", [True, False])
def test_unsigned_values_in_an_mrc_do_not_wrap(dtype, scale, has_statistics):
    volume = (VOLUME * scale).astype(dtype)
    with mrcfile.new("in.mrc", volume.view(dtype.replace("u", "i"))) as file:
        file.header.dmin, file.header.dmax = (volume.min(), volume.max()) if has_statistics else (0, -1)
    if has_statistics:
        run("in.mrc", "out.mrc")
    else:
        doubted("read as unsigned", "in.mrc", "out.mrc")
    assert_denoised(mrcfile.read("out.mrc"), volume)


def test_signed_values_stay_signed_and_wrapped_ones_get_a_warning_in_any_format():
    signed = (VOLUME.astype(int) - 128).astype("i1")
    mrcfile.write("in.mrc", signed)
    run("in.mrc", "out.mrc")
    assert_denoised(mrcfile.read("out.mrc"), signed)
    doubted("jump between the ends of int8", save("in.h5", VOLUME[0].astype("u1").view("i1")), "out.h5")


def test_a_gzipped_mrc_is_read(tmp_path):
    mrcfile.write("in.mrc", VOLUME, voxel_size=1.5)
    (tmp_path / "in.map.gz").write_bytes(packed := gzip.compress((tmp_path / "in.mrc").read_bytes()))
    run("in.map.gz", "out.mrc")
    with mrcfile.open("out.mrc") as file:
        assert file.voxel_size.x == 1.5
        assert_denoised(file.data, VOLUME)
    (tmp_path / "cut.map.gz").write_bytes(packed[:-900])
    with pytest.raises(InputError, match="cut off"):
        run("cut.map.gz", "cut.mrc")


@pytest.mark.parametrize(("version", "separator"), [(2, "/"), (2, "."), (3, "/")])
def test_chunks_are_found_whichever_separator_their_names_have(tmp_path, version, separator):
    keys = {"name": "v2" if version == 2 else "default", "separator": separator}
    zarr.create_array("in.zarr", data=VOLUME[0], chunks=(32, 32), zarr_format=version, chunk_key_encoding=keys)
    path = tmp_path / "in.zarr" / (".zarray" if version == 2 else "zarr.json")
    about = json.loads(path.read_text())
    if version == 3:
        about["chunk_key_encoding"]["configuration"]["separator"] = "."
    elif about.pop("dimension_separator") == ".":
        about["dimension_separator"] = "/"
    path.write_text(json.dumps(about))
    doubted("which its metadata do not say", "in.zarr", "out.zarr")
    assert_denoised(zarr.open("out.zarr")[:], VOLUME[0])


def test_a_store_none_of_whose_chunks_is_found_is_no_image(tmp_path):
    zarr.create_array("in.zarr", shape=SHAPE, dtype="u2", chunks=(32, 32))
    with pytest.raises(InputError, match="has no chunk at all"):
        run("in.zarr", "out.zarr")
    (tmp_path / "in.zarr/0.0").write_bytes(b"of another version")
    with pytest.raises(InputError, match=r"no chunk of in.zarr is found: .*c/0/0, but it has 0\.0"):
        run("in.zarr", "out.zarr")


def ome_image(group):
    group.create_array("0", data=VOLUME)
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [2, 0.5, 0.5]}]}
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": [level]}]


@pytest.mark.parametrize("inner", [".", "in.zarr"])
def test_a_zipped_store_is_read(tmp_path, inner):
    ome_image(zarr.open_group("in.zarr", mode="w", zarr_format=2))
    shutil.make_archive("in.zarr", "zip", *(("in.zarr",) if inner == "." else (".", inner)))
    assert run("in.zarr.zip", "out.zarr") == []
    assert zarr.open("out.zarr").attrs["multiscales"] == zarr.open("in.zarr").attrs["multiscales"]
    assert_denoised(zarr.open("out.zarr/0")[:], VOLUME)


def test_all_else_in_a_store_is_named_and_a_level_has_its_scale_by_any_name(tmp_path):
    root = zarr.open_group("in.zarr", mode="w", zarr_format=2, attributes={"plate": {"wells": [{"path": "A/1"}]}})
    ome_image(image := root.create_group("A/1/0"))
    image.create_group("tables")
    root.create_group("OME")
    (tmp_path / "in.zarr/A/notes.txt").touch()
    assert run("in.zarr", "out.zarr") == [
        "the OME-XML",
        "the plate's layout",
        "/A/notes.txt in the store",
        "the tables",
    ]

    run("in.zarr/A/1/0/0", "level.ome.zarr")
    level = zarr.open("level.ome.zarr").attrs["ome"]["multiscales"][0]["datasets"][0]
    assert level["coordinateTransformations"][0]["scale"] == [2, 0.5, 0.5]
    assert {"the pixel size", "the slice spacing"} <= set(run("in.zarr/A/1/0/0", "array.zarr"))
    assert zarr.open("array.zarr").shape == VOLUME.shape


def test_a_falling_axis_keeps_its_direction_or_is_named():
    with netCDF4.Dataset("in.nc", "w") as file:
        for name, values in (("y", 900 - 10 * np.arange(SHAPE[0])), ("x", 10 * np.arange(SHAPE[1]))):
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,))[:] = values
            file[name].units = "m"
        file.createVariable("v", "f4", ("y", "x"))[:] = VOLUME[0]
    assert run("in.nc", "out.zarr") == []
    scale, shift = zarr.open("out.zarr").attrs["ome"]["multiscales"][0]["datasets"][0]["coordinateTransformations"]
    assert shift["translation"][0] + scale["scale"][0] * (SHAPE[0] - 1) == 460
    for name in ("out.ome.tif", "out.mrc"):
        assert {"the direction of a falling axis", "the origin"} <= set(run("in.nc", name))


def test_xarrays_nodata_of_zero_stays_its_mask():
    values = np.where(np.arange(SHAPE[1]) < 20, np.nan, VOLUME[0] / 100)
    encoding = {"red": {"dtype": "u2", "_FillValue": 0, "scale_factor": 0.01}}
    xarray.Dataset({"red": (("y", "x"), values)}).to_zarr("in.zarr", zarr_format=2, encoding=encoding)
    doubted("0 marks missing pixels", "in.zarr", "out.zarr")
    assert np.array_equal(xarray.open_zarr("out.zarr", consolidated=False)["red"].isnull(), np.isnan(values))
    assert denoise_file("in.zarr", "data.zarr", missing="none")["missing"] == 0


def test_the_seams_are_measured_where_there_are_data():
    y, x = np.indices((150, 160))
    image = 500 + 2.0 * y - 3 * x + np.random.default_rng(1).normal(0, 1, y.shape)
    image[(abs(y - 70) < 55) & (abs(x - 90) < 50)] = -9999
    with warnings.catch_warnings(action="error"):
        tiled = denoise(image, missing=-9999, tile=50)
    assert tiled.report["parameters"]["noise"] == "white"  # the slope is no part of it
    assert 0 < tiled.report["tiles"]["seam"] < 0.1
    assert np.std(tiled.image - denoise(image, missing=-9999).image) < 0.05
