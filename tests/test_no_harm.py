"""Pictures that are easily damaged: periodic and porous ones, those with spikes, and those with a blank border."""

import warnings

import numpy as np
import pytest
from scipy import ndimage

from support import clean_image, counts
from toolkit import hard_scenes
from tvstokes_mpi import denoise

SHAPE = (211, 233)
Y, X = np.indices(SHAPE)
CLEAN = clean_image(SHAPE)
NOISY = (CLEAN + np.random.default_rng(0).normal(0, 0.04, SHAPE)).astype("f4")
BOTH = pytest.mark.parametrize("best", [False, True])

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def rms(values):
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def with_warnings(image, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = denoise(image, **options)
    return result, [str(each.message) for each in caught]


@pytest.mark.parametrize("first", range(0, 160, 40))
def test_no_result_is_a_decibel_worse_than_its_input_without_a_warning(first):
    for seed in range(first, first + 40):
        case = hard_scenes.case(seed)
        for best in (False, True):
            result, said = with_warnings(case.noisy, best=best, volume=case.noisy.ndim == 3)
            is_warned = any(map(hard_scenes.is_doubt, said))
            assert is_warned or hard_scenes.gain(case, result.image) > -1, (seed, case.title, best)


def test_a_volume_whose_noise_level_is_utterly_unsure_is_still_solved():
    case = hard_scenes.case(10104)
    result = denoise(case.noisy, volume=True)
    assert result.report["noise"]["error"] > 10
    assert hard_scenes.gain(case, result.image) > -1


def test_light_noise_in_a_fine_foam_is_found_in_its_flat_parts():
    random = np.random.default_rng(0)
    clean = ndimage.gaussian_filter(1.0 * (hard_scenes.field(random, (24, 96, 96), 1.8) > 0), 0.8)
    noisy = random.normal(clean, 0.02)
    assert rms(denoise(noisy, volume=True, best=True).image - clean) < 0.8 * 0.02


def test_a_faint_picture_under_blurred_noise_is_denoised():
    clean = 0.5 * (CLEAN - CLEAN.mean()) / CLEAN.std()
    noisy = clean + hard_scenes.field(np.random.default_rng(0), SHAPE, 0.7)
    assert rms(denoise(noisy).image - clean) < 0.4


def test_the_warning_says_how_to_denoise_a_frame_that_is_nearly_all_blurred_noise():
    clean = 0.1 * (CLEAN - CLEAN.mean()) / CLEAN.std()
    noisy = clean + hard_scenes.field(np.random.default_rng(0), SHAPE, 0.7)
    with pytest.warns(UserWarning, match="If it is all noise, pass --noise correlated"):
        denoise(noisy)
    assert rms(denoise(noisy, noise="correlated").image - clean) < 0.25


def test_a_fine_foam_with_few_pores_and_cupping_keeps_them():
    random = np.random.default_rng(0)
    foam = ndimage.gaussian_filter(1.0 * (hard_scenes.field(random, SHAPE, 1) > 0.7), 1)
    clean = foam + 0.3 * ((Y / 105 - 1) ** 2 + (X / 116 - 1) ** 2)
    assert rms(denoise(random.normal(clean, 0.01), best=True).image - clean) < 0.011


@pytest.mark.parametrize("period", [3, 4, 5.5, 8])
@pytest.mark.parametrize("shape", [SHAPE, (20, 70, 66)])
def test_fringes_and_lattices_keep_their_contrast_and_lose_noise(period, shape):
    clean = 2000 * hard_scenes.periodic(np.random.default_rng(round(10 * period)), shape, period)
    noisy = counts(clean)
    result = denoise(noisy, best=True, volume=len(shape) == 3).image
    assert result.std() > 0.9 * clean.std()
    assert rms(result - clean) < 0.95 * rms(noisy - clean)


@BOTH
@pytest.mark.parametrize("radius", [0.9, 2], ids=["in air", "filling the frame"])
@pytest.mark.parametrize("shape", [SHAPE, (32, 72, 70)])
def test_the_pores_of_a_foam_are_no_noise(shape, radius, best):
    random = np.random.default_rng(3)
    y, x = np.ogrid[-1 : 1 : shape[-2] * 1j, -1 : 1 : shape[-1] * 1j]
    foam = (0.4 + (hard_scenes.field(random, shape, 1) > 0)) * (np.hypot(y, x) < radius)
    clean = ndimage.gaussian_filter(foam, 0.7)
    noisy = clean + 0.03 * hard_scenes.field(random, shape, 0.5)
    assert rms(denoise(noisy, best=best, volume=len(shape) == 3).image - clean) < rms(noisy - clean)


@BOTH
@pytest.mark.parametrize("height", [0.6, -40, 1e5, -1e25])
@pytest.mark.parametrize("share", [1e-4, 0.01, 0.1])
def test_spikes_neither_mislead_the_estimate_nor_spoil_the_other_pixels(share, height, best):
    is_spike = np.random.default_rng(1).random(SHAPE) < share
    result, said = with_warnings(NOISY + np.float32(height) * is_spike, best=best)
    assert result.report["parameters"]["sigma"] == pytest.approx(0.04, rel=0.25)
    assert rms((result.image - CLEAN)[~is_spike]) < 1.2 * rms(denoise(NOISY, best=best).image - CLEAN)
    assert any("--hot-pixels remove" in text for text in said) == (share > 0.001)


@pytest.mark.parametrize("options", [{}, {"sigma": 0.04}, {"tile": 100, "best": True}, {"volume": True, "tile": 100}])
def test_a_towering_pixel_or_line_comes_back_as_it_was(options):
    noisy = NOISY.copy()
    if options.get("volume"):
        noisy = (CLEAN + np.random.default_rng(0).normal(0, 0.04, (3, *SHAPE))).astype("f4")
    noisy[..., 5, 7] = 1e12
    noisy[..., 100, 90:110] = -3e30
    is_spike = np.abs(noisy) > 10
    result = denoise(noisy, **options).image
    assert np.array_equal(result[is_spike], noisy[is_spike])
    assert rms((result - CLEAN)[~is_spike]) < 0.02


def test_given_parameters_still_give_the_minimiser_among_spikes():
    noisy = NOISY + 2.0 * (np.random.default_rng(1).random(SHAPE) < 0.02)
    result = denoise(noisy, alpha=20, delta=0.05, epsilon=1e-3)
    assert result.report["noise"]["spikes"] is None
    assert result.image.mean() == pytest.approx(noisy.mean(), rel=1e-5)  # which the model keeps


@pytest.mark.parametrize("read", [0.05, 0.2])
def test_single_photons_over_read_noise_are_no_spikes(read):
    light = 0.25 * CLEAN**2
    noisy = counts(light) + np.random.default_rng(1).normal(0, read, SHAPE)
    result = denoise(noisy)
    assert result.image.mean() == pytest.approx(noisy.mean(), rel=0.01)
    assert rms(result.image - light) < 0.2 * rms(noisy - light)


def test_gamma_spots_go_about_as_well_as_by_a_median_and_blurred_spots_stay():
    random = np.random.default_rng(2)
    hits = (random.random(SHAPE) < 0.004) * random.lognormal(0.5, 0.8, SHAPE)
    spots = hits + sum(np.roll(hits, step, (0, 1)) * random.random(SHAPE) ** 2 for step in ((0, 1), (1, 0), (1, 1)))
    spots += 0.2 * ndimage.uniform_filter(spots, 3)
    noisy = NOISY + spots
    result = denoise(noisy, hot_pixels="remove", best=True).image
    assert rms(result - CLEAN) < rms(ndimage.median_filter(noisy, 5) - CLEAN)

    star = np.exp(-((Y - 60.3) ** 2 + (X - 70.4) ** 2) / (2 * 1.2**2))
    noisy = NOISY + star + spots * (star < 1e-6)
    assert (denoise(noisy, hot_pixels="remove", best=True).image - CLEAN)[60, 70] > 0.85 * star[60, 70]


def test_scattered_missing_pixels_leave_the_estimate_as_it_is():
    noisy = CLEAN + 0.04 * hard_scenes.field(np.random.default_rng(1), SHAPE, 0.8)
    holed = np.where(np.random.default_rng(2).random(SHAPE) < 0.08, np.nan, noisy)
    whole, found = denoise(noisy).report["parameters"], denoise(holed, nan="fill").report["parameters"]
    assert found["noise"] == "correlated"
    assert found["sigma"] == pytest.approx(whole["sigma"], rel=0.1)


@pytest.mark.parametrize("shape", [SHAPE, (12, *SHAPE)])
def test_a_refined_result_stays_within_the_range_of_its_input(shape):
    clean = np.where(np.median(CLEAN) < CLEAN, 0.004, 1.0)
    noisy = np.clip(clean + np.random.default_rng(1).normal(0, 0.01, shape), 1e-4, 1.005).astype("f4")
    result = denoise(noisy, refine=True, volume=len(shape) == 3).image
    assert noisy.min() <= result.min() and result.max() <= noisy.max()


RADIUS = np.hypot(Y - 105, X - 116)


@pytest.mark.parametrize("outside", [0, -1000.3])
@pytest.mark.parametrize("options", [{}, {"tile": 90}, {"volume": True, "tile": (4, 120, 90)}])
def test_under_best_the_outside_of_a_circle_stays_and_does_not_darken_its_rim(options, outside):
    shape = (9, *SHAPE) if options.get("volume") else SHAPE
    noisy = np.where(RADIUS < 100, 1 + np.random.default_rng(1).normal(0, 0.15, shape), outside).astype("f4")
    result, said = with_warnings(noisy, best=True, **options)
    assert not any("border" in text for text in said)
    assert np.array_equal(result.image[..., RADIUS >= 100], noisy[..., RADIUS >= 100])
    assert result.image[..., (RADIUS > 98) & (RADIUS < 100)].mean() == pytest.approx(1, abs=0.012)


def test_other_runs_suggest_a_marker_for_it():
    noisy = np.where(RADIUS < 100, NOISY, np.float32(-0.7))
    _, (said,) = with_warnings(noisy)
    assert "--missing -0.7," in said
    result, said = with_warnings(noisy, missing=-0.7)
    assert not said and np.array_equal(result.image[RADIUS >= 100], noisy[RADIUS >= 100])


@pytest.mark.parametrize("peak", [0.05, 0.5, 30])
def test_the_dark_ground_of_a_photon_image_is_no_border(peak):
    noisy = counts(peak * np.exp(-((RADIUS / 40) ** 2)))
    result = denoise(noisy, best=True)
    assert result.report["noise"]["border"] is None
    assert result.image.sum() == pytest.approx(noisy.sum(), rel=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_slices_with_like_noise_are_smoothed_alike_whatever_they_show(seed):
    random = np.random.default_rng(seed)
    slices = []
    for size in (70, 80, 90, 95, 15, 50):
        texture, grain = (hard_scenes.field(random, SHAPE, blur) for blur in (2, 0.4))
        rings = np.interp(RADIUS, np.arange(200), random.normal(size=200)) * 1.5 / np.sqrt(1 + RADIUS / 30)
        slices.append(ndimage.gaussian_filter((size > RADIUS) * (25 + texture), 1) + 0.8 * grain + rings)
    used = [plane["parameters"] for plane in denoise(np.array(slices), stack_axis=0).report["planes"]]
    assert len({each["sigma"] for each in used}) == 1
    assert max(each["alpha"] for each in used) < 1.35 * min(each["alpha"] for each in used)
