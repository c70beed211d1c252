"""A TIFF or PNG comes back as the kind of file that it was, in the eyes of other readers."""

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image, PngImagePlugin

from samples import PLACE, PROFILE, SHAPE, assert_denoised, coloured, frames, open_with_gdal, valid_ome, write_with_gdal
from support import load, save
from tvstokes_mpi import InputError
from tvstokes_mpi.io.formats.tiff import dialects

pytestmark = pytest.mark.mpi


def tiff(image, **keywords):
    return lambda path: tifffile.imwrite(path, image, **keywords)


def pages_by_pillow(path):
    with Image.open(path) as picture:
        return np.array([picture.seek(n) or np.array(picture) for n in range(picture.n_frames)])


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_hyperstack_stays_one(through, folder, compression):
    image, about = frames(2, 2, 3, dtype="u2"), {"axes": "TZCYX", "unit": "\\u00B5m", "spacing": 0.5, "finterval": 2.0}
    about |= {"Labels": ["DAPI", "GFP", "RFP"] * 4, "mode": "composite", "Ranges": (0.0, 200.0) * 3}
    write = tiff(image, imagej=True, resolution=(10, 10), metadata=about, compression=compression)
    with (
        tifffile.TiffFile(through("in.tif", write, "out.tif")) as after,
        tifffile.TiffFile(folder / "in.tif") as before,
    ):
        assert {key: after.imagej_metadata[key] for key in before.imagej_metadata} == before.imagej_metadata
        assert (after.series[0].kind, after.series[0].axes, after.pages[0].resolution) == ("imagej", "TZCYX", (10, 10))
        assert len(after.pages[0].tags.getall(270)) == 1  # ImageJ heeds only the last description
        assert after.pages[0].predictor == 1  # and ignores a predictor after deflate
    assert_denoised(pages_by_pillow(folder / "out.tif"), image)
    assert through.report["not_kept"] == []


def test_a_hyperstack_beyond_4_gib_has_one_page_and_no_bigtiff(through, monkeypatch):
    monkeypatch.setattr(dialects, "_CLASSIC_LIMIT", 10_000)
    image = frames(3, 2)
    with tifffile.TiffFile(through("in.tif", tiff(image, imagej=True, metadata={"axes": "ZCYX"}), "out.tif")) as file:
        assert (len(file.pages), file.is_bigtiff, file.series[0].axes) == (1, False, "ZCYX")
        assert_denoised(file.asarray(), image)


@pytest.mark.parametrize(("target", "options"), [("o.ome.tif", {}), ("o.tif", {"output_dtype": "float32"})])
def test_an_ome_tiff_keeps_its_metadata_and_its_channels_are_no_colours(through, folder, target, options):
    image, channels = (
        frames(2, 3, dtype="u2"),
        {"Name": ["DAPI", "GFP", "RFP µ"], "EmissionWavelength": [460, 510, 580]},
    )
    about = {"axes": "ZCYX", "PhysicalSizeX": 0.1, "PhysicalSizeZ": 0.5, "Channel": channels, "Name": "cell"}
    about["Plane"] = {"DeltaT": list(range(6))}
    path = through(
        "in.ome.tif", tiff(image, photometric="minisblack", metadata=about, byteorder=">"), target, **options
    )
    (before,), (after,) = valid_ome(folder / "in.ome.tif").images, (model := valid_ome(path)).images
    assert (after.name, after.pixels.channels, after.pixels.planes) == (
        "cell",
        before.pixels.channels,
        before.pixels.planes,
    )
    assert (after.pixels.physical_size_x, after.pixels.physical_size_z) == (0.1, 0.5)
    assert after.pixels.type.numpy_dtype == options.get("output_dtype", "uint16")
    assert model.structured_annotations.map_annotations[0].value["format_version"] == "1"
    assert_denoised(pages_by_pillow(path), image)
    again = through(target, lambda path: None, "again.ome.tif")
    assert len(valid_ome(again).structured_annotations.map_annotations) == 1


def test_one_of_several_series_is_chosen_by_number(through):
    def write(path):
        with tifffile.TiffWriter(path) as file:
            for n in range(3):
                file.write(frames(2) // (n + 1), metadata={"axes": "CYX", "Name": f"well {n}"})

    with pytest.raises(InputError, match=r"`series`.*2: well 2 \(2, 45, 58\)"):
        through("in.ome.tif", write, "out.ome.tif")
    path = through("in.ome.tif", write, "out.ome.tif", series=1)
    assert [image.name for image in valid_ome(path).images] == ["well 1"]
    assert_denoised(tifffile.imread(path), frames(2) // 2)


def ome_set(path, present=range(3), companion=False):
    parts = (
        f'<TiffData FirstZ="{z}" IFD="0"><UUID FileName="z{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>' for z in range(3)
    )
    start = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{}">'
    body = (
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" SizeX="58" SizeY="45" SizeZ="3" '
        f'SizeC="1" SizeT="1"><Channel ID="Channel:0:0" SamplesPerPixel="1"/>{"".join(parts)}</Pixels></Image></OME>'
    )
    if companion:
        path.with_name("set.companion.ome").write_text(start.format(9) + body)
        body = '<BinaryOnly MetadataFile="set.companion.ome" UUID="urn:uuid:9"/></OME>'
    for z in present:
        tifffile.imwrite(
            path.with_name(f"z{z}.ome.tif"), frames(3)[z], description=start.format(z) + body, metadata=None
        )


@pytest.mark.parametrize("companion", [False, True])
def test_a_set_of_ome_files_becomes_one_and_a_missing_one_is_named(through, companion):
    with pytest.raises(InputError, match=r"z1\.ome\.tif is missing"):
        through("z0.ome.tif", lambda path: ome_set(path, (0, 2), companion), "out.ome.tif")
    with pytest.raises(InputError, match="is the input"):
        through("z0.ome.tif", lambda path: ome_set(path, companion=companion), "z2.ome.tif", overwrite=True)
    path = through("z0.ome.tif", lambda path: None, "out.ome.tif")
    assert valid_ome(path).images[0].pixels.size_z == 3
    assert_denoised(tifffile.imread(path), frames(3))


@pytest.mark.parametrize(
    ("dtype", "layout"),
    [
        ("u2", {"interleave": "band"}),
        ("i2", {"interleave": "pixel", "compress": "lzw", "endianness": "big"}),
        ("f4", {"tiled": True, "blockxsize": 32, "blockysize": 16, "compress": "deflate", "predictor": 3}),
    ],
)
@pytest.mark.parametrize("count", [3, 5])
def test_a_geotiff_keeps_its_place_and_its_bands(through, folder, count, dtype, layout):
    def write(path):
        with write_with_gdal(path, frames(count, dtype=dtype), photometric="minisblack", **layout) as file:
            file.descriptions, file.scales = [f"band <{n}> é" for n in range(count)], [0.5] * count
            file.update_tags(1, STATISTICS_MAXIMUM=254, SENSOR="ours")

    with rasterio.open(through("in.tif", write, "out.tif")) as after, rasterio.open(folder / "in.tif") as before:
        for name in ("crs", "transform", "count", "dtypes", "descriptions", "scales", "colorinterp", "interleaving"):
            assert getattr(after, name) == getattr(before, name)
        assert after.tags(1) == {"SENSOR": "ours"} and bool(after.compression) == bool(before.compression)
        assert_denoised(after.read(), frames(count, dtype=dtype))
    assert through.report["not_kept"] == []


@pytest.mark.parametrize("way", ["mask", "alpha"])
def test_a_geotiffs_masked_pixels_pull_on_nothing_and_stay_masked(through, way):
    bands, known = frames(3), np.indices(SHAPE).sum(axis=0) > 30
    bands[:, ~known] = np.arange(np.count_nonzero(~known)) % 256

    def write(path):
        if way == "alpha":
            write_with_gdal(
                path, np.vstack([bands, known[None] * np.uint8(255)]), photometric="rgb", alpha="yes"
            ).close()
            return
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), write_with_gdal(path, bands) as file:
            file.write_mask(known)
            file.build_overviews([2])

    with rasterio.open(through("in.tif", write, "out.tif", colour="separate")) as file:
        assert np.array_equal(file.read_masks(1) > 0, known) and file.crs == PLACE["crs"]
        assert file.overviews(1) == ([2] if way == "mask" else [])
        result = file.read((1, 2, 3))
    assert np.array_equal(result[:, ~known], bands[:, ~known])
    assert_denoised(np.where(known, result, np.nan), np.where(known, bands, np.nan).astype("f4"), nan="fill")
    assert through.report["not_kept"] == []


def test_tiles_that_gdal_left_out_are_missing(through):
    band = frames(1, dtype="i2")
    band[:, :16, :32] = -9999
    layout = {"nodata": -9999, "sparse_ok": True, "tiled": True, "blockxsize": 16, "blockysize": 16}
    with rasterio.open(
        through("in.tif", lambda path: write_with_gdal(path, band, **layout).close(), "out.tif")
    ) as file:
        assert np.array_equal(file.read(masked=True).mask, band == -9999)


def test_a_slides_thumbnail_is_passed_over(through):
    def write(path):
        with tifffile.TiffWriter(path) as file:
            file.write(coloured(), tile=(32, 32), description="Aperio Image Library\n|MPP = 0.5", metadata=None)
            file.write(coloured()[::4, ::4], description="Aperio Image Library\n", metadata=None)

    with Image.open(through("in.svs", write, "out.tif")) as picture:
        assert (picture.mode, picture.size, round(picture.info["dpi"][0])) == ("RGB", SHAPE[::-1], 50800)


def test_lab_stays_lab_and_its_signed_axes_do_not_wrap(through):
    lab = coloured()
    lab[..., 1:] = np.random.default_rng(0).normal(0, 3, (*SHAPE, 2)).round().astype("i1").view("u1")
    with Image.open(through("in.tif", tiff(lab, photometric="cielab"), "out.tif")) as picture:
        assert picture.mode == "LAB"
    assert tifffile.imread(picture.filename)[..., 1:].view("i1").std() < 1


def test_ycbcr_stays_ycbcr_unless_its_codec_has_made_it_rgb(through):
    write = tiff(
        coloured(),
        photometric="ycbcr",
        subsampling=(1, 1),
        extratags=[(532, 5, 6, (16, 1, 235, 1, 128, 1, 240, 1, 128, 1, 240, 1))],
    )
    with Image.open(through("in.tif", write, "out.tif")) as picture:
        assert (picture.tag_v2[262], picture.tag_v2[532]) == (6, (16, 235, 128, 240, 128, 240))
    with Image.open(through("jpeg.tif", tiff(coloured(), compression="jpeg"), "rgb.tif")) as picture:
        assert (picture.tag_v2[262], picture.info["compression"]) == (2, "tiff_adobe_deflate")
        assert np.abs(np.array(picture, float) - coloured()).mean() < 12


@pytest.mark.parametrize(
    "colours", [{"photometric": "cielab"}, {"photometric": "minisblack", "planarconfig": "contig"}]
)
def test_png_does_not_relabel_other_channels_as_rgb(through, colours):
    with pytest.raises(InputError, match="only grey and RGB"):
        through("in.tif", tiff(coloured(), **colours), "out.png")


@pytest.mark.parametrize(("bits", "layout"), [(2, {}), (4, {"compress": "deflate"}), (12, {})])
def test_a_bit_depth_is_kept(through, bits, layout):
    levels = (frames(1, dtype="f4") * 2**bits / 256).astype("u1" if bits < 8 else "u2")
    write = lambda path: write_with_gdal(path, levels, nbits=bits, **layout).close()  # noqa: E731
    with open_with_gdal(through("in.tif", write, "out.tif", noise="white")) as file:
        assert file.tags(1, "IMAGE_STRUCTURE")["NBITS"] == str(bits)
        assert_denoised(file.read(), levels, noise="white")


def test_png_gets_few_bits_and_inverted_grey_converted(through):
    write = lambda path: write_with_gdal(path, frames(1) >> 4, nbits=4, photometric="miniswhite").close()  # noqa: E731
    with Image.open(through("in.tif", write, "out.png", noise="white")) as picture:
        assert_denoised(15 - np.array(picture) / 17, frames() >> 4, noise="white")


def test_a_png_keeps_its_profile_resolution_and_text(through):
    notes = PngImagePlugin.PngInfo()
    notes.add_text("Author", "the laboratory")
    write = lambda path: Image.fromarray(coloured()).save(path, icc_profile=PROFILE, dpi=(300, 150), pnginfo=notes)  # noqa: E731
    with Image.open(through("in.png", write, "out.png")) as picture:
        assert (picture.info["icc_profile"], picture.text["Author"]) == (PROFILE, "the laboratory")
        assert picture.info["dpi"] == pytest.approx((300, 150), abs=0.1)


def test_a_jpegs_profile_and_resolution_reach_a_compressed_tiff(through):
    write = lambda path: Image.fromarray(coloured()).save(path, icc_profile=PROFILE, dpi=(300, 150))  # noqa: E731
    with Image.open(through("in.jpg", write, "out.tif")) as picture:
        assert (picture.info["icc_profile"], picture.info["dpi"]) == (PROFILE, (300, 150))
        assert picture.info["compression"] == "tiff_adobe_deflate"


def test_an_unknown_kind_of_extra_sample_is_written_as_unspecified(through):
    def write(path):
        tifffile.imwrite(path, coloured(2), photometric="minisblack", extrasamples=[2], metadata=None)
        with tifffile.TiffFile(path, mode="r+") as file:
            file.pages[0].tags["ExtraSamples"].overwrite(999)

    with open_with_gdal(through("in.tif", write, "out.tif")) as file:
        assert_denoised(file.read(), frames(2))


def test_a_wide_compressed_image_is_tiled_and_reads_back(through):
    image = frames(dtype="u2", shape=(9, 8300))
    path = through("in.h5", lambda path: save(path, image, compression="gzip"), "out.tif")
    assert tifffile.TiffFile(path).pages[0].is_tiled
    assert_denoised(pages_by_pillow(path), image)


def test_a_picture_of_one_pixel_keeps_its_colour(through):
    path = through("in.png", lambda path: Image.fromarray(np.uint8([[[0, 0, 255]]])).save(path), "out.h5")
    assert load(path).tolist() == [[[0, 0, 255]]]


def test_a_palette_with_alpha_becomes_rgba(through, folder):
    def write(path):
        picture = Image.fromarray(coloured()).quantize().convert("PA")
        picture.putalpha(Image.fromarray(frames()))
        picture.save(path, compression="tiff_lzw")

    with Image.open(through("in.tif", write, "out.tif")) as after, Image.open(folder / "in.tif") as before:
        assert after.mode == "RGBA" and np.array_equal(np.array(after)[..., 3], frames())
        assert np.abs(np.array(after, float) - np.array(before.convert("RGBA"))).mean() < 10
