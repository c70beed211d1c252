"""The same picture gives the same result however it was saved, and the output keeps what the input said."""

import json

import h5py
import hdf5plugin
import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from support import load, noisy_image, save
from tvstokes_mpi import __version__, denoise
from tvstokes_mpi.parallel import geometry

pytestmark = pytest.mark.mpi

PICTURE = np.clip(noisy_image((47, 59)) * 120, 0, 127).round().astype(np.uint8)  # fits every type


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(geometry, "TILE_PIXELS", 300)
    monkeypatch.setattr(geometry, "_TILE_WIDTH", 25)


def plain(convert=lambda picture: picture, **keywords):
    return lambda path: save(path, convert(PICTURE), **keywords)


def npy(convert):
    def write(path):
        with path.open("wb") as file:
            np.save(file, convert(PICTURE))

    return write


def tiff(dtype="u1", **keywords):
    return lambda path: tifffile.imwrite(path, PICTURE.astype(dtype), **keywords)


def elsewhere(path):
    return save(path.with_name("other.h5"), PICTURE).name


def soft_link(path):
    with h5py.File(path, "w") as file:
        file["raw/frame"], file["a_link"], file["raw/loop"] = (
            PICTURE,
            h5py.SoftLink("/raw/frame"),
            h5py.SoftLink("/raw"),
        )


def external_link(path):
    with h5py.File(path, "w") as file:
        file["entry/data"] = h5py.ExternalLink(elsewhere(path), "/image")


def virtual(path):
    layout, source = (
        h5py.VirtualLayout(PICTURE.shape, "u1"),
        h5py.VirtualSource(elsewhere(path), "image", PICTURE.shape),
    )
    layout[:20], layout[20:] = source[:20], source[20:]
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("joined", layout)


def nexus(path):
    with h5py.File(path, "w") as file:
        file["entry/data/counts"], file["entry/data/dark"], file["entry/other/flat"] = PICTURE, 0 * PICTURE, 0 * PICTURE
        file["entry"].attrs["default"], file["entry/other"].attrs["signal"] = "data", "flat"
        file["entry/data"].attrs["signal"] = np.bytes_("counts")


def old_nexus(path):
    with h5py.File(path, "w") as file:
        file["entry/data/counts"], file["entry/data/dark"] = PICTURE, 0 * PICTURE
        file["entry/data/counts"].attrs["signal"] = 1


def among_vectors(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["x"], file["time"], file["title"], file["picture"], file["column"] = (
            np.arange(59),
            3.0,
            "a",
            PICTURE,
            np.ones((9, 1)),
        )


def palette_png(path):
    picture = Image.fromarray(255 - PICTURE)
    picture.putpalette([level for index in range(256) for level in [255 - index] * 3])
    picture.save(path)


def palette_tiff(path):
    tifffile.imwrite(path, 255 - PICTURE, colormap=np.tile(np.arange(255, -1, -1, dtype="u2") * 257, (3, 1)))


TYPES = ["i1", "u2", ">i2", "i4", ">u4", "i8", "u8", "f2", "f4", ">f4", ">f8", "longdouble"]
FORMS = {
    **{f"{kind}.h5": plain(lambda picture, kind=kind: picture.astype(kind)) for kind in TYPES},
    "gzip.h5": plain(chunks=(16, 21), compression="gzip", shuffle=True),
    "one chunk.h5": plain(chunks=PICTURE.shape, compression="lzf"),
    "blosc.h5": plain(chunks=(8, 59), **hdf5plugin.Blosc()),
    "leading axis.h5": plain(lambda picture: picture[None]),
    "axes of one.h5": plain(lambda picture: picture[None, :, None, :, None]),
    "soft.h5": soft_link,
    "external.h5": external_link,
    "virtual.h5": virtual,
    "signal.nxs": nexus,
    "old signal.nxs": old_nexus,
    "vectors.hdf5": among_vectors,
    "UPPER.H5": plain(),
    "unknown ending.dat": plain(),
    'café: l\'été "1".h5': plain(name="données/a:b c"),
    "c.npy": npy(np.array),
    "fortran.NPY": npy(lambda picture: np.asfortranarray(picture, ">f8")),
    "plain.tif": tiff(),
    "big-endian.TIFF": tiff("u2", byteorder=">"),
    "bigtiff.tif": tiff("f4", bigtiff=True),
    "striped.tif": tiff("u2", rowsperstrip=5, compression="lzw", predictor=True),
    "tiled.tif": tiff("f4", tile=(16, 32), compression="zlib", byteorder=">"),
    "raw tiles.tif": tiff(tile=(16, 16)),
    "palette.tif": palette_tiff,
    "grey.PNG": lambda path: Image.fromarray(PICTURE).save(path),
    "16-bit.png": lambda path: Image.fromarray(PICTURE.astype("u2")).save(path),
    "palette.png": palette_png,
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_of_a_picture_gives_the_same_result(through, name):
    result = load(through(name, FORMS[name]))
    np.testing.assert_allclose(result.squeeze(), denoise(PICTURE).image, rtol=0, atol=1e-3)


def test_jpeg_is_read_upright(through, folder):
    def write(path):
        exif = Image.Exif()
        exif[274] = 6  # shown turned a quarter clockwise
        Image.fromarray(PICTURE).save(path, quality=98, exif=exif)

    result = load(through("photo.JPG", write))
    with Image.open(folder / "photo.JPG") as picture:
        np.testing.assert_allclose(result, denoise(np.rot90(picture, -1)).image, rtol=0, atol=1e-3)


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1, 1e9), (1e-60, 0), (1e60, -1e62)])
def test_tiny_values_and_large_offsets_work_as_well(through, scale, offset):
    image = noisy_image()
    result = load(through("in.h5", lambda path: save(path, image * scale + offset)))
    np.testing.assert_allclose((result - offset) / scale, denoise(image).image, rtol=0, atol=1e-4)


READERS = {".npy": np.load, ".tif": tifffile.imread, ".png": imagecodecs.imread, ".h5": load, ".nxs": load}


@pytest.mark.parametrize(
    ("target", "dtype"),
    [
        ("o.npy", "f4"),
        ("o.TIF", "u2"),
        ("o.png", "u2"),
        ("o.nxs", "f4"),
        ("ufs:é 'q'.h5", "f4"),
        ("a" * 250 + ".h5", "f4"),
    ],
    ids=lambda value: value[:12],
)
def test_each_output_format_holds_the_result_in_its_default_type(through, target, dtype):
    picture = PICTURE.astype("u2") * 500
    path = through("in.h5", lambda path: save(path, picture), target)
    result = READERS[path.suffix.lower()](path)
    assert result.dtype == dtype
    np.testing.assert_allclose(result, denoise(picture).image, rtol=0, atol=0.55)


def test_a_colon_in_the_name_works_with_split_rows(through, comm):
    path = through("in.h5", plain(), "12:30.h5", grid=(1, comm.size))
    np.testing.assert_allclose(load(path), denoise(PICTURE).image, rtol=0, atol=1e-3)


def test_compressed_output_reads_back(through):
    image = noisy_image((530, 1030))
    path = through("in.h5", lambda path: save(path, image), compression="gzip", save="tau")
    expected = denoise(image, save="tau")
    with h5py.File(path) as file:
        assert file["denoised"].compression == "gzip"
        assert file["denoised"].id.get_storage_size() < 0.9 * expected.image.nbytes
        np.testing.assert_allclose(file["denoised"], expected.image, rtol=0, atol=1e-4)
        np.testing.assert_allclose(file["tau"], expected.tau, rtol=0, atol=1e-4)


def test_the_output_keeps_the_attributes_and_adds_the_parameters(through):
    def write(path):
        with h5py.File(path, "w") as file:
            image = file.create_dataset("image", data=PICTURE, track_order=True)
            image.attrs.update(
                units="µm", pitch=np.float32([2, 3]), alpha="angle", table=np.arange(20000), none=h5py.Empty("f")
            )
            file["x"] = np.arange(59)
            image.dims[1].attach_scale(file["x"])

    with h5py.File(file_name := through("in.h5", write, alpha=12)) as file:
        kept = dict(file["denoised"].attrs)
    assert (kept["units"], kept["pitch"].dtype, kept["input_alpha"], kept["table"][-1]) == ("µm", "f4", "angle", 19999)
    assert (kept["alpha"], kept["variant"], kept["data_range"]) == (12, "irv1-aligned", 255)
    assert (kept["format_version"], kept["tvstokes_mpi_version"]) == (1, __version__)
    with h5py.File(file_name) as file:
        assert np.array_equal(file["denoised"].dims[1][0], np.arange(59))


def test_a_nexus_output_leads_viewers_to_the_result(through):
    with h5py.File(through("in.h5", plain(), "out.nxs")) as file:
        entry = file[file.attrs["default"]]
        data = entry[entry.attrs["default"]]
        assert data.attrs["NX_class"] == "NXdata" and data[data.attrs["signal"]] == file["denoised"]


def test_a_tiff_keeps_its_resolution_and_polarity(through):
    write = tiff(resolution=((1000, 3), (250, 1)), resolutionunit="centimeter", photometric="miniswhite")
    with tifffile.TiffFile(through("in.tif", write, "out.tif")) as file:
        page = file.pages[0]
        assert [page.tags[name].value for name in ("XResolution", "YResolution", "ResolutionUnit")] == [
            (1000, 3),
            (250, 1),
            3,
        ]
        assert page.photometric == 0
        assert file.shaped_metadata[0]["tvstokes"]["format_version"] == 1


@pytest.mark.parametrize(("layout", "axis"), [("contig", 2), ("separate", 0)])
def test_a_cmyk_tiff_stays_cmyk(through, layout, axis):
    def write(path):
        tifffile.imwrite(path, np.stack([PICTURE] * 4, axis), photometric="separated", planarconfig=layout)

    with tifffile.TiffFile(through("in.tif", write, "out.tif")) as file:
        assert (file.pages[0].photometric, file.pages[0].samplesperpixel) == (5, 4)
        np.testing.assert_allclose(file.asarray().take(3, axis), denoise(PICTURE).image, rtol=0, atol=0.51)


def test_integer_output_is_rounded_and_clipped_with_a_warning(through, comm, folder, recwarn):
    image = noisy_image() * 500 - 100
    result = load(through("in.h5", lambda path: save(path, image), output_dtype="uint8", report=folder / "r.json"))
    expected = denoise(image).image
    np.testing.assert_allclose(result, np.clip(expected, 0, 255), rtol=0, atol=0.51)
    outside = np.count_nonzero((expected < -0.5) | (expected > 255.5))
    assert json.loads((folder / "r.json").read_text())["clipped"] == outside > 100
    assert sum("clipped" in str(each.message) for each in recwarn) == (comm.rank == 0)


@pytest.mark.parametrize("value", [np.uint16(7), np.float32(0), np.float64(0.1), np.float64(-1e300)])
@pytest.mark.parametrize("options", [{}, {"sigma": 0.1, "variant": "irv2"}])
def test_a_constant_image_comes_back_unchanged(through, value, options):
    image = np.full((11, 13), value)
    path = through("in.h5", lambda path: save(path, image), save="tau", **options)
    assert np.array_equal(load(path), image) and not load(path, "tau").any()
