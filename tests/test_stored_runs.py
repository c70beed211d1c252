"""Runs that were stopped under each format of the checkpoint go on, and only as the job that they were.

The movie is two volumes in eight tiles, of which five are finished. The pictures are three in RGB; the first is
finished, and the second was stopped in its second opponent colour.
"""

import dataclasses
import json
import shutil
import typing
import zlib

import h5py
import numpy as np
import pytest
import tifffile

from support import ROOT, contents, header_of, load, names, tvstokes, with_fault
from tvstokes_mpi import InputError, denoise, denoise_file
from tvstokes_mpi.noise.colour import to_opponents
from tvstokes_mpi.restart.bookmarks import Reached
from tvstokes_mpi.restart.journal import Header
from tvstokes_mpi.restart.ledger import Finished
from tvstokes_mpi.restart.receipt import Receipt
from tvstokes_mpi.restart.schemas import SCHEMAS
from tvstokes_mpi.restart.state import Checkpoint

pytestmark = pytest.mark.filterwarnings("ignore:.*clipped")

RELEASED = ROOT / "tests/data/format-2"
MOVIE = {"volume": True, "tile": 9, "output_dtype": "uint16"}


@pytest.fixture(params=[2, 3])
def stopped(request, tmp_path):
    """Lays out a stopped run, and gives its input, its output and its checkpoint."""

    def lay_out(name, target):
        stored = ROOT / f"tests/data/format-{request.param}"
        shutil.copy(RELEASED / f"{name}.tif", tmp_path / "in.tif")
        shutil.copy(stored / f"checkpoint-{name}.h5", tmp_path / "state")
        shutil.copytree(stored / f"{name}-partial", tmp_path / f".{target}.partial")
        return tmp_path / "in.tif", tmp_path / target, tmp_path / "state"

    return lay_out


def assert_same_entry(found, expected):
    assert {name: found["parameters"][name] for name in expected["parameters"]} == expected["parameters"]
    for name in ("component", "clipped", "dithered", "hot_pixels_removed"):
        assert found.get(name) == expected.get(name)
    for name, step in expected["steps"].items():
        assert found["steps"][name]["energy"] == pytest.approx(step["energy"], rel=1e-3)
        assert found["steps"][name]["checks"][0] == pytest.approx(step["checks"][0], rel=1e-3)


def test_finished_tiles_and_their_records_are_taken_over(stopped, tmp_path):
    source, target, state = stopped("movie", "out.tif")
    words = "--volume", "--tile", 9, "--output-dtype", "uint16", "--checkpoint", state, "--resume", "--report", "-"
    result = tvstokes("denoise", source, target, *words, ranks=2)
    assert "solved 5 tiles" in result.stderr and names(tmp_path) == ["in.tif", "out.tif"]
    expected = tifffile.imread(RELEASED / "movie-output.tif").astype(int)
    np.testing.assert_allclose(tifffile.imread(target), expected, rtol=0, atol=1)
    report, released = json.loads(result.stdout), json.loads((RELEASED / "movie-report.json").read_text())
    assert_same_entry(report["planes"][0], released["planes"][0])
    assert report["tiles"]["seam"] == pytest.approx(released["tiles"]["seam"], rel=0.2)


def test_finished_colours_and_their_tau_are_taken_over(stopped):
    source, target, state = stopped("pictures", "out.h5")
    result = tvstokes("denoise", source, target, "--save", "tau", "--checkpoint", state, "--resume", "--report", "-")
    assert "solved 3 planes" in result.stderr and "resuming step 1" in result.stderr
    for name, colour_axis in ("denoised", -1), ("tau", 1):
        found, expected = (load(path, name) for path in (target, RELEASED / "pictures-output.h5"))
        np.testing.assert_allclose(found[0], expected[0], atol=0.01)
        # The third opponent colour was not begun, and gets today's parameters.
        found, expected = (to_opponents(np.moveaxis(each, colour_axis, 0)[:, 1]) for each in (found, expected))
        np.testing.assert_allclose(found[:2], expected[:2], atol=0.01)
    released = json.loads((RELEASED / "pictures-report.json").read_text())
    for found, expected in zip(json.loads(result.stdout)["planes"], released["planes"][:5], strict=False):
        assert_same_entry(found, expected)


def rewrite(path, **metadata):
    about = {"axes": "TZYX", "spacing": 1, "unit": "um"} | metadata
    tifffile.imwrite(path, tifffile.imread(path), imagej=True, resolution=(1, 1), metadata=about)


@pytest.mark.parametrize(
    ("metadata", "options", "cause"),
    [
        ({}, {"output_dtype": "int16"}, "(type|dtype`) was uint16 and is now int16"),
        ({}, {"strength": 2}, "`strength` was 1.0 and is now 2.0"),
        ({"spacing": 8}, {}, "voxel size|spacing"),
        ({"spacing": 1.02}, {}, "spacing"),
        ({"axes": "ZCYX"}, {"stack_axis": 0}, "shape that is cut into tiles|`stack_axis`"),
    ],
)
def test_another_job_is_refused(stopped, metadata, options, cause):
    source, target, state = stopped("movie", "out.tif")
    rewrite(source, **metadata)
    with pytest.raises(InputError, match=f"the checkpoint .*({cause}).* to start afresh"):
        denoise_file(source, target, checkpoint=state, resume=True, **MOVIE | options)


def test_tiles_of_format_2_are_not_taken_for_planes(tmp_path):
    """That format does not record --memory or --history, of which the first made tiles and the second forbids them."""
    np.save(source := tmp_path / "in.npy", np.load(RELEASED / "volume.npy")[0])
    shutil.copy(RELEASED / "checkpoint-tiles.h5", state := tmp_path / "state")
    with h5py.File(state, "r+") as file:
        header = json.loads(file.pop("header")[:].tobytes())
        header["options"] |= {"volume": False, "tile": None}
        header["image"] = {"shape": [1, 20, 23], "data_range": 1.0}
        text = json.dumps(header).encode()
        file["header"] = np.frombuffer(text, "u1")
        file.attrs["header_crc32"] = zlib.crc32(text)
    with pytest.raises(InputError, match="the solve was in tiles and is now whole"):
        denoise_file(source, tmp_path / "out.h5", checkpoint=state, resume=True, history=True)


def test_planes_in_stored_bundles_are_taken_over(tmp_path):
    """Two planes of four are in a bundle of format 1, and the third was begun."""
    source = ROOT / "tests/data/format-1/stack.npy"
    shutil.copy(ROOT / "tests/data/format-3/checkpoint-bundles.h5", tmp_path / "state")
    shutil.copytree(ROOT / "tests/data/format-3/bundles-partial", tmp_path / ".out.tif.partial")
    words = "--stack-axis", 0, "--compression", "gzip", "--checkpoint", tmp_path / "state", "--resume"
    assert "solved 2 planes" in tvstokes("denoise", source, tmp_path / "out.tif", *words).stderr
    expected = denoise(np.load(source), stack_axis=0, output_dtype=np.load(source).dtype.name).image
    np.testing.assert_allclose(tifffile.imread(tmp_path / "out.tif"), expected, rtol=0.02)


FOAM = ROOT / "tests/data/format-3/foam.npy"


def foam_job(folder):
    state = folder / "state"
    return "denoise", FOAM, folder / "out.npy", "--stack-axis", 0, "--checkpoint", state, "--resume", "--report", "-"


@pytest.mark.parametrize(("ranks", "is_stopped_again"), [(1, False), (3, False), (1, True)])
def test_a_stack_ends_with_the_noise_model_that_it_began_with(tmp_path, ranks, is_stopped_again):
    """The first and the last of seven planes have stronger, white noise. The job was stopped in the second.

    Its release took the foam for noise, and so shared a far higher level than is found today.
    """
    shutil.copy(FOAM.with_name("checkpoint-foam.h5"), tmp_path / "state")
    shutil.copytree(FOAM.with_name("foam-partial"), tmp_path / ".out.npy.partial")
    (begun,) = header_of(tmp_path / "state")["current"]["noises"]
    if is_stopped_again:
        with_fault("piece", 2, 0, "SIGUSR1", *foam_job(tmp_path), ranks=2, status=75)
    result = tvstokes(*foam_job(tmp_path), ranks=ranks)
    report = json.loads(result.stdout)
    used = [plane["parameters"] for plane in report["planes"]]
    assert {each["sigma"] for each in used[1:-1]} == {begun["sigma"]}
    assert used[0]["noise"] == used[-1]["noise"] == "white" != begun["name"]
    assert report["noise_model"]["channels"][0][0]["sigma"] == begun["sigma"]
    assert "keeps the noise level of 23.83 that it began with" in result.stderr


@pytest.mark.filterwarnings("ignore:.*check the result")
def test_a_stack_that_is_stopped_in_an_unusual_plane_ends_as_if_it_had_not_been(tmp_path):
    with_fault("piece", 1, 0, "SIGUSR1", *foam_job(tmp_path), status=75)
    assert header_of(tmp_path / "state")["current"]["piece"] == 0
    assert "began with" not in tvstokes(*foam_job(tmp_path)).stderr
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), denoise(np.load(FOAM), stack_axis=0).image)


def test_the_schemas_have_every_field_of_what_is_stored():
    found = {}

    def visit(kind):
        if dataclasses.is_dataclass(kind):
            found[kind.__name__] = tuple(field.name for field in dataclasses.fields(kind))
        for inner in typing.get_type_hints(kind).values() if dataclasses.is_dataclass(kind) else typing.get_args(kind):
            visit(inner)

    for kind in (Checkpoint, Header, Finished, Reached, Receipt):
        visit(kind)
    assert found == SCHEMAS


@pytest.fixture
def of_format_3(tmp_path):
    shutil.copy(ROOT / "tests/data/format-3/checkpoint-movie.h5", tmp_path / "state")
    shutil.copytree(ROOT / "tests/data/format-3/movie-partial", tmp_path / ".out.tif.partial")
    return lambda: denoise_file(RELEASED / "movie.tif", tmp_path / "out.tif", **MOVIE, **saving(tmp_path))


def saving(folder):
    return {"checkpoint": folder / "state", "resume": True}


def test_a_checkpoint_with_an_unknown_field_is_refused_and_kept(of_format_3, tmp_path):
    with h5py.File(tmp_path / "state", "r+") as file:
        text = file.pop("header")[:].tobytes().replace(b'"refine":', b'"sharpen":true,"refine":')
        file["header"] = np.frombuffer(text, "u1")
        file.attrs["header_crc32"] = zlib.crc32(text)
    with pytest.raises(InputError, match=r"checkpoint .* the field 'sharpen', which this release does not know"):
        of_format_3()
    assert names(tmp_path) == [".out.tif.partial", "state"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b'"refine":', b'"sharpen":true,"refine":', "the field 'sharpen'"),
        (b'"unit":', b'"weight":1,"unit":', "the field 'weight'"),
        (b'"format_version":1', b'"format_version":9', "format version 9"),
    ],
)
def test_a_journal_of_a_later_release_is_refused_and_kept(of_format_3, tmp_path, old, new, cause):
    (journal,) = tmp_path.glob(".out*/journal-*")
    texts = [line.partition(b" ")[2].replace(old, new) for line in journal.read_bytes().rstrip(b"\0").splitlines()]
    journal.write_bytes(b"".join(b"%08x %s\n" % (zlib.crc32(text), text) for text in texts))
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"unfinished work .* has {cause}.*upgrade"):
        of_format_3()
    assert contents(tmp_path) == before
