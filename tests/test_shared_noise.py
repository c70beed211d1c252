"""One noise model for the planes of a stack, and for the images of a study."""

import json
import re

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from skimage import data

from support import ROOT, blurred_noise, counts, load, save, tvstokes
from tvstokes_mpi import InputError, denoise, denoise_file

CAMERA = data.camera() / 255
SCENES = np.array([CAMERA[40 * n :][:150, 30 * n :][:, :160] for n in range(6)])


def normal(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


STACKS = {
    "white": SCENES + 0.06 * normal(SCENES.shape),
    "poisson": counts(30 * SCENES).astype(float),
    "correlated": SCENES + [blurred_noise(SCENES.shape[1:], 0.06, (0.5, 0.5), seed=n) for n in range(6)],
    "measured": SCENES + (0.03 + 0.1 * SCENES) * np.random.default_rng(0).standard_t(3, SCENES.shape),
}


def models(stack, **options):
    planes = denoise(stack, stack_axis=0, tol=0.1, **options).report["planes"]
    return [(plane["parameters"]["noise"], plane["parameters"]["sigma"]) for plane in planes]


@pytest.mark.parametrize("options", [{}, {"tile": 90}], ids=["whole", "tiles"])
@pytest.mark.parametrize("name", STACKS)
def test_planes_with_the_same_noise_get_one_model(name, options):
    assert len(set(models(STACKS[name], stack_noise="separate", **options))) == 6
    (model,) = set(models(STACKS[name], **options))
    assert model[0] == name and model[1] == pytest.approx(models(STACKS[name])[0][1], rel=1e-3)


def test_the_level_follows_planes_that_clearly_differ_unless_it_is_forced():
    levels = np.array([0.02, 0.03, 0.05, 0.08, 0.12, 0.2])
    stack = SCENES + levels[:, None, None] * normal(SCENES.shape)
    np.testing.assert_allclose([sigma for _, sigma in models(stack)], levels, rtol=0.15)
    assert len(set(models(stack, stack_noise="shared"))) == 1


@pytest.mark.filterwarnings("ignore:.*check the result")
def test_a_stack_whose_level_is_unsure_does_not_overrule_a_plane_with_far_more_noise():
    fields, noise = normal((2, 7, 80, 86))
    is_solid = ndimage.gaussian_filter(fields, (0, 1.5, 1.5)) > 0
    foams = ndimage.gaussian_filter(110.0 * is_solid, (0, 0.8, 0.8))
    levels = np.array([14, 3, 3, 3, 3, 3, 14])
    found = [sigma for _, sigma in models(foams + levels[:, None, None] * noise)]
    assert max(found[1:-1]) < 5
    np.testing.assert_allclose([found[0], found[-1]], 14, rtol=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_one_quiet_plane_does_not_pull_down_the_level_of_the_others(seed):
    levels = np.array([0.02, 0.02, 0.06, 0.02, 0.02, 0.008])
    noise = normal((6, 64, 64), seed) + 0.3 * normal((6, 64, 1), seed + 10)  # with a camera's row noise
    found = [sigma for _, sigma in models(np.tri(64) + levels[:, None, None] * noise)]
    np.testing.assert_allclose(found, levels, rtol=0.15)


def test_a_bleaching_specimen_keeps_its_detector_and_is_denoised_as_well_as_plane_by_plane():
    clean = SCENES[2] * np.geomspace(200, 5, 6)[:, None, None]
    stack = counts(clean)
    shared, separate = (denoise(stack, stack_axis=0, stack_noise=how) for how in ("auto", "separate"))
    assert len({plane["parameters"]["gain"] for plane in shared.report["planes"]}) == 1
    errors = [np.mean((each.image - clean) ** 2, axis=(1, 2)) for each in (shared, separate)]
    assert np.all(errors[0] < 1.05 * errors[1])


def test_blank_planes_and_planes_of_another_kind_keep_their_own():
    stack = STACKS["white"].copy()
    stack[1], stack[4] = 0.5, STACKS["correlated"][4]
    found = models(stack)
    assert found[1] == ("white", 0) and found[4][0] == "correlated"


def test_each_channel_has_its_own():
    stack = np.stack([STACKS["white"], STACKS["poisson"]], axis=1)
    report = denoise(stack, stack_axis=0, channel_axis=1, tol=0.1).report
    assert [model["noise"] for (model,) in report["noise_model"]["channels"]] == ["white", "poisson"]
    assert len({plane["parameters"]["sigma"] for plane in report["planes"]}) == 2


UNEVEN = SCENES + np.array([0.05, 0.05, 0.05, 0.05, 0.05, 0.2])[:, None, None] * normal(SCENES.shape)
RUNS = {
    **{name: (stack[2], ["--refine"]) for name, stack in STACKS.items()},
    "stack": (UNEVEN, ["--stack-axis", 0]),
    "volume": (STACKS["measured"], ["--volume"]),
    "colours": (STACKS["measured"][:3], ["--channel-axis", 0, "--colour", "joint"]),
}


@pytest.mark.parametrize("name", RUNS)
def test_the_file_and_the_printed_flags_repeat_a_run(name, source, target, tmp_path):
    image, words = RUNS[name]
    kept, again = tmp_path / "noise.json", tmp_path / "again.h5"
    log = tvstokes("denoise", save(source, image), target, *words, "--save-noise", kept).stderr
    flags = re.search("used: (.*)", log)[1].split()
    tvstokes("denoise", source, again, *words, *flags, "--noise-from", kept)
    np.testing.assert_allclose(load(again), load(target), rtol=0, atol=1e-4 * image.std())


@pytest.mark.parametrize("name", STACKS)
def test_a_model_is_applied_to_another_image_as_it_is(name):
    first = denoise(STACKS[name][2])
    assert np.array_equal(denoise(STACKS[name][2], noise_from=first.report["noise_model"]).image, first.image)
    other = denoise(1.5 * STACKS[name][4], noise_from=first.report["noise_model"])
    assert other.report["noise_model"] == first.report["noise_model"]
    assert other.report["parameters"]["sigma"] == first.report["parameters"]["sigma"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_version_1_of_the_file_is_read_as_any_editor_saves_it(encoding, tmp_path):
    text = (ROOT / "tests/data/noise-1.json").read_text()
    (tmp_path / "noise.json").write_text(text, encoding, newline="\r\n")
    stack = np.array([STACKS[name][2] for name in STACKS])
    report = denoise(stack, channel_axis=0, noise_from=tmp_path / "noise.json").report
    added = {"spectrum_along_z": None, "texture": None, "strength": 1, "calibrated": None}
    assert report["noise_model"]["channels"] == [[model | added] for (model,) in json.loads(text)["channels"]]
    assert [plane["parameters"]["noise"] for plane in report["planes"]] == list(STACKS)


def changed(**values):
    def change(document):
        document["channels"][0][0].update(values)

    return change


@pytest.mark.parametrize(
    ("change", "options", "said"),
    [
        (lambda document: document.update(version=3), {}, "version 3, which needs a newer"),
        (lambda document: document.pop("format"), {}, "not written by `save_noise`"),
        (lambda document: document.update(channels=7), {}, "not laid out"),
        (lambda document: document["channels"].append(document["channels"][0]), {}, "for 2 separate channels, but"),
        (lambda document: document["channels"][0][0].pop("sigma"), {}, "'sigma' is missing"),
        (changed(sigma="0.1"), {}, "no number"),
        (changed(sigma=float("nan")), {}, "no number"),
        (changed(spectrum=[1, 2]), {}, "needs 64 numbers"),
        (changed(spectrum_along_z=[1, 2]), {}, "needs 512 numbers"),
        (changed(spectrum_along_z=[9] * 512), {}, "mean of 1"),
        (changed(texture=7), {}, "cannot be 7"),
        (changed(noise="white"), {}, "goes with measured noise"),
        (changed(curve={"brightness": [2, 1], "sigma": [1, 1], "even": 1}), {}, "must ascend"),
        (changed(), {"sigma": 3}, "sigma=3.0 contradicts"),
        (changed(), {"noise": "white"}, 'noise="white" contradicts'),
        (changed(), {"stack_noise": "separate"}, "one model for each channel"),
    ],
)
def test_an_unfit_model_is_refused_by_name(change, options, said, source, target, tmp_path):
    image = STACKS["measured"][2]
    document = denoise(image, tol=0.5).report["noise_model"]
    change(document)
    (tmp_path / "noise.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=said):
        denoise_file(save(source, image), target, noise_from=tmp_path / "noise.json", **options)
    assert not target.exists()


def test_other_files_are_refused_and_a_kept_model_is_not_replaced(source, target, tmp_path):
    save(source, STACKS["white"][0])
    notes = tmp_path / "notes.txt"
    notes.write_text("sigma: 3")
    for path, said in (source, "`save_noise`"), (tmp_path / "none", "No such file"), (notes, "not JSON"):
        with pytest.raises(InputError, match=said):
            denoise_file(source, target, noise_from=path)
    with pytest.raises(InputError, match=r"noise model .* exists"):
        denoise_file(source, target, save_noise=notes)
    assert notes.read_text() == "sigma: 3"


def test_a_file_says_which_planes_are_one_channel(tmp_path):
    stack = np.stack([STACKS["white"], 1.08 * STACKS["white"]], axis=1).astype("f4")
    tifffile.imwrite(tmp_path / "in.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    sigmas = [
        plane["parameters"]["sigma"] for plane in denoise_file(tmp_path / "in.tif", tmp_path / "out.tif")["planes"]
    ]
    assert sigmas == pytest.approx([sigmas[0], 1.08 * sigmas[0]] * 6, rel=1e-3)
