"""The same command does the same: by its printed flags, after compiling, and as `plan` has said."""

import json
import random
import shlex
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

from support import clean_image, counts, execute, load, noisy_image, tvstokes
from tvstokes_mpi import InputError, denoise, denoise_file
from tvstokes_mpi.cli.arguments import parse
from tvstokes_mpi.cli.plan import plan

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::tvstokes_mpi.ConvergenceWarning")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def arguments_of(command, *words):
    arguments = parse([command, *map(str, words)])
    del arguments["command"]
    return arguments


def run(*words):
    arguments = arguments_of("denoise", *words)
    return denoise_file(arguments.pop("input"), arguments.pop("output"), **arguments)


@pytest.mark.parametrize(
    ("source", "flags"),
    [
        ("movie.tif", "--volume --stack-axis 0 --spacing 2.5,1,1 --refine"),
        ("movie.tif", "--tune --tol 0.01"),
        ("in.h5", "--dataset 'a b/stack' --stack-axis 0 --channel-axis -1 --colour joint --precision float64"),
        ("in.h5", "--dataset 'a b/stack' --stack-axis 0 --stack-axis 3 --stack-noise separate --strength 1.5"),
        ("in.h5", "--dataset holes --nan fill --missing -1 --missing 7.5 --output-dtype float64 --max-iter 8"),
        ("in.h5", "--dataset plain --method schwarz --inner-iter 3 --relaxation 0.4 --stop paper --tol 1e-3"),
        ("in.h5", "--dataset plain --tile 20x30 --memory 1.3G --missing none --hot-pixels remove"),
        ("in.h5", "--dataset plain --noise-from 'my noise.json' --refine --strength 2 --output-dtype uint8"),
    ],
)
def test_the_printed_flags_repeat_the_run(capsys, source, flags):
    stack = counts(40 * clean_image((40, 41))[..., None] * np.ones((2, 1, 1, 3))).astype("f4")
    tifffile.imwrite("movie.tif", np.moveaxis(stack[0], -1, 0), imagej=True, metadata={"axes": "TYX"})
    holes = 50 * noisy_image()
    holes[3, 4:7] = np.nan, -1, 7.5
    with h5py.File("in.h5", "w") as file:
        file["a b/stack"], file["holes"], file["plain"] = stack, holes, 50 * noisy_image()
    Path("my noise.json").write_text(json.dumps(denoise(80 * noisy_image()).report["noise_model"]))

    first = run(source, "a.h5", *shlex.split(flags))
    (line,) = [each for each in capsys.readouterr().err.splitlines() if each.startswith("tvstokes: used: ")]
    second = run(source, "b.h5", *shlex.split(line.removeprefix("tvstokes: used: ")))
    np.testing.assert_allclose(load("b.h5"), load("a.h5"), rtol=0, atol=1e-3)
    assert load("b.h5").dtype == load("a.h5").dtype
    assert [step["iterations"] for step in first["steps"].values()] == [
        step["iterations"] for step in second["steps"].values()
    ]


def test_a_run_that_has_to_compile_decides_as_one_that_has_not(tmp_path):
    """The compiler's memory would leave too little for this whole solve."""
    np.save("a.npy", noisy_image((1500, 1500)).astype("f4"))
    words = "batch", "a.npy", "--into", "out", "--memory", "300M", "--variant", "gradient", "--tol", 0.1
    environment = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first = tvstokes(*words, "--report", "r.json", env=environment)
    assert "compiling" in first.stderr
    assert json.loads(Path("r.json").read_text())["images"][0]["report"]["tiles"] is None
    assert "1 done by an earlier run" in tvstokes(*words, env=environment).stderr


WITH_ALL_OF_LLVM_RESIDENT = """
import ctypes, sys
import numba
from tvstokes_mpi.cli.main import main

for line in open("/proc/self/maps"):
    if "r-xp" in line and "llvm" in line.lower():
        start, end = (int(address, 16) for address in line.split()[0].split("-"))
        for page in range(start, end, 4096):
            ctypes.string_at(page, 1)
sys.exit(main())
"""


def test_the_choice_does_not_depend_on_how_much_of_the_compiler_the_system_has_mapped():
    """That is most of it just after an installation, where the page cache holds files in large pieces."""
    np.save("a.npy", noisy_image((700, 700)).astype("f4"))
    words = "denoise", "a.npy", "out.h5", "--memory", "230M", "--report", "-"
    result = execute(sys.executable, "-c", WITH_ALL_OF_LLVM_RESIDENT, *words)
    assert json.loads(result.stdout)["tiles"] is None


def random_job(chance):
    """An unwritten input and flags, with about as much --memory as the whole solve needs."""
    shape = [chance.randrange(900, 3000) for _ in range(2)]
    flags = chance.choice([[], ["--refine"], ["--precision", "float64"], ["--tune"], ["--tile", 700]])
    flags += chance.choice([[], [], ["--variant", "irv2"], ["--variant", "gradient"], ["--method", "chambolle"]])
    if chance.random() < 0.4:
        shape.insert(0, 3)
        flags += chance.choice([["--stack-axis", 0], ["--channel-axis", 0, "--colour", "joint"]])
    with h5py.File("in.h5", "w") as file:
        chunks = (*shape[:-2], *chance.choice([(64, 64), (512, 512), (1, shape[-1])]))
        file.create_dataset("image", shape, chance.choice(["u2", "f4"]), chunks=chunks, compression="gzip")
    return ["in.h5", chance.choice(["out.h5", "out.zarr", "out.npy"]), *flags]


# Prints the verdict that the command reaches on each job of a list, and stops each before its survey.
# A run measures its interpreter. Here that happens once, as the later jobs would count the kernels of the earlier ones.
VERDICTS = """
import json
import zarr  # the largest of the formats' libraries
from tvstokes_mpi.cli.main import main
from tvstokes_mpi.parallel.launcher import speaks
from tvstokes_mpi.planning.layout import Layout
from tvstokes_mpi.run import files, room
from tvstokes_mpi.errors import Checkpointed

own_bytes, first = room._own_bytes, []
def measured_once(*arguments):
    if not first:
        first.append(own_bytes(*arguments))
    return first[0]
room._own_bytes = measured_once
verdicts = []
def note(run):
    verdicts[-1] = "whole" if isinstance(run.plan, Layout) else list(run.plan.typical_cut.core)
    raise Checkpointed("planned")
files.survey = note
for words in json.load(open("jobs.json")):
    verdicts.append("refused")
    main(["denoise", *words])
if speaks():
    print(json.dumps(verdicts))
"""


def planned(capsys, words, ranks):
    plan(arguments_of("plan", *words, "--ranks", ranks, "--json"), None)
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.launch)])
def test_plan_gives_the_verdict_of_the_run(capsys, monkeypatch, ranks):
    monkeypatch.setattr("tvstokes_mpi.cli.plan.seconds_per_value", lambda *_: 0.0)  # which takes seconds to measure
    jobs, verdicts = [], []
    for seed in range(40):
        chance = random.Random(f"{ranks} {seed}")
        words = random_job(chance)
        words[0] = str(Path("in.h5").rename(f"{seed}.h5"))
        verdict = "refused"
        try:
            figures = planned(capsys, words, ranks)
            own = figures["interpreter_memory"]
            words += "--memory", f"{int(own + (figures['memory_per_rank'] - own) * chance.uniform(0.5, 1.7)) >> 20}M"
            figures = planned(capsys, words, ranks)
            if figures["tiles"]:
                verdict = figures["tiles"]["shape"]
            elif figures["fits"]:
                verdict = "whole"
        except InputError:
            pass
        jobs.append(list(map(str, words)))
        verdicts.append(verdict)
    Path("jobs.json").write_text(json.dumps(jobs))
    assert json.loads(execute(sys.executable, "-c", VERDICTS, ranks=ranks).stdout) == verdicts
    assert min(verdicts.count("whole"), verdicts.count("refused"), sum(isinstance(each, list) for each in verdicts)) > 2


def test_plan_times_the_colours_of_a_picture_with_alpha():
    picture = np.dstack([200 * noisy_image((90, 90), seed=n).clip(0, 1) for n in range(3)] + [np.full((90, 90), 255)])
    Image.fromarray(picture.astype("u1")).save("a.png")
    assert json.loads(tvstokes("plan", "a.png", "--tile", 50, "--json").stdout)["tiles"]["count"] == 8
