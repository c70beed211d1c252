"""The Python functions, the noise estimate, tuning and missing pixels."""

import doctest
import sys

import numpy as np
import pytest
from scipy import ndimage
from skimage import data
from skimage.restoration import calibrate_denoiser

import tvstokes_mpi
from support import clean_image, execute, load, noisy_image, psnr
from tvstokes_mpi import InputError, api, denoise, denoise_file, denoise_tv_stokes
from tvstokes_mpi.estimate import settings
from tvstokes_mpi.run import whole

pytestmark = pytest.mark.quick


def add_noise(image, sigma):
    return image + np.random.default_rng(3).normal(0, sigma, image.shape)


def estimate(image):
    return denoise(image, tol=0.5).report["parameters"]["sigma"]


def test_importing_and_denoising_do_not_start_mpi(source, target):
    code = f"import sys, tvstokes_mpi as t; t.denoise_file('{source}', '{target}'); print('mpi4py.MPI' in sys.modules)"
    assert execute(sys.executable, "-c", code).stdout == "False\n"


def test_every_exported_name_exists_and_the_docstring_examples_run():
    assert all(getattr(tvstokes_mpi, name) for name in tvstokes_mpi.__all__)
    failed, attempted = doctest.testmod(api)
    assert attempted and not failed


def test_the_input_is_left_alone_and_nothing_is_printed(capfd):
    image = noisy_image().astype("f4")
    image.flags.writeable = False
    assert psnr(denoise(image[::-1]).image[::-1], clean_image()) > psnr(image, clean_image()) + 8
    assert capfd.readouterr() == ("", "")


def test_parameters_are_for_intensity_over_data_range_and_sigma_is_in_the_images_units():
    counts = (noisy_image() * 200).clip(0, 255).astype("u1")
    for options, as_floats in [({"delta": 0.1, "alpha": 9, "epsilon": 0.01},) * 2, ({"sigma": 25.5}, {"sigma": 0.1})]:
        expected, result = denoise(counts / 255, save="tau", **as_floats), denoise(counts, save="tau", **options)
        np.testing.assert_allclose(result.image, 255 * expected.image, atol=1e-3)
        np.testing.assert_allclose(result.tau, 255 * expected.tau, atol=1e-3)
        np.testing.assert_allclose(denoise(counts * 1.0, data_range=255, **options).image, result.image, atol=1e-3)


@pytest.mark.parametrize(
    ("image", "options", "cause"),
    [
        ([[1, 2], [3]], {}, "not a rectangular array"),
        (np.ones((0, 4)), {}, "at least 2 pixels"),
        (noisy_image(), {"checkpoint": "a.h5"}, "for denoise_file only"),
        (noisy_image(), {"tune": "no"}, "True or False"),
        (noisy_image(), {"relaxation": 0.5}, 'for method="schwarz" only'),
        (np.where(np.tri(53, 67), 3e38, noisy_image()), {"sigma": 0.1}, "out of all proportion"),
        (np.ma.masked_greater(noisy_image(), 0.9), {}, "NaN"),
    ],
)
def test_bad_arguments_are_refused(image, options, cause):
    with pytest.raises(InputError, match=cause):
        denoise(image, **options)


def test_an_output_that_appears_during_the_run_is_not_replaced_and_the_result_is_kept(source, target, monkeypatch):
    load_block = whole.load_block
    monkeypatch.setattr(whole, "load_block", lambda *a: target.write_text("theirs") and load_block(*a))
    with pytest.raises(InputError, match="the result is in") as caught:
        denoise_file(source, target)
    assert target.read_text() == "theirs" and load(str(caught.value).split()[-1]).shape == (53, 67)


@pytest.mark.parametrize("sigma", [0.02, 0.05, 0.1, 0.3])
@pytest.mark.parametrize("name", ["camera", "brick", "text", "coins"])
def test_the_noise_estimate_is_not_fooled_by_texture(name, sigma):
    assert estimate(add_noise(getattr(data, name)() / 255, sigma)) == pytest.approx(sigma, rel=0.08)


def test_the_noise_estimate_is_not_fooled_by_blank_borders_or_saturation():
    camera = data.camera() / 255
    assert estimate(np.pad(add_noise(camera, 0.05), 403, constant_values=0.5)) == pytest.approx(0.05, rel=0.08)
    assert estimate(np.clip(add_noise(1.6 * camera - 0.2, 0.05), 0, 1)) == pytest.approx(0.05, rel=0.12)


def test_shot_noise_is_estimated_at_a_typical_brightness_not_the_darkest():
    photons = data.camera() * 0.4
    assert estimate(np.random.default_rng(0).poisson(photons)) == pytest.approx(np.median(photons) ** 0.5, rel=0.15)


@pytest.mark.parametrize("image", [data.shepp_logan_phantom(), np.add.outer(np.arange(40), np.arange(50)) / 7.0])
def test_an_image_without_noise_is_left_unchanged(image):
    result = denoise(image, precision="float64")
    assert np.array_equal(result.image, image) and result.report["parameters"]["sigma"] == 0


def test_tuning_gains_on_texture_and_its_choice_can_be_reused():
    clean = data.gravel()[:200, :200] / 255
    noisy = add_noise(clean, 0.05)
    tuned = denoise(noisy, tune=True)
    assert psnr(tuned.image, clean) > psnr(denoise(noisy).image, clean) + 0.1
    choice = {name: tuned.report["parameters"][name] for name in ("variant", "delta", "alpha", "epsilon")}
    assert np.array_equal(denoise(noisy, **choice).image, tuned.image)


def test_tuning_keeps_what_is_given_and_works_on_a_bounded_sample(monkeypatch):
    sizes, tuned_for = [], settings.tuned_for
    monkeypatch.setattr(settings, "tuned_for", lambda steps, *a: sizes.append(steps.image.size) or tuned_for(steps, *a))
    used = denoise(noisy_image((1100, 1300)), tune=True, variant="irv2", delta=0.13).report["parameters"]
    assert (used["variant"], used["delta"]) == ("irv2", 0.13) and sizes[0] <= 512**2


def test_holes_stay_nan_and_leave_no_ring():
    clean, noisy = clean_image((200, 240)), noisy_image((200, 240))
    y, x = np.mgrid[:200, :240]
    holes = (np.hypot(y % 50 - 25, x % 60 - 30) < 3 + x // 60 * 5) | (x == 100)
    filled, whole = denoise(np.where(holes, np.nan, noisy), nan="fill").image, denoise(noisy).image
    assert np.array_equal(np.isnan(filled), holes)
    distance = ndimage.distance_transform_edt(~holes)
    rim, far = (distance > 0) & (distance <= 2), distance > 8
    assert abs(np.mean((filled - clean)[rim])) < 0.003
    assert np.std((filled - clean)[rim]) < 1.3 * np.std((whole - clean)[rim])
    assert np.abs(filled - whole)[far].mean() < 1e-3


@pytest.mark.parametrize(
    ("dtype", "scale", "result"),
    [("u1", 255, "f8"), ("i2", 32767, "f8"), ("f2", 1, "f4"), ("f4", 1, "f4"), ("f8", 1, "f8")],
)
def test_denoise_tv_stokes_scales_and_types_as_scikit_image_does(dtype, scale, result):
    image = (np.dstack([noisy_image(seed=n) for n in range(3)]).clip(0, 1) * scale).astype(dtype)
    denoised = denoise_tv_stokes(image, sigma=0.1, channel_axis=-1)
    assert denoised.dtype == result
    np.testing.assert_allclose(denoised[..., 1], denoise(image[..., 1] / scale, sigma=0.1).image, atol=1e-4)


def test_denoise_tv_stokes_works_inside_calibrate_denoiser():
    noisy = noisy_image((80, 90))
    best, (tried, losses) = calibrate_denoiser(
        noisy, denoise_tv_stokes, {"sigma": [0.005, 0.1, 0.6]}, extra_output=True
    )
    assert tried[np.argmin(losses)] == {"sigma": 0.1}
    assert psnr(best(noisy), clean_image((80, 90))) > 28
