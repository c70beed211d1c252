"""What a user meets in an editor, in `help`, and after a slip of the keyboard."""

import inspect
import re
import sys
from dataclasses import fields

import numpy as np
import pytest
import xarray

import tvstokes_mpi
from support import ROOT, execute, noisy_image
from tvstokes_mpi import InputError, Report, denoise, denoise_file
from tvstokes_mpi.cli.arguments import parse
from tvstokes_mpi.model import report as shapes
from tvstokes_mpi.options.keywords import ArrayOptions, FileOptions
from tvstokes_mpi.options.options import Options

ALL = {each.name for each in fields(Options)}
FOR_FILES = {each.name for each in fields(Options) if each.metadata["files_only"]}


def documented(function):
    """The names under numpydoc's heading Parameters."""
    section = inspect.getdoc(function).split("Parameters\n----------\n")[1].split("\n\n")[0]
    return {name for line in re.findall(r"^(\w[\w, ]*) : ", section, re.M) for name in line.split(", ")}


def test_the_help_the_types_and_the_command_have_the_same_options():
    assert documented(denoise) == ALL - FOR_FILES | {"image", "out"}
    assert documented(denoise_file) == FOR_FILES | {"source", "target", "comm"}
    assert set(ArrayOptions.__annotations__) == ALL - FOR_FILES
    assert set(FileOptions.__annotations__) == ALL
    assert set(parse(["denoise", "in", "out"])) == ALL | {"command", "input", "output"}
    assert set(inspect.signature(denoise).parameters) == documented(denoise)
    assert inspect.signature(denoise_file).parameters["checkpoint_every"].default == 600


def test_the_help_gives_the_real_defaults():
    text = denoise.__doc__ + denoise_file.__doc__
    stated = {name: eval(value) for name, value in re.findall(r"^ *(\w+) : .*, default (.+)$", text, re.M)}
    assert stated.pop("tol") == Options().tolerance
    assert stated == {name: getattr(Options, name) for name in ALL if getattr(Options, name) not in (None, ())}


PROGRAM = """
import numpy as np
from tvstokes_mpi import denoise, denoise_file, denoise_tv_stokes

image = np.zeros((9, 9))
result = denoise(image, strength=2, noise="poisson", stack_axis=(0,), output_dtype=np.uint8, out=np.empty((9, 9)))
gap: float = result.report["steps"]["image"]["gap"]
denoise(image, **result.report["parameters"])
denoise(image, noise_from=result.report["noise_model"], memory="2G", missing=[0, 1])
denoise_file("a.h5", "b.h5", overwrite=True)["not_kept"]
denoise(image, strenght=2)  # wrong
denoise(image, strength="much")  # wrong
denoise(image, noise="poison")  # wrong
denoise(image, overwrite=True)  # wrong
denoise_tv_stokes(image, weight=0.1)  # wrong
result.report["parameters"]["sigmaa"]  # wrong
"""


def test_a_type_checker_finds_just_the_wrong_calls(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    found = execute(sys.executable, "-m", "mypy", tmp_path / "program.py", cwd=ROOT, status=1).stdout
    wrong = {n for n, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("# wrong")}
    assert set(map(int, re.findall(r"program.py:(\d+): error", found))) == wrong


@pytest.mark.parametrize(
    ("wrong", "right"),
    [("strenght", "strength"), ("weight", "strength"), ("color", "colour"), ("eps", "tol"), ("dtype", "output_dtype")],
)
def test_a_wrong_option_is_pointed_to_the_right_one(wrong, right):
    with pytest.raises(InputError, match=f"no option '{wrong}'; .*'{right}'"):
        denoise(noisy_image(), **{wrong: 1})
    with pytest.raises(InputError, match=f"--{wrong}.*; .*--{right.replace('_', '-')}"):
        parse(["denoise", "in", "out", f"--{wrong}=1"])


def test_an_option_that_is_like_none_gets_no_guess():
    with pytest.raises(InputError, match=r"no option 'qqq'$"):
        denoise(noisy_image(), qqq=1)


def test_a_result_prints_in_a_few_lines():
    result = denoise([noisy_image(seed=n, sigma=0.1 * n) for n in range(1, 4)], stack_axis=0)
    first, noise, *steps = repr(result).splitlines()
    assert "(3, 53, 67)" in first and re.search(r"white, sigma 0\.\d+ to 0\.\d+", noise) and len(steps) == 2
    assert "no noise" in repr(denoise(np.ones((9, 9))))


def has_shape(value, shape):
    return shape.__required_keys__ <= set(value) <= set(shape.__annotations__)


@pytest.mark.parametrize(
    "options", [{"volume": True, "refine": True}, {"stack_axis": 0, "method": "schwarz", "history": True, "tol": 0.1}]
)
def test_a_report_has_the_keys_that_its_type_says(options):
    report = denoise([noisy_image((20, 24), seed=n) for n in range(3)], **options).report
    assert has_shape(report, Report) and (report["tiles"] is None or has_shape(report["tiles"], shapes.TilesReport))
    for plane in (report, *report.get("planes", ())):
        assert plane is report or has_shape(plane, shapes.PlaneReport)
        assert has_shape(plane["parameters"], shapes.ParametersReport) and has_shape(plane["noise"], shapes.NoiseReport)
        assert all(has_shape(step, shapes.StepReport) for step in plane["steps"].values())


def labelled(dims, **coords):
    values = np.moveaxis([noisy_image((21, 25), seed=n) for n in range(4)], 0, dims.index(min(set(dims) - {"y", "x"})))
    return xarray.DataArray(values, coords, dims, name="signal", attrs={"units": "K"})


@pytest.mark.parametrize("dims", [("time", "y", "x"), ("y", "x", "band"), ("y", "angle", "x")])
def test_a_data_array_names_its_axes_and_keeps_its_coordinates(dims):
    image = labelled(dims, y=np.linspace(5, 1, 21), x=np.arange(25))
    result = denoise(image, stack_noise="separate").image
    along = next(n for n, name in enumerate(dims) if name not in "yx")
    xarray.testing.assert_identical(
        result, image.copy(data=denoise(image.values, stack_axis=along, stack_noise="separate").image)
    )
    xarray.testing.assert_identical(denoise(image.chunk(), stack_noise="separate").image, result)


def test_the_options_overrule_the_names_of_a_data_array():
    image = labelled(("time", "y", "x"), time=[0, 0.1, 0.2, 0.3])
    for options in {"volume": True}, {"stack_axis": 2}:
        np.testing.assert_array_equal(denoise(image, **options).image, denoise(image.values, **options).image)


def test_a_data_array_gives_a_volume_its_spacing():
    image = labelled(("z", "y", "x"), z=1.5 * np.arange(4), y=0.5 * np.arange(21), x=0.5 * np.arange(25))
    assert denoise(image, volume=True).report["parameters"]["spacing"] == pytest.approx([3, 1, 1])


def test_every_public_name_says_first_what_it_is():
    assert all(
        inspect.getdoc(getattr(tvstokes_mpi, name)).split("\n")[0].endswith(".") for name in tvstokes_mpi.__all__
    )
