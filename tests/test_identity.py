"""Work is taken over only by a job that would have made the same file."""

import itertools
import math
import os
import random
import re
import shutil
import signal
import warnings
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace

import numpy as np
import pytest
import tifffile
import zarr

from support import clean_image, contents, load, messages, names, noisy_image, save, tvstokes, with_fault
from tvstokes_mpi import Checkpointed, InputError, denoise, denoise_file
from tvstokes_mpi.errors import AlreadyDone
from tvstokes_mpi.io.disk import deflate
from tvstokes_mpi.options.options import Affects, Options
from tvstokes_mpi.restart.checkpoints import PeriodicCheckpoints

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::tvstokes_mpi.ConvergenceWarning")


@pytest.fixture(autouse=True)
def repeatable_deflate(monkeypatch):
    """These tests compare files byte by byte, and ISA-L's stream depends, rarely, on the address of its stack."""
    installed = deflate._installed
    monkeypatch.setattr(deflate, "_installed", lambda name: None if name.startswith("isal") else installed(name))


@contextmanager
def at_chance(number, action):
    """Call `action` at that chance to write a checkpoint, counted from 0. Gives the count of those that came.

    Of the earlier chances only the last is taken, since its checkpoint would replace all the others.
    """
    write_if_due, chances = PeriodicCheckpoints._write_if_due, itertools.count()

    def watched(*arguments):
        chance = next(chances)
        if chance == number:
            action()
        if chance >= number - 1:
            write_if_due(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(PeriodicCheckpoints, "_write_if_due", watched)
        yield chances


def stop(source, target, chance, **options):
    """With a checkpoint after every unit of work, so that each is a chance."""
    with at_chance(chance, lambda: signal.raise_signal(signal.SIGUSR1)), pytest.raises(Checkpointed):
        denoise_file(source, target, **{"checkpoint_every": 0} | options)


@dataclass(frozen=True)
class Input:
    """An OME-Zarr, or a folder of slices, by all that can be said of it."""

    shape: tuple = (2, 12, 26, 29)
    axes: str = "tzyx"
    dtype: str = "int16"
    spacing: tuple = (1, 1, 1, 1)
    unit: str = "micrometer"
    origin: float = 0.0
    seed: int = 0
    marker: int = 7
    under_the_mask: int = -3000
    least_valid: int = -2000
    channel: str = "red"
    attributes: dict = field(default_factory=dict)
    slice_name: str | None = None

    def write(self, path):
        shutil.rmtree(path, ignore_errors=True)
        planes = np.random.default_rng(self.seed).normal(
            clean_image((26, 29)), 0.1, (int(np.prod(self.shape[:2])), 26, 29)
        )
        values = (planes.reshape(self.shape) * 900 - 300).astype(self.dtype)
        values[..., 3, 4] = self.under_the_mask
        if self.slice_name:
            path.mkdir()
            for n, plane in enumerate(values.reshape(-1, *self.shape[2:])):
                about = {"spacing": self.spacing[1], "unit": self.unit, "Info": str(self.attributes)}
                tags = [(42113, 2, 0, str(self.marker))]
                name = path / self.slice_name.format(n)
                tifffile.imwrite(name, plane, imagej=True, resolution=(1, 1), metadata=about, extratags=tags)
            return
        axes = [{"name": name, "unit": self.unit} if name in "zyx" else {"name": name} for name in self.axes]
        moves = [{"type": "scale", "scale": self.spacing}, {"type": "translation", "translation": [self.origin] * 4}]
        about = {"multiscales": [{"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": moves}]}]}
        group = zarr.create_group(path, attributes=about | {"omero": {"channels": [{"label": self.channel}]}})
        declared = {"missing_value": self.marker, "valid_min": self.least_valid}
        group.create_array("0", data=values, chunks=self.shape, attributes=declared | self.attributes)


OTHER_FACTS = {
    "shape": (12, 2, 26, 29),
    "axes": "ztyx",
    "dtype": "float32",
    "spacing": (1, 1.05, 1, 1),
    "unit": "nanometer",
    "origin": 5.0,
    "seed": 1,
    "marker": 11,
    "under_the_mask": -3001,
    "least_valid": -100,
    "channel": "green",
    "attributes": {"note": "corrected"},
    "slice_name": "b{:03}.tif",
}
SMALL = Input(shape=(1, 3, 26, 29))


@dataclass(frozen=True)
class Case:
    source: Input
    target: str
    options: dict


CASES = {
    "planes": Case(SMALL, "out.h5", {}),
    "colours": Case(SMALL, "out.h5", {"channel_axis": 1, "colour": "joint"}),
    "schwarz": Case(SMALL, "out.npy", {"method": "schwarz", "tol": 0.1}),
    "tiles": Case(SMALL, "out.zarr", {"tile": 14}),
    "volumes": Case(Input(), "out.tif", {"volume": True, "tile": 15}),
    "slices": Case(replace(SMALL, slice_name="a{}.tif"), "out", {"tile": 14, "output_dtype": "uint16"}),
}
# Each option takes those of these that it accepts, and the choices that it names when it refuses one.
VALUES = [True, False, 0, 1, 2, 0.5, 17, -1, "1x1", "2,1,1", "4G", "0", "-900,900", "3x26x29,int16"]


def other_values(option, options, folder):
    try:
        Options.check({option.name: object()})
        choices = []
    except InputError as error:
        choices = re.findall(r"[\w-]+", "".join(re.findall("one of (.*), not", str(error))))
    found = []
    for value in [*choices, *VALUES, None]:
        if "Path" in str(option.type) and value is not None:
            value = folder if option.name == "scratch" else folder / "another.png"
        if option.name == "noise_from" and value is not None:
            value = denoise(noisy_image() * 900, noise="white").report["noise_model"]
        changed = options | {option.name: value}
        try:
            if Options.check(changed) != Options.check(options):
                found.append(value)
        except InputError:
            pass
    return found


def resumed_or_refused(folder, target, options):
    """Whether the run went on. If it did, its file must be that of a fresh run."""
    before = contents(folder / "state") if (folder / "state").exists() else None
    try:
        denoise_file(folder / "in", folder / target, **options)
    except AlreadyDone:
        pass
    except InputError:
        assert before is None or contents(folder / "state") == before
        return False
    (folder / "fresh").mkdir()
    side_files = dict.fromkeys(("checkpoint", "checkpoint_every", "resume", "report", "preview", "save_noise"))
    denoise_file(folder / "in", folder / "fresh" / target, **options | side_files)
    assert contents(folder / target) == contents(folder / "fresh" / target)
    return True


@pytest.fixture(scope="module")
def chances(tmp_path_factory):
    """How many each case has to be stopped."""
    found = {}
    for name, case in CASES.items():
        folder = tmp_path_factory.mktemp("whole")
        case.source.write(folder / "in")
        with at_chance(math.inf, None) as count, warnings.catch_warnings(action="ignore"):
            denoise_file(
                folder / "in", folder / case.target, checkpoint=folder / "state", checkpoint_every=0, **case.options
            )
        found[name] = next(count)
    return found


def begin(case, folder, count, chance):
    """Stop a run at a random point, or let it finish. Returns the options with which it would go on."""
    options = case.options | {"checkpoint": folder / "state", "resume": True}
    case.source.write(folder / "in")
    if chance.random() < 0.2:
        denoise_file(folder / "in", folder / case.target, **options)
    else:
        stop(folder / "in", folder / case.target, chance.randrange(count), **options)
    return options


SEEDS = range(int(os.environ.get("TVSTOKES_SEEDS", 2)))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("option", fields(Options), ids=lambda option: option.name)
def test_after_any_change_of_an_option_a_resumed_run_is_refused_or_right(tmp_path, chances, option, seed):
    chance = random.Random(f"{option.name} {seed}")
    saving = {"checkpoint": tmp_path / "state", "resume": True}
    values = {name: other_values(option, case.options | saving, tmp_path) for name, case in CASES.items()}
    assert any(values.values()), "no case can change this option; add a value that it accepts"
    name = chance.choice([name for name in CASES if values[name]])
    options = begin(CASES[name], tmp_path, chances[name], chance)
    was_finished = (tmp_path / CASES[name].target).exists()
    went_on = resumed_or_refused(tmp_path, CASES[name].target, options | {option.name: chance.choice(values[name])})
    if option.metadata["affects"] is Affects.NOTHING and option.name != "resume" and not was_finished:
        assert went_on


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("fact", [None, *(each.name for each in fields(Input))])
def test_after_any_change_of_the_input_a_resumed_run_is_refused_or_right(tmp_path, chances, fact, seed):
    """With no fact changed, the input is only written anew, and the run must go on."""
    chance = random.Random(f"{fact} {seed}")
    name = {"shape": "volumes", "slice_name": "slices"}.get(fact) or chance.choice(list(CASES))
    options = begin(CASES[name], tmp_path, chances[name], chance)
    replace(CASES[name].source, **{fact: OTHER_FACTS[fact]} if fact else {}).write(tmp_path / "in")
    assert resumed_or_refused(tmp_path, CASES[name].target, options) or fact


@pytest.mark.parametrize(
    ("name", "facts", "options", "cause"),
    [
        ("volumes", {}, {"stack_axis": 1}, "`stack_axis` was not given and is now 1"),
        ("volumes", {"spacing": (1, 8, 1, 1)}, {}, r"spacing by axis was \(None, 1.0, .* is now \(None, 8.0, "),
        ("slices", {}, {"output_dtype": "int16"}, "`output_dtype` was uint16 and is now int16"),
        ("slices", {"slice_name": "b{}.tif"}, {}, "list of file names was .*a0.tif.* and is now .*b0.tif"),
        ("tiles", {"under_the_mask": -3001}, {}, "change in the input's missing pixels"),
    ],
)
def test_a_refusal_names_the_difference_and_its_advice_works(tmp_path, name, facts, options, cause):
    case, state = CASES[name], tmp_path / "state"
    given = case.options | {"checkpoint": state, "resume": True}
    case.source.write(tmp_path / "in")
    stop(tmp_path / "in", tmp_path / case.target, 2, **given)
    replace(case.source, **facts).write(tmp_path / "in")
    with pytest.raises(InputError, match=f"{cause}.* delete {state} to start afresh"):
        denoise_file(tmp_path / "in", tmp_path / case.target, **given | options)
    state.unlink()
    assert resumed_or_refused(tmp_path, case.target, given | options)


def test_memory_counts_where_the_tiles_follow_from_it(tmp_path):
    np.save(source := tmp_path / "in.npy", np.random.default_rng(0).random((2, 12, 26, 29)))
    options = {"volume": True, "channel_axis": 0, "checkpoint": tmp_path / "state", "resume": True}
    stop(source, tmp_path / "out.h5", 0, memory="20G", **options)
    with pytest.raises(InputError, match="`memory` was 20 GiB"):
        denoise_file(source, tmp_path / "out.h5", memory="21G", **options)


@pytest.mark.parametrize("name", ["out.h5", "out.nc", "out.tif", "out.ome.tif", "out.zarr", "out"])
def test_an_output_is_called_finished_only_while_it_is_what_the_run_would_make(tmp_path, name):
    source = replace(SMALL, slice_name="a{}.tif") if name in ("out", "out.tif") else SMALL
    options = {"checkpoint": tmp_path / "state", "resume": True}
    source.write(tmp_path / "in")
    denoise_file(tmp_path / "in", target := tmp_path / name, **options)
    if "user.tvstokes.receipt" not in os.listxattr(target):
        pytest.skip("this file system has no extended attributes")
    source.write(tmp_path / "in")
    with pytest.raises(AlreadyDone):
        denoise_file(tmp_path / "in", target, **options)

    replace(source, spacing=(1, 8, 1, 1)).write(tmp_path / "in")
    with pytest.raises(InputError, match=r"exists; pass overwrite=True.* spacing by axis was"):
        denoise_file(tmp_path / "in", target, **options)
    if name == "out.zarr":
        replace(source, attributes={"note": "corrected"}).write(tmp_path / "in")
        with pytest.raises(InputError, match="change in the input's metadata"):
            denoise_file(tmp_path / "in", target, **options)
        source.write(tmp_path / "in")
        (target / "0/c/0/0/0/0").write_bytes(b"spoilt")
        with pytest.raises(InputError, match=r"exists; pass overwrite=True to replace it$"):
            denoise_file(tmp_path / "in", target, **options)


def with_its_time_set_back(path):
    status = path.stat()
    with path.open("r+b") as file:
        file.seek(-4, os.SEEK_END)
        file.write(bytes(4))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("slices", lambda path: with_its_time_set_back(path / "a2.tif")),
        ("slices", lambda path: shutil.copy(path / "a2.tif", path / "a3.tif")),
        ("tiles", lambda path: zarr.open_array(path / "0").set_basic_selection((0, 2, 25, 28), 5)),
        ("planes", lambda path: (path / "0/c/0/0/0/0").unlink()),
        ("tiles", lambda path: zarr.open_group(path).attrs.update(note="corrected")),
    ],
    ids=["a slice is rewritten", "a slice is added", "a chunk is rewritten", "a chunk is removed", "its metadata"],
)
def test_an_input_that_changes_during_the_run_publishes_nothing(tmp_path, name, change):
    case = CASES[name]
    case.source.write(tmp_path / "in")
    options = case.options | {"checkpoint": tmp_path / "state", "checkpoint_every": 0}
    with at_chance(0, lambda: change(tmp_path / "in")), pytest.raises(InputError, match="was changed while this run"):
        denoise_file(tmp_path / "in", tmp_path / case.target, **options)
    assert names(tmp_path) == ["in"]


@pytest.mark.launch
@pytest.mark.parametrize("moment", ["piece", "publishing"])
def test_every_rank_hears_of_a_changed_input_up_to_the_last_moment(source, target, moment):
    other = save(source.with_name("other.h5"), noisy_image(seed=1))
    change = f"sh=dd if={other} of={source} conv=notrunc"
    result = with_fault(moment, 1, 0, change, "denoise", source, target, "--quiet", ranks=3, status=2)
    (message,) = messages(result)
    assert re.search("was changed while this run.*the input's pixels", message) and not target.exists()


def written_anew(path):
    shutil.copy(path, path.with_name("new"))
    path.with_name("new").replace(path)


@pytest.mark.parametrize(
    "touch",
    [lambda path: os.link(path, "backup"), os.utime, written_anew],
    ids=["hard link", "touch", "the same bytes"],
)
@pytest.mark.parametrize(("name", "file"), [("slices", "a2.tif"), ("planes", "0/c/0/0/0/0"), ("tiles", "0/zarr.json")])
def test_an_input_whose_times_alone_change_costs_no_work(tmp_path, monkeypatch, name, file, touch):
    monkeypatch.chdir(tmp_path)
    case = CASES[name]
    case.source.write(tmp_path / "in")
    denoise_file("in", f"plain-{case.target}", **case.options)
    with at_chance(1, lambda: touch(tmp_path / "in" / file)) as chances:
        denoise_file("in", case.target, checkpoint="state", checkpoint_every=0, **case.options)
    assert next(chances) > 1
    assert contents(tmp_path / case.target) == contents(tmp_path / f"plain-{case.target}")


@pytest.fixture
def right_and_wrong(tmp_path):
    """The input, a copy of it, and a file of other pixels."""
    for name, seed in ("in", 0), ("right", 0), ("wrong", 1):
        np.save(tmp_path / f"{name}.npy", noisy_image((90, 100), seed=seed))
    return tmp_path / "in.npy", tmp_path / "right.npy", tmp_path / "wrong.npy"


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.launch)])
def test_an_input_that_held_other_pixels_for_a_while_publishes_nothing(right_and_wrong, target, ranks):
    source, right, wrong = right_and_wrong
    tile = "tile's solve"
    spoil, mend = (f"sh=dd if={each} of={source} conv=notrunc" for each in (wrong, right))
    faults = tile, 1, ranks - 1, spoil, "and", "tile", 2, ranks - 1, mend
    if ranks > 1:  # so that rank 0 leaves the other a second tile
        faults += "and", tile, 1, 0, "sh=sleep 0.5"
    result = with_fault(*faults, "denoise", source, target, "--tile", 30, ranks=ranks, status=2)
    assert "held other pixels for a while" in result.stderr and not target.exists()


def test_a_killed_runs_work_outlasts_a_link_to_its_input(right_and_wrong, target, tmp_path):
    source, *_ = right_and_wrong
    words, tile = ("denoise", source, target, "--tile", 30), "tile's solve"
    with_fault(tile, 5, 0, "sh=sleep 0.5", "and", tile, 6, 0, "SIGKILL", *words, status=-9)
    os.link(source, tmp_path / "backup.npy")
    assert "has solved 5 tiles" in tvstokes(*words).stderr
    np.testing.assert_array_equal(load(target), denoise(np.load(source), tile=30).image)


def test_other_files_may_be_written_within_the_inputs_store(tmp_path):
    SMALL.write(tmp_path / "in")
    with at_chance(0, lambda: zarr.open_group(tmp_path / "in").create_array("other", data=np.ones(3))):
        denoise_file(tmp_path / "in", tmp_path / "in/out.zarr", checkpoint=tmp_path / "in/0/state", checkpoint_every=0)
    assert (tmp_path / "in/out.zarr").exists()


def test_tiles_that_were_solved_while_the_input_held_other_pixels_are_not_taken_over(right_and_wrong, tmp_path):
    """The run is killed before it can notice, and the input is then put right."""
    source, right, wrong = right_and_wrong
    words, tile = ("denoise", source, tmp_path / "out.npy", "--tile", 30), "tile's solve"
    faults = tile, 2, 0, f"sh=cp {wrong} {source}; sleep 0.2", "and", tile, 5, 0, "sh=sleep 0.2", "and"
    with_fault(*faults, tile, 6, 0, "SIGKILL", *words, status=-9)
    assert next(tmp_path.glob(".out*/journal*")).read_bytes().count(b'"unit"') == 5
    shutil.copy(right, source)
    tvstokes(*words)
    denoise_file(right, tmp_path / "fresh.npy", tile=30)
    assert contents(tmp_path / "out.npy") == contents(tmp_path / "fresh.npy")


def test_nothing_of_an_earlier_runs_metadata_stays_in_the_file(tmp_path):
    case = CASES["slices"]
    options = case.options | {"checkpoint": tmp_path / "state", "resume": True}
    replace(case.source, attributes={"note": "a long one " * 9}).write(tmp_path / "in")
    stop(tmp_path / "in", tmp_path / "out", 9, **options)
    for length in range(1, 17, 5):
        shutil.copytree(tmp_path, folder := tmp_path.with_name(f"{tmp_path.name} {length}"))
        replace(case.source, attributes={"note": "long" * 30 + "x" * length}).write(folder / "in")
        assert resumed_or_refused(folder, "out", options | {"checkpoint": folder / "state"})
