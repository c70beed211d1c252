"""The noise from two exposures or a flat region. The truth comes from the simulation."""

import json

import h5py
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from support import blurred_noise, contents, counts, load, names, save, tvstokes
from tvstokes_mpi import InputError, calibrate, denoise


def blobs(shape, width, seed=0):
    return ndimage.gaussian_filter(1.0 * (blurred_noise(shape, 1, width, seed) > 0), 0.8)


PLANE, VOLUME, FOAM = blobs((251, 263), 5), blobs((32, 67, 75), 4), blobs((32, 67, 75), 1.5)


def twice(clean, sigma, blur=0):
    return [clean + blurred_noise(clean.shape, sigma, blur, seed) for seed in (1, 2)]


def gain(noisy, clean, **options):
    result = denoise(noisy, best=True, volume=noisy.ndim == 3, **options).image
    return 10 * np.log10(np.mean((noisy - clean) ** 2) / np.mean((result - clean) ** 2))


def model_of(calibration):
    return calibration.noise_model["channels"][0][0]


SCENES = {
    "white": (PLANE, twice(PLANE, 0.1)),
    "correlated": (PLANE, twice(PLANE, 0.1, 0.9)),
    "poisson": (1 + 20 * PLANE, [counts(1 + 20 * PLANE, seed) for seed in (1, 2)]),
    "measured": (PLANE, [PLANE + 0.05 * np.random.default_rng(n).standard_t(3, PLANE.shape) for n in (1, 2)]),
    "correlated foam": (FOAM, twice(FOAM, 0.1, 0.8)),
}


@pytest.mark.filterwarnings("ignore:.*check the result")
@pytest.mark.parametrize("name", SCENES)
def test_the_stated_gain_is_the_true_one_and_no_other_strength_is_better(name):
    clean, (first, second) = SCENES[name]
    found = calibrate(first, second, best=True, volume=clean.ndim == 3)
    (channel,) = found.channels
    true = gain(first, clean, noise_from=found.noise_model)
    blind = gain(first, clean)
    assert model_of(found)["noise"] == name.split()[0]
    assert channel.noise_before == pytest.approx(np.std(first - clean), rel=0.05)
    assert channel.gain == pytest.approx(true, abs=0.3) and channel.blind_gain == pytest.approx(blind, abs=0.3)
    assert 0 < channel.gain_uncertainty < 1 and true > max(blind - 0.2, 0)
    assert true > max(gain(first, clean, noise_from=found.noise_model, strength=k) for k in (0.8, 1.25)) - 0.2


def test_a_few_slices_calibrate_a_volume_with_its_correlation_along_z():
    first, second = twice(VOLUME, 0.25, 0.8)
    whole = calibrate(first, second, best=True, volume=True).noise_model
    few = calibrate(first[10:16], second[10:16], best=True, volume=True).noise_model
    assert gain(first, VOLUME, noise_from=few) > gain(first, VOLUME, noise_from=whole) - 0.3
    noise = first - VOLUME
    found = denoise(first, volume=True, best=True, noise_from=whole).report["noise"]["correlation_z"]
    assert found == pytest.approx(np.mean(noise[1:] * noise[:-1]) / noise.var(), abs=0.05)


@pytest.mark.parametrize("name", ["correlated", "poisson"])
def test_a_model_for_the_mean_suits_the_mean(name):
    clean, (first, second) = SCENES[name]
    mean = (first + second) / 2
    found = calibrate(first, second, best=True, for_mean=True)
    single = calibrate(first, second, best=True)
    assert model_of(found)["sigma"] == pytest.approx(model_of(single)["sigma"] / 2**0.5, rel=0.03)
    gains = [gain(mean, clean, noise_from=found.noise_model, strength=k) for k in (1, 0.8, 1.25)]
    assert gains[0] > max(gains) - 0.2


def test_a_longer_second_exposure_is_allowed_for():
    first = twice(PLANE, 0.1)[0]
    second = twice(PLANE, 0.04)[1]
    with pytest.warns(UserWarning, match="has 0.4.? times the noise"):
        found = calibrate(first, second, best=True)
    assert model_of(found)["sigma"] == pytest.approx(0.1, rel=0.03)
    assert found.channels[0].gain == pytest.approx(gain(first, PLANE, noise_from=found.noise_model), abs=0.5)


def test_spikes_gaps_and_padding_do_not_count_as_noise():
    pair = twice(PLANE, 0.1)
    for seed, each in enumerate(pair):
        each[np.random.default_rng(seed).random(each.shape) < 0.003] = 300
        each[:, :60] = 0
        each[100:104] = np.nan
    assert model_of(calibrate(*pair))["sigma"] == pytest.approx(0.1, rel=0.06)


def test_each_channel_gets_its_own_model_from_several_frames():
    clean = np.array([[PLANE[n : n + 64, :72]] * 2 for n in range(0, 150, 30)])
    first, second = clean + np.random.default_rng(0).normal(size=(2, *clean.shape)) * [[[0.05]], [[0.2]]]
    found = calibrate(first, second, stack_axis=0, channel_axis=1)
    assert [each.noise_before for each in found.channels] == pytest.approx([0.05, 0.2], rel=0.03)
    planes = denoise(first, stack_axis=0, channel_axis=1, noise_from=found.noise_model).report["planes"]
    assert [plane["parameters"]["sigma"] for plane in planes[:2]] == pytest.approx([0.05, 0.2], rel=0.03)


def test_joint_colours_get_three_components():
    clean = np.dstack([PLANE, 0.5 * PLANE, 1 - PLANE])[:128, :128]
    first, second = twice(clean, 0.1)
    options = {"channel_axis": -1, "colour": "joint", "best": True}
    found = calibrate(first, second, **options)
    error = np.std(denoise(first, noise_from=found.noise_model, **options).image - clean)
    assert found.channels[0].error_after == pytest.approx(error, rel=0.1)


FIRST, SECOND = twice(PLANE, 0.1)


def shifted(clean, by):
    return twice(ndimage.shift(clean, by, mode="mirror"), 0.1)[1]


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        (SECOND[:-1], "the shapes differ"),
        (FIRST.copy(), "the same image"),
        (shifted(PLANE, (0, 0.7)), "shifted .* 0.0 along y, 0.7 along x"),
        (shifted(PLANE, (-19, 4)), r"shifted .* -(18\.9|19\.0) along y, 4.0 along x"),
        (twice(blobs(PLANE.shape, 5, seed=7), 0.1)[1], "no picture in common"),
        (1.1 * SECOND, "another brightness.* 1.1 times the contrast"),
        (SECOND + 0.05, "another brightness"),
        (twice(PLANE, 0.5)[1], "name the noisier one first"),
        (None, "two exposures, or one image and"),
    ],
)
def test_exposures_that_do_not_belong_together_are_refused(second, cause):
    with pytest.raises(InputError, match=cause):
        calibrate(FIRST, second)


def test_a_shift_along_z_is_refused():
    with pytest.raises(InputError, match=r"about (0\.[89]|1\.0) along z"):
        calibrate(twice(VOLUME, 0.1)[0], shifted(VOLUME, (1, 0, 0)), volume=True)


def test_slight_changes_and_pictures_that_fix_no_shift_are_accepted():
    stripes = np.sin(np.add.outer(np.arange(200), np.arange(210)) / 2)
    for first, second in (FIRST, shifted(PLANE, (0.2, -0.1))), (FIRST, 1.02 * SECOND), twice(stripes, 0.1):
        assert model_of(calibrate(first, second))["sigma"] == pytest.approx(0.1, rel=0.05)


def with_air(clean):
    clean = clean.copy()
    clean[..., :48, :56] = 0.2
    return clean


@pytest.mark.parametrize(("clean", "blur"), [(PLANE, 0), (PLANE, 1), (FOAM, 0.8)])
def test_a_flat_region_gives_the_noise_and_no_gain(clean, blur):
    clean = with_air(clean) + np.linspace(0, 0.2, clean.shape[-1])
    noisy, _ = twice(clean, 0.1, blur)
    found = calibrate(noisy, flat=np.s_[:48, :56], volume=clean.ndim == 3)
    assert model_of(found)["sigma"] == pytest.approx(0.1, rel=0.1) and found.channels[0].gain is None
    assert (model_of(found)["spectrum"] is None) == (blur == 0)
    assert gain(noisy, clean, noise_from=found.noise_model) > 1.5


def test_a_flat_region_warns_of_noise_that_changes_with_brightness():
    noisy = counts(5 + 200 * (1 - with_air(PLANE)))
    with pytest.warns(UserWarning, match="change with brightness"):
        calibrate(noisy, flat="0:48,0:56")


LATTICE = 0.3 * np.outer(np.cos(1.5 * np.arange(251)), np.cos(1.5 * np.arange(263)))
SPOTS = ndimage.gaussian_filter(12.0 * (np.random.default_rng(0).random(PLANE.shape) < 0.002), 1)


@pytest.mark.parametrize(
    ("image", "region", "cause"),
    [
        (twice(with_air(PLANE), 0.1)[0], "0:20,0:20", "too small"),
        (twice(with_air(PLANE), 0.1)[0], "0:4,0:50", "too small"),
        (FIRST, "60:160,60:160", "not flat"),
        (twice(LATTICE, 0.05)[0], "0:128,0:128", "not flat"),
        (twice(SPOTS, 0.1)[0], "0:128,0:128", "not flat"),
        (with_air(FIRST), "0:48,0:56", "constant"),
        (FIRST, "0:48,0:999", "no part of an axis"),
    ],
)
def test_a_region_that_shows_no_pure_noise_is_refused(image, region, cause):
    with pytest.raises(InputError, match=cause):
        calibrate(image, flat=region)


def test_a_run_with_other_options_than_its_calibration_gets_a_warning():
    found = calibrate(FIRST, SECOND, best=True)
    with pytest.warns(UserWarning, match="calibrated with --best, unlike this run"):
        denoise(FIRST, noise_from=found.noise_model)


def test_only_a_bounded_sample_is_read():
    class Endless:
        shape, dtype, chunks = (200_000, 300_000), np.dtype("f4"), (128, 128)

        def __init__(self, seed):
            self.seed, self.read = seed, 0

        def __getitem__(self, index):
            rows, columns = (np.arange(*part.indices(size)) for part, size in zip(index, self.shape, strict=True))
            clean = PLANE[np.ix_(rows % 251, columns % 263)]
            self.read += clean.size
            return np.random.default_rng([self.seed, self.read]).normal(clean, 0.1).astype("f4")

    first, second = Endless(1), Endless(2)
    assert calibrate(first, second).channels[0].noise_before == pytest.approx(0.1, rel=0.02)
    assert first.read < 3e6


@pytest.mark.launch
def test_the_command_makes_a_file_that_denoise_applies_on_ranks(tmp_path):
    with h5py.File(tmp_path / "halves.h5", "w") as file:
        file["even"], file["odd"] = FIRST, SECOND
    words = "calibrate", "halves.h5", "halves.h5", "--dataset", "even", "--dataset-b", "odd", "--best"
    done = tvstokes(*words, "--save-noise", "noise.json", "--preview", "look.png", cwd=tmp_path, ranks=2)
    expected = calibrate(FIRST, SECOND, best=True)
    assert done.stdout.splitlines() == list(expected.lines()) and " dB" in done.stdout
    assert json.loads((tmp_path / "noise.json").read_text()) == expected.noise_model
    assert Image.open(tmp_path / "look.png").width > 1000
    words = "denoise", "halves.h5", "out.h5", "--dataset", "even", "--best", "--noise-from", "noise.json"
    assert "warning" not in tvstokes(*words, cwd=tmp_path, ranks=2).stderr
    in_memory = denoise(FIRST, best=True, noise_from=expected.noise_model).image
    np.testing.assert_allclose(load(tmp_path / "out.h5"), in_memory, atol=1e-4)


def test_the_command_replaces_nothing_unasked_and_never_an_input(tmp_path):
    first, second = save(tmp_path / "a.h5", FIRST), save(tmp_path / "b.h5", SECOND)
    (tmp_path / "noise.json").write_text("mine")
    before = contents(tmp_path)
    assert (
        "--overwrite" in tvstokes("calibrate", first, second, "--save-noise", tmp_path / "noise.json", status=2).stderr
    )
    assert (
        "is the input" in tvstokes("calibrate", first, second, "--save-noise", second, "--overwrite", status=2).stderr
    )
    assert contents(tmp_path) == before and len(names(tmp_path)) == 3
