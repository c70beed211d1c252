"""Recognising and estimating noise models, and what denoising under them gives."""

import io

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage
from skimage import data, transform
from skimage.restoration import denoise_tv_chambolle

from support import blurred_noise, clean_image, counts, noisy_image, psnr
from tvstokes_mpi import InputError, denoise, denoise_file
from tvstokes_mpi.noise.photons import Photons

CAMERA = data.camera()[60:380, 100:420] / 255


def used(image, **options):
    return denoise(image, tol=0.5, **options).report["parameters"]


def best_tv(noisy, clean):
    weights = np.std(noisy - clean) * np.array([0.4, 0.6, 0.85, 1.2, 1.7])
    return max(psnr(denoise_tv_chambolle(noisy, weight, eps=0, max_num_iter=150), clean) for weight in weights)


def spots(shape, share, seed=0):
    """A few blurred points of light on black, with a peak of 1."""
    light = ndimage.gaussian_filter(1.0 * (np.random.default_rng(seed).random(shape) < share), 3)
    return light / light.max()


@pytest.mark.parametrize(
    ("gain", "dark", "read"), [(1, 0, 0), (4.5, 100, 0), (0.3, 0, 1.5), (2e-6, -1e-3, 0), (7, 1e9, 0)]
)
def test_photon_noise_is_recognised_and_its_detector_measured(gain, dark, read):
    frame = dark + gain * counts(60 * CAMERA) + np.random.default_rng(1).normal(0, read, CAMERA.shape)
    found = used(frame)
    assert found["noise"] == "poisson" and found["gain"] == pytest.approx(gain, rel=0.07)
    for photons in (5, 40):
        variance = found["gain"] * (dark + gain * photons - found["dark_level"]) + found["read_noise"] ** 2
        assert variance == pytest.approx(gain**2 * photons + read**2, rel=0.1)


def test_what_the_user_knows_of_the_detector_is_kept_and_the_rest_estimated():
    frame = 100 + 2 * counts(60 * CAMERA) + np.random.default_rng(1).normal(0, 3, CAMERA.shape)
    found = used(frame, gain=2, read_noise=3)
    assert (found["noise"], found["gain"], found["read_noise"]) == ("poisson", 2, 3)
    assert found["dark_level"] == pytest.approx(100, abs=1.5)
    assert used(frame, dark_level=100)["read_noise"] == pytest.approx(3, rel=0.2)
    assert used(frame, dark_level=100, read_noise=3)["gain"] == pytest.approx(2, rel=0.05)


def test_the_transform_evens_the_noise_and_its_inverses_are_exact_and_unbiased():
    photons, values = Photons(gain=3, dark_level=50, read_noise=0, sigma=9, darkest=50), np.linspace(-100, 900, 50)
    np.testing.assert_allclose(photons.restore(photons.stabilise(values)), values, atol=1e-9)
    for mean in (0.2, 1, 5, 100):
        stable = photons.stabilise(50 + 3.0 * counts(np.full(400_000, mean)))
        assert (photons.expectation(stable.mean(keepdims=True))[0] - 50) / 3 == pytest.approx(mean, rel=0.03)
        assert mean < 5 or stable.std() == pytest.approx(9, rel=0.02)


@pytest.mark.parametrize("options", [{}, {"refine": True}, {"strength": 3}])
@pytest.mark.parametrize("peak", [2, 10, 300])
@pytest.mark.parametrize("scene", [CAMERA, spots((300, 340), 3e-4)], ids=["camera", "spots"])
def test_photons_are_neither_lost_nor_moved_far_and_none_are_negative(scene, peak, options):
    frame = counts(peak * scene).astype("u2")
    result = denoise(frame, **options)
    assert result.report["parameters"]["noise"] == "poisson" and result.image.min() >= 0
    assert result.image.mean() == pytest.approx(frame.mean(), rel=1e-4)
    bright = ndimage.binary_dilation(scene > 0.6, iterations=20)
    assert result.image[bright].sum() == pytest.approx(frame[bright].sum(), rel=0.03)


@pytest.mark.parametrize(("shape", "share"), [((300, 340), 3e-4), ((1500, 1700), 3e-6)])
def test_a_frame_that_is_nearly_all_zeros_is_denoised(shape, share):
    clean = 8 * spots(shape, share)
    frame = counts(clean)
    assert np.mean(frame == 0) > 0.95 and psnr(denoise(frame).image, clean) > psnr(frame, clean) + 5


@pytest.mark.parametrize("blur", [(0.7, 0.7), (1.2, 1.2), (0, 1)])
def test_correlated_noise_is_recognised_and_measured_along_each_axis(blur):
    noise = blurred_noise(CAMERA.shape, 0.08, blur)
    report = denoise(CAMERA + noise, tol=0.5).report
    assert report["parameters"]["noise"] == "correlated"
    assert report["parameters"]["sigma"] == pytest.approx(0.08, rel=0.15)
    neighbours = [np.mean(noise * np.roll(noise, 1, axis)) / 0.08**2 for axis in (0, 1)]
    np.testing.assert_allclose(report["noise"]["correlation"], neighbours, atol=0.1)


def back_projection():
    angles = np.linspace(0, 180, 200, endpoint=False)
    scan = transform.radon(transform.resize(data.shepp_logan_phantom(), (200, 200)), angles)
    noisy = scan + np.random.default_rng(0).normal(0, 2, scan.shape)
    return [transform.iradon(each, angles, filter_name="hann") for each in (noisy, scan)]


def ramp_filtered():
    """Its noise is strongest at the middle frequencies, so the low and the high ones are alike."""
    angles = np.arange(0, 180, 0.4)
    scan = transform.radon(data.shepp_logan_phantom(), angles, circle=False)
    noisy = np.random.default_rng(0).normal(scan, 1.5)
    return [transform.iradon(each, angles, circle=False) for each in (noisy, scan)]


def jpeg():
    noisy = (CAMERA + blurred_noise(CAMERA.shape, 0.05, (0.5, 0.5))).clip(0, 1)
    Image.fromarray((255 * noisy).round().astype("u1")).save(file := io.BytesIO(), "jpeg", quality=80)
    return np.asarray(Image.open(file)) / 255, CAMERA


@pytest.mark.parametrize("make", [back_projection, ramp_filtered, jpeg, lambda: (counts(30 * CAMERA) / 30, CAMERA)])
def test_an_instruments_noise_is_removed_about_as_well_as_by_tuned_tv_and_better_when_refined(make):
    noisy, clean = make()
    plain, refined = (psnr(denoise(noisy, refine=refine).image, clean) - best_tv(noisy, clean) for refine in (0, 1))
    assert plain > -0.3 and refined > 0


@pytest.mark.parametrize("levels", [5, 25])
@pytest.mark.parametrize("scale", [1, 0.5])
@pytest.mark.parametrize("name", ["grass", "gravel", "brick", "text", "moon"])
def test_texture_under_white_noise_is_not_taken_for_another_model(name, scale, levels):
    clean = transform.rescale(getattr(data, name)() / 255, scale, anti_aliasing=scale < 1)
    assert used(clean + np.random.default_rng(2).normal(0, levels / 255, clean.shape))["noise"] == "white"


@pytest.mark.parametrize("given", [{"sigma": 3}, {"delta": 2}, {"alpha": 0.4}, {"epsilon": 9}])
def test_a_given_level_means_white_noise(given):
    frame = counts(30 * CAMERA) * 1.0
    assert used(frame, **given)["noise"] == "white" and used(frame, noise="poisson", **given)["noise"] == "poisson"


@pytest.mark.parametrize("noise", ["poisson", "correlated"])
def test_a_named_model_is_used_without_evidence_and_does_little_harm(noise):
    noisy = CAMERA + np.random.default_rng(0).normal(0, 0.1, CAMERA.shape)
    result = denoise(noisy, noise=noise)
    assert result.report["parameters"]["noise"] == noise
    assert psnr(result.image, CAMERA) > psnr(denoise(noisy).image, CAMERA) - 0.5


@pytest.mark.parametrize(
    "options", [{"noise": "poisson"}, {"noise": "correlated"}, {"refine": True}, {"hot_pixels": "remove"}]
)
def test_a_blank_image_stays_as_it_is(options):
    assert np.array_equal(denoise(np.full((40, 50), 7, "u1"), **options).image, np.full((40, 50), 7))


@pytest.mark.parametrize("noise", ["auto", "poisson"])
def test_rounding_errors_are_no_photon_noise(noise):
    stripes = np.repeat(np.random.default_rng(0).normal(size=(90, 1)), 80, axis=1)
    assert np.array_equal(denoise(stripes, noise=noise, precision="float64").image, stripes)


FRAMES = {
    "white": noisy_image((150, 170)),
    "poisson": counts(20 * clean_image((150, 170))) / 20,
    "correlated": clean_image((150, 170)) + blurred_noise((150, 170), 0.1, (0.8, 0.8)),
}


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("noise", FRAMES)
def test_more_strength_removes_more_and_the_reported_parameters_repeat_the_run(noise, refine):
    results = [denoise(FRAMES[noise], strength=strength, refine=refine) for strength in (0.3, 1, 2)]
    assert np.all(np.diff([np.std(result.image - FRAMES[noise]) for result in results]) > 0)
    parameters = results[2].report["parameters"]
    assert parameters["noise"] == noise
    np.testing.assert_allclose(denoise(FRAMES[noise], **parameters).image, results[2].image, atol=1e-5)


@pytest.mark.parametrize("noise", FRAMES)
def test_holes_stay_nan_and_disturb_little_under_every_model(noise):
    holes = np.hypot(*np.ogrid[-40:110, -60:110]) < 15
    filled = denoise(np.where(holes, np.nan, FRAMES[noise]), nan="fill", refine=True, hot_pixels="remove")
    assert filled.report["parameters"]["noise"] == noise and np.array_equal(np.isnan(filled.image), holes)
    clean, whole = clean_image(holes.shape)[~holes], denoise(FRAMES[noise], refine=True).image
    assert psnr(filled.image[~holes], clean) > psnr(whole[~holes], clean) - 0.5


def test_tuning_gains_under_photon_noise():
    clean = data.brick()[:256, :256] / 255
    noisy = counts(100 * clean) / 100
    assert psnr(denoise(noisy, tune=True).image, clean) > psnr(denoise(noisy).image, clean) + 0.2


def test_tuning_gains_under_correlated_noise():
    clean = data.coins()[:256, :256] / 255
    noisy = clean + blurred_noise(clean.shape, 0.06, (0.6, 0.6))
    assert psnr(denoise(noisy, tune=True).image, clean) > psnr(denoise(noisy).image, clean) + 0.1


@pytest.mark.parametrize("peak", [2, 20])
def test_tuning_does_no_harm_where_the_noise_dwarfs_the_error(peak):
    clean = data.retina()[500:724, 500:724, 0] / 255
    noisy = counts(peak * clean) / peak
    assert psnr(denoise(noisy, tune=True).image, clean) > psnr(denoise(noisy).image, clean) - 0.3


def test_refining_gives_texture_back():
    clean = data.brick()[:200, :300] / 255
    noisy = clean + np.random.default_rng(0).normal(0, 0.1, clean.shape)
    assert psnr(denoise(noisy, refine=True).image, clean) > psnr(denoise(noisy).image, clean) + 0.8


@pytest.mark.parametrize("shape", [(1, 9), (5, 3), (130, 515)])
@pytest.mark.parametrize("side", [8, 16])
def test_refining_with_next_to_no_noise_gives_the_image_back(monkeypatch, shape, side):
    image = np.random.default_rng(0).random(shape)
    np.testing.assert_allclose(
        refined_with(side, image, monkeypatch, sigma=1e-6, precision="float64"), image, atol=1e-4
    )


@pytest.mark.parametrize("noise", FRAMES)
def test_hot_and_dead_pixels_are_removed_alone_in_pairs_and_at_the_border(noise):
    frame, clean = FRAMES[noise] + 2, clean_image((150, 170)) + 2
    hot = [(0, 0), (20, 30), (20, 31), (60, 60), (61, 61), (149, 80), (148, 80), (90, 9), (90, 10), (91, 9), (91, 10)]
    spoilt = frame.copy()
    spoilt[*np.transpose(hot)], spoilt[[40, 41, 100], [90, 90, 169]] = 12, 0
    result = denoise(spoilt, hot_pixels="remove")
    assert len(hot) + 3 <= result.report["hot_pixels_removed"] <= len(hot) + 5
    assert psnr(result.image, clean) > psnr(denoise(frame).image, clean) - 0.3
    assert denoise(spoilt).image[20, 30] > 6


def test_removing_hot_pixels_spares_thin_lines_and_stars():
    clean = 0.1 + 30 * ndimage.gaussian_filter(np.pad([[1.0]], 50), 1)
    clean[20, :] = clean[:, 20] = 3
    result = denoise(clean + np.random.default_rng(0).normal(0, 0.05, clean.shape), hot_pixels="remove").image
    assert np.abs(result - clean).max() < 0.4


@pytest.mark.parametrize(("options", "dtype"), [({}, "f4"), ({"output_dtype": "uint16"}, "u2")])
@pytest.mark.parametrize("light", [2 * CAMERA**3, np.full((100, 120), 1.4)], ids=["picture", "even"])
def test_a_tiff_of_few_photons_keeps_its_mean(tmp_path, recwarn, options, dtype, light):
    frame = counts(light).astype("u2")
    tifffile.imwrite(tmp_path / "in.tif", frame)
    denoise_file(tmp_path / "in.tif", tmp_path / "out.tif", **options)
    result = tifffile.imread(tmp_path / "out.tif")
    assert result.dtype == dtype and result.mean() == pytest.approx(frame.mean(), rel=0.005)
    assert ["dithered" in str(warning.message) for warning in recwarn] == [True] * (dtype == "u2")


def test_a_tiff_of_many_photons_keeps_its_type_and_is_rounded(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", frame := counts(100 * CAMERA).astype("u2"))
    denoise_file(tmp_path / "in.tif", tmp_path / "out.tif")
    result = tifffile.imread(tmp_path / "out.tif")
    assert result.dtype == "u2" and np.abs(result - denoise(frame).image).max() < 0.501


@pytest.mark.parametrize(
    ("image", "options", "cause"),
    [
        (noisy_image(), {"noise": "pink"}, "one of auto, measured, white, poisson, correlated"),
        (noisy_image(), {"noise": "white", "gain": 2}, '`gain` is for noise="poisson"'),
        (noisy_image(), {"read_noise": -1}, "0 or more"),
        (noisy_image(), {"strength": 0}, "`strength` must be"),
        (noisy_image(), {"gain": 1e-300}, "out of all proportion"),
        (noisy_image(), {"gain": 1, "dark_level": 100}, "above the image's values"),
        (noisy_image(), {"colour": "joint"}, "three colour channels"),
        (np.ones((9, 9, 4)), {"colour": "joint", "channel_axis": 2}, "three colour channels"),
        (np.ones((3, 9, 9)), {"colour": "joint", "stack_axis": 0}, "`channel_axis`"),
        (noisy_image((5, 99)), {"noise": "poisson"}, "too small to estimate.*`gain`"),
    ],
)
def test_unfit_noise_options_are_refused(image, options, cause):
    with pytest.raises(InputError, match=cause):
        denoise(image, **options)


def refined_with(side, noisy, monkeypatch, **options):
    with monkeypatch.context() as patch:
        patch.setattr("tvstokes_mpi.noise.blocks.block_side", lambda structure: side)
        return denoise(noisy, refine=True, **options).image


@pytest.mark.parametrize(
    ("clean", "side"),
    [
        (transform.rescale(data.brick()[:100, :110] / 255, 3, order=3), 16),
        (transform.resize(data.shepp_logan_phantom(), (250, 270), order=0), 8),
    ],
    ids=["oversampled", "sharp"],
)
@pytest.mark.parametrize("photons", [False, True])
def test_the_refinement_takes_the_blocks_that_suit_the_picture(monkeypatch, clean, side, photons):
    noisy = counts(100 * clean) / 100 if photons else clean + np.random.default_rng(0).normal(0, 0.07, clean.shape)
    result, other = denoise(noisy, refine=True), refined_with(24 - side, noisy, monkeypatch)
    assert result.report["noise"]["block"] == side and psnr(result.image, clean) > psnr(other, clean) + 0.2
