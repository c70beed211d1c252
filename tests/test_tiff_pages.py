"""A TIFF whose pages and description differ is refused or doubted, whatever tifffile makes of it or logs."""

import json
import logging
import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from samples import assert_denoised, frames
from tvstokes_mpi import InputError, denoise_file

pytestmark = pytest.mark.quick

VOLUME = frames(6, dtype="u2")
PLAIN = {"metadata": None, "photometric": "minisblack"}
OF_NINE = "ImageJ=1.53\nimages=9\nslices=9\n"


@pytest.fixture(autouse=True, params=[logging.NOTSET, logging.CRITICAL], ids=["logged", "silenced"])
def in_a_folder(request, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(request.param, "tifffile")


def run(source="in.tif", **options):
    denoise_file(source, "out.npy", stack_noise="separate", **options)
    return np.load("out.npy")


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("description", [OF_NINE, "ImageJ=1.53\nimages=6\nslices=3\nchannels=3\n"])
def test_a_stack_with_fewer_pages_than_it_lists_is_refused(description, compression):
    tifffile.imwrite("in.tif", VOLUME, description=description, compression=compression, **PLAIN)
    with pytest.raises(InputError, match="lacks 3 of the 9 planes that its ImageJ description lists"):
        run()


@pytest.mark.parametrize("planes_left", [0.5, 1.1, 3])
@pytest.mark.parametrize("imagej", [True, False])
def test_a_stack_with_one_page_for_all_planes_is_read_whole_or_refused(imagej, planes_left):
    tifffile.imwrite("in.tif", VOLUME, imagej=imagej, truncate=True, metadata={"axes": "ZYX"})
    assert_denoised(run(), VOLUME)
    os.truncate("in.tif", Path("in.tif").stat().st_size - int((6 - planes_left) * VOLUME[0].nbytes))
    with pytest.raises(InputError, match="cut off"):
        run(overwrite=True)


@pytest.mark.parametrize("page", [0, 1, 4])
def test_a_stack_that_ends_between_two_pages_is_refused(page):
    tifffile.imwrite("in.tif", VOLUME, compression="zlib", **PLAIN)
    with tifffile.TiffFile("in.tif") as file:
        end = file.pages[page].offset
    os.truncate("in.tif", end)
    with pytest.raises(InputError, match="cut off"):
        run()


@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
@pytest.mark.parametrize("description", [OF_NINE, json.dumps({"shape": [9, *VOLUME.shape[1:]]})])
def test_slices_that_kept_the_description_of_their_stack_are_read(tmp_path, description, compression):
    (tmp_path / "in").mkdir()
    for n, plane in enumerate(VOLUME):
        Image.fromarray(plane).save(f"in/slice{n}.tif", description=description, compression=compression)
    assert_denoised(run("in"), VOLUME)


def test_pages_that_were_added_to_a_described_image_are_read():
    tifffile.imwrite("in.tif", VOLUME[0])
    for plane in VOLUME[1:]:
        tifffile.imwrite("in.tif", plane, append=True, metadata=None)
    assert_denoised(run(), VOLUME)


@pytest.mark.parametrize(("good", "bad"), [("<Channel ", "<Channel & "), ('SizeX="', 'SizeX="1')])
def test_ome_xml_that_is_of_no_use_is_named_and_gives_no_volume(good, bad):
    tifffile.imwrite("in.tif", VOLUME.reshape(3, 2, *VOLUME.shape[1:]), ome=True, metadata={"axes": "ZCYX"})
    xml = tifffile.tiffcomment("in.tif").replace(good, bad)
    tifffile.imwrite("in.tif", VOLUME, description=xml, **PLAIN)
    with pytest.warns(UserWarning, match="OME-XML is damaged or does not fit the pages"):
        assert_denoised(run(), VOLUME)
    with pytest.raises(InputError, match="does not fit the pages"):
        run(volume=True, overwrite=True)
