"""Folders as instruments leave them, and formats that we do not read. A refusal's advice works when it is followed."""

import gzip
import json
import re
import shlex
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pydicom.examples
import pytest
import tifffile
from PIL import Image

from samples import assert_denoised, frames
from support import execute, load, names, save
from tvstokes_mpi import InputError, denoise, denoise_file

VOLUME = frames(12, dtype="u2")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(folder, images, **keywords):
    Path(folder).mkdir()
    for name, image in images.items():
        tifffile.imwrite(f"{folder}/{name}", image, photometric="minisblack", **keywords)


def refusal(source, target="out.h5", **options):
    with pytest.raises(InputError) as caught:
        denoise_file(source, target, **options)
    return str(caught.value)


def patterns_in(message):
    return [shlex.split(quoted)[0] for quoted in re.findall(r"(?<= )'.*?'(?= |$)", message)]


def result(source, **options):
    denoise_file(source, "out.h5", overwrite=True, stack_noise="separate", **options)
    return load("out.h5")


@pytest.mark.parametrize("stray", [{"a_rec_spr.tif": VOLUME[:, 20]}, {"a_preview.tif": VOLUME[0]}])
def test_a_scanners_preview_is_passed_over_and_named(stray):
    write("in", {f"a_rec{z:08}.tif": plane for z, plane in enumerate(VOLUME)} | stray)
    Path("in/a_rec.log").touch()
    for source in ("in", "in/*.tif"):
        report = denoise_file(source, "out.h5", overwrite=True, stack_noise="separate")
        assert_denoised(load("out.h5"), VOLUME)
        assert report["not_kept"] == [f"the file {name}" for name in (*stray, "a_rec.log")][: 1 + (source == "in")]


@pytest.mark.parametrize("folder", ["in", "my scan [2]"])
def test_the_patterns_for_a_stray_slice_and_for_a_gap_work(folder):
    write(folder, {f"a_{z}.tif": plane for z, plane in enumerate(VOLUME[:11])} | {"a_flat.tif": VOLUME[11]})
    series, every = patterns_in(refusal(folder))
    assert_denoised(result(series), VOLUME[:11])
    with pytest.warns(UserWarning, match="a_flat.tif is not named like"):
        assert_denoised(result(every), VOLUME)
    Path(folder, "a_flat.tif").unlink()
    Path(folder, "a_4.tif").unlink()
    (pattern,) = patterns_in(refusal(folder))
    with pytest.warns(UserWarning, match="number 4 is missing"):
        assert_denoised(result(pattern), np.delete(VOLUME[:11], 4, 0))


@pytest.mark.filterwarnings("ignore:.*is not named like")
@pytest.mark.parametrize(
    "name", ["a_z{z:02}_ch{c:02}.tif", "c{c}-{z}.tif", "img_{n:04}_w{c}.tif", "z{z}_{dye}.tif"], ids=lambda name: name
)
def test_channels_in_a_folder_are_not_solved_as_one_volume(name):
    numbers = [divmod(n, 2) for n in range(12)]
    dyes = "DAPI", "GFP"
    write("in", {name.format(z=z, c=c, n=2 * z + c, dye=dyes[c]): VOLUME[2 * z + c] for z, c in numbers})
    (pattern,) = patterns_in(refusal("in/*.tif", volume=True))
    np.testing.assert_allclose(result(pattern, volume=True), denoise(VOLUME[::2], volume=True).image, atol=1e-3)
    assert result("in/*.tif", volume=True, stack_axis=0).shape == VOLUME.shape


def test_a_time_of_day_in_the_names_is_no_second_axis():
    write("in", {f"s{z:03}_14-{7 + z // 5}-{z * 12 % 60:02}.tif": plane for z, plane in enumerate(VOLUME)})
    assert result("in", volume=True).shape == VOLUME.shape


@pytest.mark.parametrize(("count", "keywords"), [(12, {}), (11, {"compression": "zlib"})])
def test_a_movie_whose_last_file_is_shorter_is_one_stack(count, keywords):
    movie = VOLUME[:count]
    write("in", {f"m_{n}.tif": movie[5 * n : 5 * n + 5].squeeze() for n in range(3)}, **keywords)
    assert_denoised(result("in"), movie)
    denoise_file("in", "out/", stack_noise="separate")
    assert_denoised(np.array([tifffile.imread(f"out/{name}") for name in names(Path("out"))]), movie)


def test_a_tag_of_the_first_slice_is_not_given_to_all():
    Path("in").mkdir()
    for z, plane in enumerate(VOLUME[:3]):
        tifffile.imwrite(f"in/{z}.tif", plane, extratags=[(65000, "d", 1, 0.5 * z), (65001, "s", 0, "120 kV")])
    assert denoise_file("in", "out/")["not_kept"] == ["the tags in which the slices differ"]
    with Image.open("out/2.tif") as picture:
        assert (picture.tag_v2.get(65000), picture.tag_v2[65001]) == (None, "120 kV")


@pytest.mark.parametrize("source", ["in", "in/0.ome.tif", "two images.h5"])
def test_the_option_that_a_refusal_shows_chooses_an_image(source):
    Path("in").mkdir()
    for n in range(2):
        with tifffile.TiffWriter(f"in/{n}.ome.tif") as file:
            file.write(VOLUME[n])
            file.write(VOLUME[5 + n, :40])
    with h5py.File("two images.h5", "w") as file:
        file.update({"first one": VOLUME[0], "second": VOLUME[1]})
    keyword, value = re.search(r"as by (\w+)=(.*?), or", refusal(source)).groups()
    assert_denoised(result(source, **{keyword: json.loads(value)}), VOLUME[:2] if source == "in" else VOLUME[0])


def test_a_folder_of_other_files_is_pointed_to_a_batch():
    Path("my files").mkdir()
    save("my files/a.h5", VOLUME[0])
    execute("bash", "-ec", re.search("tvstokes batch .* FOLDER", refusal("my files"))[0])
    assert_denoised(load("FOLDER/a.h5"), VOLUME[0])


STARTS = {
    "Nikon ND2": ("a.nd2", b"\xda\xce\xbe\x0a", "nd2"),
    "Zeiss CZI": ("a", b"ZISRAWFILE", "czifile"),
    "Leica LIF": ("a.dat", b"p\0\0\0\x10\x27\0\0*", "liffile"),
    "Gatan DM3": ("a.dat", b"\0\0\0\x03\0\0\x10\0\0\0\0\x01", "rosettasciio"),
    "Gatan DM4": ("a.dat", b"\0\0\0\x04\0\0\0\0\0\0\x10\0\0\0\0\x01", "rosettasciio"),
    "DICOM": ("a.tif", b"II*\0\x50\xc3\0\0".ljust(128, b"\0") + b"DICM", "pydicom"),
    "N5": ("a.n5/attributes.json", b'{"n5": "2.0.0"}', "tensorstore"),
}


@pytest.mark.parametrize("name", STARTS)
def test_a_format_without_a_reader_is_named_with_its_library(name):
    path, start, library = STARTS[name]
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_bytes(start + bytes(3000))
    assert re.search(f"is an? {name} .* package {library},", refusal(Path(path).parts[0]))


def test_a_folder_of_dicom_files_is_named_and_its_library_gives_the_array():
    Path("in").mkdir()
    pydicom.examples.ct.save_as("in/IM0001")
    assert "a folder of DICOM files" in refusal("in") and "package pydicom" in refusal("in/IM0001")
    assert denoise(pydicom.dcmread("in/IM0001").pixel_array).image.shape == (128, 128)


def test_the_commands_for_a_picture_and_for_an_archive_work():
    image = frames()
    Image.fromarray(image).save("a.bmp")
    execute("bash", "-ec", refusal("a.bmp").partition("as by ")[2])
    assert_denoised(result("a.tif"), image)

    Path("b.h5.gz").write_bytes(gzip.compress(save(Path("plain"), image).read_bytes()))
    execute(*re.search(r"with (gunzip.*?),", refusal("b.h5.gz"))[1].split(), "b.h5.gz")
    assert_denoised(result("b.h5"), image)
    with zipfile.ZipFile("c.zip", "w") as archive:
        archive.write("b.h5")
    assert "a ZIP archive, which tvstokes does not read; unpack it" in refusal("c.zip")
