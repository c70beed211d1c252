"""A run that is stopped at every chance that it has still comes to its end, and takes no step twice."""

import itertools
import signal
from collections import Counter

import numpy as np
import pytest
import tifffile
import zarr

from support import load, names, save, tvstokes, with_fault
from test_volumes import noisy_volume
from tvstokes_mpi import Checkpointed, denoise, denoise_file
from tvstokes_mpi.io.disk.passes import Passes
from tvstokes_mpi.run import survey, tile_plan, tiled

VOLUME = noisy_volume((12, 40, 70)).astype("f4")
READERS = {".h5": load, ".tif": tifffile.imread, ".zarr": zarr.load}
READERS[""] = lambda folder: [tifffile.imread(path) for path in sorted(folder.iterdir())]


@pytest.fixture
def steps(monkeypatch):
    """Counts each step of each phase, and sends the signal during it. A turn is one step."""
    taken = Counter()

    def stopping(name, function):
        def step(*arguments, **keywords):
            taken[name(*arguments)] += 1
            signal.raise_signal(signal.SIGUSR1)
            return function(*arguments, **keywords)

        return step

    run = Passes.run

    def run_in_single_steps(passes, name, count, step, per_turn=1, after_turn=lambda steps: None):
        if name != "room":
            step = stopping(lambda number: (name.split()[0], name, number), step)
        return run(passes, name, count, step, max(count // 3, 1) if name != "room" else count or 1, after_turn)

    monkeypatch.setattr(Passes, "run", run_in_single_steps)
    monkeypatch.setattr(survey, "_CELLS_PER_TURN", 4)
    monkeypatch.setattr(survey, "scan", stopping(lambda _, place, *__: ("survey", str(place)), survey.scan))
    choose = stopping(lambda _, piece, *__: ("settings", piece), tile_plan.choose_settings)
    monkeypatch.setattr(tile_plan, "choose_settings", choose)
    solve = stopping(lambda _, piece, core, *__: ("solve", piece.planes, str(core)), tiled.denoise_tile)
    monkeypatch.setattr(tiled, "denoise_tile", solve)
    return taken


@pytest.mark.parametrize(
    ("chunks", "name", "options", "phases"),
    [
        ((1, 40, 70), "out.zarr", {"volume": True, "tile": "12x20x18"}, {"unpacking", "encoding", "reading"}),
        ((4, 20, 20), "out.h5", {"tile": "40x70", "compression": "gzip"}, {"copying", "reading"}),
        (None, "out", {"volume": True, "tile": "4x40x70", "compression": "gzip"}, {"slices", "reading"}),
        (None, "out", {"volume": True, "tile": "6x40x40"}, {"metadata", "reading"}),
    ],
    ids=["unpacked and encoded", "deep chunks into one file", "compressed slices", "plain slices"],
)
def test_every_phase_is_taken_up_where_it_stopped(source, tmp_path, steps, chunks, name, options, phases):
    save(source, VOLUME, **{"chunks": chunks, "compression": "gzip"} if chunks else {})
    options = options | {"stack_axis": 0, "noise": "white"}
    for stops in itertools.count():
        assert stops < 60
        try:
            denoise_file(source, tmp_path / name, checkpoint=tmp_path / "state", resume=True, **options)
            break
        except Checkpointed:
            pass
    assert {phase for phase, *_ in steps} == phases | {"survey", "settings", "solve"}
    assert set(steps.values()) == {1} and stops > 5
    assert names(tmp_path) == ["in.h5", name]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(signal, "raise_signal", lambda _: None)
        expected = denoise(VOLUME, **{key: value for key, value in options.items() if key != "compression"}).image
    assert np.array_equal(READERS[(tmp_path / name).suffix](tmp_path / name), expected)


@pytest.mark.launch
def test_planes_that_wait_for_their_chunk_are_saved_by_a_stop(tmp_path):
    zarr.create_array(source := tmp_path / "in.zarr", data=VOLUME, chunks=(8, 16, 32))
    words = "denoise", source, tmp_path / "out.zarr", "--stack-axis", 0, "--checkpoint", tmp_path / "state", "--resume"
    with_fault("piece", 2, 1, "SIGUSR1", *words, ranks=3, status=75)
    assert "has solved 6 planes" in with_fault("piece", 7, 0, "raise", *words).stderr
    np.testing.assert_allclose(zarr.load(tmp_path / "out.zarr"), denoise(VOLUME, stack_axis=0).image, atol=1e-5)


@pytest.mark.parametrize("touched", ["input", "slice"])
def test_bookmarks_count_for_nothing_once_a_file_is_touched(source, tmp_path, touched):
    words = "denoise", save(source, VOLUME), tmp_path / "out", "--volume", "--tile", "4x40x70", "--compression", "gzip"
    words += "--checkpoint", tmp_path / "state", "--resume"
    large = np.tile(VOLUME, (2, 1, 1))
    save(source, large)
    with_fault("slice", 1, 0, "SIGUSR1", *words, status=75)
    if touched == "input":
        large[5] += 1
        save(source, large)
        (tmp_path / "state").unlink(missing_ok=True)
    else:
        (spoilt,) = tmp_path.glob(".out*/staged*/output/slice_0002.tif")
        spoilt.write_bytes(spoilt.read_bytes()[:-900] + bytes(900))
        assert len(list(tmp_path.glob(".out*/staged*/denoised*/*"))) == 2
    assert ("has solved 5 tiles" in tvstokes(*words).stderr) == (touched == "slice")
    assert np.array_equal(READERS[""](tmp_path / "out"), denoise(large, volume=True, tile="4x40x70").image)
