"""Zarr, MRC and folders of slices."""

import io

import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from ome_zarr_models import open_ome_zarr
from PIL import Image

from samples import assert_denoised, coloured, frames, valid_ome
from support import load, names, save
from tvstokes_mpi import InputError, denoise_file
from tvstokes_mpi.io.formats.zarr import arrays

pytestmark = pytest.mark.mpi

VOLUME = frames(5, dtype="u2")


@pytest.mark.parametrize(
    "layout",
    [
        {"zarr_format": 2, "chunks": (2, 20, 30), "compressors": {"id": "zlib"}, "order": "F"},
        {"zarr_format": 2, "chunks": (1, 45, 58), "compressors": None, "fill_value": None},
        {"chunks": (2, 8, 16), "shards": (4, 16, 32), "dimension_names": ["z", "y", "x"]},
    ],
    ids=["2", "2 raw", "3 sharded"],
)
def test_a_zarr_array_keeps_its_layout(through, folder, layout):
    write = lambda path: zarr.create_array(path, data=VOLUME, attributes={"scan": 7}, **layout)  # noqa: E731
    after, before = (
        zarr.open_array(through("in.zarr", write, "out.zarr", stack_axis=0)),
        zarr.open_array(folder / "in.zarr"),
    )
    for name in ("chunks", "shards", "dtype", "compressors"):
        assert getattr(after, name) == getattr(before, name)
    assert (after.metadata.zarr_format, after.attrs["scan"]) == (before.metadata.zarr_format, 7)
    assert_denoised(after[:], VOLUME)


def test_a_shard_too_large_for_a_rank_is_halved(through, monkeypatch):
    monkeypatch.setattr(arrays, "_MOST_BYTES", 8000)
    write = lambda path: zarr.create_array(path, data=VOLUME, chunks=(1, 16, 16), shards=(5, 48, 64))  # noqa: E731
    result = zarr.open_array(through("in.zarr", write, "out.zarr", stack_axis=0))
    assert result.chunks == (1, 16, 16) and 2 * np.prod(result.shards) <= 8000
    assert_denoised(result[:], VOLUME)


def test_a_group_keeps_its_arrays_name_coordinates_and_missing_value(through):
    image = np.where(np.eye(45, 58), -9999, frames(2, dtype="f4"))

    def write(path):
        group = zarr.create_group(path, zarr_format=2, attributes={"title": "a test"})
        group.create_array(
            "sst", data=image, fill_value=-9999, attributes={"_ARRAY_DIMENSIONS": ["time", "lat", "lon"]}
        )
        group.create_array("lat", data=np.arange(45.0) ** 2, attributes={"_ARRAY_DIMENSIONS": ["lat"]})

    group = zarr.open_group(through("in.zarr", write, "out.zarr"))
    assert (group.attrs["title"], group["sst"].fill_value, group["lat"][3]) == ("a test", -9999, 9)
    assert group["lat"].attrs["_ARRAY_DIMENSIONS"] == ["lat"]
    assert np.array_equal(group["sst"][:] == -9999, image == -9999)


def ome_zarr(version, within=""):
    image = frames(1, 2, 3, dtype="u2")
    axes = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    scales = [[{"type": "scale", "scale": [1, 1, 0.5, 0.1 * 2**n, 0.1 * 2**n]}] for n in range(3)]
    multiscale = {
        "axes": axes,
        "datasets": [{"path": f"s{n}", "coordinateTransformations": scales[n]} for n in range(3)],
    }
    window = {"min": 0, "max": 255, "start": 0, "end": 255}
    about = {"omero": {"channels": [{"label": name, "color": "00FF00", "window": window} for name in ("DAPI", "GFP")]}}
    if version == "0.4":
        about |= {"multiscales": [multiscale | {"version": version}]}
    else:
        about = {"ome": about | {"version": version, "multiscales": [multiscale]}}

    def write(path):
        zarr_format, extra = (2, {}) if version == "0.4" else (3, {"dimension_names": list("tczyx")})
        if within:
            zarr.create_group(path, zarr_format=zarr_format, attributes={"bioformats2raw.layout": 3})
        group = zarr.create_group(path, path=within, zarr_format=zarr_format, attributes=about)
        for n, level in enumerate([image, image[..., ::2, ::2], image[..., :44:4, :56:4]]):
            group.create_array(f"s{n}", data=level, chunks=(1, 1, 2, 16, 16), **extra)
        group.create_group("labels").create_array("cells", data=image)

    return image, about, write


@pytest.mark.parametrize(("version", "within"), [("0.4", ""), ("0.5", ""), ("0.4", "0")])
def test_an_ome_zarr_keeps_its_axes_and_gets_its_pyramid_anew(through, version, within):
    image, about, write = ome_zarr(version, within)
    group = zarr.open_group(through("in.zarr", write, "out.zarr"), mode="r")
    assert open_ome_zarr(group).ome_zarr_version == version
    assert {key: group.attrs[key] for key in about} == about
    assert set(through.report["not_kept"]) - {"the list of series"} == {"the labels"}
    assert_denoised(top := group["s0"][:], image)
    assert (group["s1"].shape[-2:], group["s2"].shape[-2:]) == ((23, 29), (11, 14))
    for name, factor, rows, columns in (("s1", 2, 22, 29), ("s2", 4, 11, 14)):
        means = (
            top[..., : rows * factor, : columns * factor].reshape(1, 2, 3, rows, factor, columns, factor).mean((4, 6))
        )
        np.testing.assert_allclose(group[name][..., :rows, :columns], means, atol=1.01)


def test_an_ome_zarr_becomes_an_ome_tiff(through):
    image, _, write = ome_zarr("0.5")
    pixels = valid_ome(path := through("in.zarr", write, "out.tif")).images[0].pixels
    assert ([each.name for each in pixels.channels], pixels.size_z, pixels.physical_size_z) == (["DAPI", "GFP"], 3, 0.5)
    assert_denoised(tifffile.imread(path), image)


def test_a_new_ome_zarr_has_a_pyramid_and_channels_first(through, monkeypatch):
    monkeypatch.setattr(arrays, "_CHUNK_SIDE", 16)
    group = zarr.open_group(
        through("in.tif", lambda p: tifffile.imwrite(p, coloured()), "o.ome.zarr", colour="separate"), mode="r"
    )
    assert len(open_ome_zarr(group).attributes.ome.multiscales[0].datasets) == 3 and group["2"].shape == (3, 12, 15)
    assert_denoised(group["0"][:], frames(3))


def test_a_store_is_replaced_whole_and_other_folders_never(through, folder, once):
    once(lambda: zarr.create_array(folder / "out.zarr", data=VOLUME, chunks=(1, 9, 9)) and None)
    write = lambda path: zarr.create_group(path).create_array("a", data=frames())  # noqa: E731
    for target, options, cause in (
        ("out.zarr", {}, "exists; pass overwrite=True"),
        ("in.zarr", {"overwrite": True}, "is the input"),
        ("in.zarr/a/", {"overwrite": True}, "is the input|first axis"),
        ("new.zarr", {"report": folder / "new.zarr/report.json"}, "inside the output"),
    ):
        with pytest.raises(InputError, match=cause):
            through("in.zarr", write, target, **options)
        write = lambda path: None  # noqa: E731
    assert_denoised(zarr.open_group(through("in.zarr", write, "out.zarr", overwrite=True))["a"][:], frames())
    assert once(names, folder / "out.zarr") == ["a", "zarr.json"] and once(names, folder) == ["in.zarr", "out.zarr"]


def assert_valid_mrc(path):
    assert mrcfile.validate(path, print_file=(complaints := io.StringIO())), complaints.getvalue()


@pytest.mark.parametrize("dtype", ["f4", ">i2"])
def test_an_mrc_keeps_its_header(through, folder, dtype):
    def write(path):
        with mrcfile.new(path, VOLUME.astype(dtype)) as file:
            file.voxel_size, file.header.origin, file.header.nxstart = (1.5, 2, 4), (7, 8, 9), -3
            file.header.mapc, file.header.mapr, file.header.exttyp = 2, 1, b"SERI"
            file.set_extended_header(np.arange(40, dtype="u1").view("V1"))
            file.add_label("tilt series 12")

    assert_valid_mrc(path := through("in.mrc", write, "out.mrc"))
    with mrcfile.open(path) as after, mrcfile.open(folder / "in.mrc") as before:
        for name in set(before.header.dtype.names) - {"dmin", "dmax", "dmean", "rms", "nlabl", "label"}:
            assert np.array_equal(after.header[name], before.header[name]), name
        assert after.get_labels()[:2] == before.get_labels()
        assert after.extended_header.tobytes() == before.extended_header.tobytes()
        assert_denoised(after.data, VOLUME.astype(dtype))


def test_imods_bytes_are_unsigned_and_a_stack_stays_one(through):
    def write(path):
        with mrcfile.new(path, frames(2).view("i1")) as file:
            file.set_image_stack()
        with path.open("r+b") as raw:
            raw.seek(152)
            raw.write(b"IMOD")

    with mrcfile.open(through("in.st", write, "out.mrc")) as file:
        assert file.is_image_stack()
        assert_denoised(file.data, frames(2))


def slices(numbers, images=VOLUME, **keywords):
    def write(path):
        path.mkdir()
        for number, image in zip(numbers, images, strict=False):
            tifffile.imwrite(path / f"scan2_{number}.TIF", image, resolution=(50, 50), resolutionunit=3, **keywords)
        for name in ("scan.log", "._scan2_1.TIF", ".DS_Store"):
            (path / name).write_text("no picture")

    return write


@pytest.mark.parametrize(
    "keywords", [{}, {"compression": "zlib"}, {"images": np.array([coloured()] * 5)}], ids=["plain", "zlib", "RGB"]
)
@pytest.mark.parametrize("grid", [None, "split"])
def test_slices_come_back_under_their_names(through, comm, keywords, grid):
    path = through("in", slices(range(8, 13), **keywords), "out", grid=grid and (1, comm.size), colour="separate")
    assert set(names(path)) == {f"scan2_{n}.TIF" for n in range(8, 13)}
    for number, image in enumerate(keywords.get("images", VOLUME), 8):
        with Image.open(path / f"scan2_{number}.TIF") as picture:
            assert (picture.info["dpi"], picture.info["compression"] != "raw") == (
                (127, 127),
                "compression" in keywords,
            )
            assert_denoised(np.moveaxis(np.atleast_3d(picture), -1, 0), np.moveaxis(np.atleast_3d(image), -1, 0))


def test_slices_are_taken_in_natural_order_and_a_stack_becomes_slices(through):
    assert_denoised(load(through("in", slices(range(0, 25, 5)))), VOLUME, 1e-2)
    path = through("stack.h5", lambda path: save(path, VOLUME), "v1.2/", stack_axis=0)
    assert_denoised([tifffile.imread(path / name) for name in names(path)], VOLUME)


def test_a_gap_is_refused_in_a_folder_and_named_in_a_pattern(through, folder, comm, recwarn):
    with pytest.raises(InputError, match=r"number 3 is missing, between scan2_2\.TIF and scan2_4\.TIF"):
        through("in", slices([0, 1, 2, 4, 5]))
    denoise_file(folder / "in/*.TIF", folder / "out.h5", comm, stack_noise="separate")
    assert_denoised(load(folder / "out.h5"), VOLUME, 1e-2)
    assert sum("number 3 is missing" in str(each.message) for each in recwarn) == (comm.rank == 0)


@pytest.mark.parametrize(
    ("name", "image", "cause"),
    [
        ("scan2_3.TIF", VOLUME[0, 1:], r"scan2_3\.TIF differs from scan2_0\.TIF in its shape, \(44, 58\)"),
        ("scan2_3.TIF", frames(), r"scan2_3\.TIF differs .* type"),
        ("scan2_3.TIF", None, r"scan2_3\.TIF, which may be damaged"),
        ("dark.tif", VOLUME[0], r"dark\.tif is not named like scan2_0\.TIF"),
    ],
)
def test_an_odd_slice_is_named(through, name, image, cause):
    def write(path):
        slices(range(5))(path)
        (path / name).write_bytes(b"II*\0cut") if image is None else tifffile.imwrite(path / name, image)

    with pytest.raises(InputError, match=cause):
        through("in", write)


def test_a_folder_with_other_files_is_never_replaced(through, folder, once):
    once(slices(range(5)), folder / "other")
    with pytest.raises(InputError, match="other files in it"):
        through("in", slices(range(5)), "other", overwrite=True)
    with pytest.raises(InputError, match="is the input"):
        through("in", lambda path: None, "in", overwrite=True)
