"""Noise that is none of the three restricted forms: any curve over brightness, and heavy tails."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from support import blurred_noise, noisy_image, psnr
from tvstokes_mpi import denoise
from tvstokes_mpi.noise.curve import Curve

CAMERA = ndimage.gaussian_filter(data.camera()[40:424, 60:444] / 255, 1)
CURVES = {
    "speckle": lambda x: 0.02 + 0.2 * x,
    "falling": lambda x: 0.12 - 0.1 * x,
    "rising and falling": lambda x: 0.02 + 0.35 * x * (1 - x),
    "air and tissue": lambda x: np.where(x > 0.3, 0.09, 0.03),
}


def specks(shape, seed=0):
    """With a variance of 1, a third of it in one pixel of 50."""
    random = np.random.default_rng(seed)
    return random.normal(0, np.sqrt(2 / 3), shape) + (random.random(shape) < 0.02) * random.normal(0, 4.1, shape)


def count_specks(result):
    """On a ground of 0.5, with a sigma of 0.05. Two side by side can pass for a star, so a few always stay."""
    return np.count_nonzero(np.abs(result.image - 0.5) > 0.075)


def test_a_curve_makes_its_noise_even_and_is_undone_exactly():
    curve = Curve([0.0, 4.0, 10.0], [0.02, 0.1, 0.05], 0.06)
    values = np.linspace(-20, 30, 1001)
    np.testing.assert_allclose(curve.restore(curve.stabilise(values)), values, atol=1e-4)
    for brightness, sigma in (-3, 0.02), (4, 0.1), (15, 0.05):
        noisy = np.random.default_rng(0).normal(brightness, sigma, 50_000)
        assert curve.stabilise(noisy).std() == pytest.approx(0.06, rel=0.03)


@pytest.mark.parametrize("blur", [0, 0.7])
@pytest.mark.parametrize("name", CURVES)
def test_any_curve_is_measured_and_does_no_worse_than_one_level(name, blur):
    noisy = CAMERA + CURVES[name](CAMERA) * blurred_noise(CAMERA.shape, 1, (blur, blur))
    result = denoise(noisy, noise="measured")
    curve = result.report["noise"]["curve"]
    places = np.array([0.12, 0.6, 0.8])
    np.testing.assert_allclose(np.interp(places, curve["brightness"], curve["sigma"]), CURVES[name](places), rtol=0.3)
    gain = psnr(denoise(noisy).image, CAMERA) - psnr(denoise(noisy, noise="white").image, CAMERA)
    assert gain > (5 if blur else -0.05)
    assert result.image.mean() == pytest.approx(noisy.mean(), rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"tile": 150}, {"refine": True}])
def test_heavy_tails_leave_no_specks(options):
    noisy = 0.5 + 0.05 * specks((300, 300))
    assert count_specks(denoise(noisy, **options)) < count_specks(denoise(noisy, noise="white", **options)) / 50


def test_tiles_and_volumes_clip_as_the_whole_plane_does():
    noisy = CAMERA + 0.05 * specks(CAMERA.shape)
    whole = denoise(noisy, tol=1e-4)
    assert whole.report["noise"]["tails"]
    assert np.abs(denoise(noisy, tile=100, tol=1e-4).image - whole.image).max() < 0.005
    volume = 0.5 + 0.05 * specks((12, 80, 90))
    assert count_specks(denoise(volume, volume=True)) < count_specks(denoise(volume, volume=True, noise="white")) / 50


@pytest.mark.parametrize(("height", "kept"), [(30, 0.92), (300, 0.98)])
@pytest.mark.parametrize("width", [0.6, 1.0])
def test_bright_sharp_stars_keep_their_light_among_specks(width, height, kept):
    y, x = np.mgrid[:320, :320]
    places = np.mgrid[20:320:40, 20:320:40].reshape(2, -1).T + np.random.default_rng(1).uniform(-0.5, 0.5, (64, 2))
    stars = sum(height * np.exp(-((y - row) ** 2 + (x - column) ** 2) / (2 * width**2)) for row, column in places)
    noisy = 100 + stars + specks(stars.shape)
    result = denoise(noisy)
    assert result.report["noise"]["tails"]
    aperture = ndimage.binary_dilation(stars > 0.2 * height)
    assert (result.image[aperture] - 100).sum() > kept * stars[aperture].sum()


@pytest.mark.parametrize("name", ["grass", "gravel", "brick", "coins", "text"])
@pytest.mark.parametrize("sigma", [5, 12, 25])
def test_texture_is_taken_neither_for_tails_nor_for_a_curve(name, sigma):
    clean = getattr(data, name)()[:300, :300] / 255
    noisy = clean + np.random.default_rng(2).normal(0, sigma / 255, clean.shape)
    result = denoise(noisy)
    assert result.report["noise"]["tails"] is None
    assert psnr(result.image, clean) > psnr(denoise(noisy, noise="white").image, clean) - 0.15


@pytest.mark.parametrize("blur", [1, 1.5])
def test_a_smooth_map_without_noise_keeps_its_contrast_unless_it_is_called_noise(blur):
    density = ndimage.gaussian_filter(1.0 * (np.random.default_rng(0).random((256, 256)) < 0.1), blur)
    with pytest.warns(UserWarning, match="smoothed with caution"):
        assert denoise(density).image.std() > 0.98 * density.std()
    with pytest.warns(UserWarning, match="which is then lost"):
        assert denoise(density, noise="correlated").image.std() < 0.7 * density.std()


def test_whole_numbers_that_stay_as_they_were_get_a_warning():
    image = np.rint(100 + 2 * noisy_image()).astype("u1")
    with pytest.warns(UserWarning, match="next to nothing was removed"):
        denoise(image, output_dtype="uint8", noise="white", sigma=0.2)


@pytest.mark.filterwarnings("error")
def test_smooth_noise_on_a_picture_gets_no_warning():
    denoise(CAMERA + blurred_noise(CAMERA.shape, 0.05, (1.2, 1.2)))


@pytest.mark.parametrize("noise", ["measured", "correlated"])
def test_a_named_form_is_measured_in_the_smallest_image_that_is_allowed(noise):
    assert denoise(blurred_noise((24, 24), 0.1, (1, 1)), noise=noise).report["parameters"]["noise"] == noise


@pytest.mark.parametrize("sigma", [0, 3])
def test_the_ends_and_corners_of_fine_strokes_are_no_specks(sigma):
    page = data.page().astype(float)
    result = denoise(page + sigma * specks(page.shape)).image
    assert np.count_nonzero(np.abs(result - page) > 30) < 20
