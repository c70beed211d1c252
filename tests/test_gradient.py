"""The variant `gradient`: the model's minimiser with an honest certificate, and as good a picture as the default's."""

import itertools

import numpy as np
import pytest
from skimage import data, util

from support import clean_image, counts, noisy_image, psnr
from test_volumes import GIVEN, by_conic_solver
from tvstokes_mpi import InputError, denoise

OPTIONS = GIVEN | {"volume": False, "variant": "gradient"}


@pytest.mark.filterwarnings("ignore::tvstokes_mpi.ConvergenceWarning")
@pytest.mark.parametrize("shape", [(13, 19), (3, 167)])
def test_both_steps_agree_with_a_conic_solver_and_the_gap_is_never_too_small(shape):
    d0 = noisy_image(shape)
    first, second, image = by_conic_solver(d0[None], (1, 1, 1))
    result = denoise(d0, precision="float64", tol=1e-11, max_iter=100_000, **OPTIONS)
    assert [step["energy"] for step in result.report["steps"].values()] == pytest.approx([first, second], rel=1e-5)
    np.testing.assert_allclose(result.image, image[0], atol=1e-4)
    for cap, precision in itertools.product((1, 3, 8, 21, 60, 400), ("float32", "float64")):
        step = denoise(d0, precision=precision, tol=0, max_iter=cap, **OPTIONS).report["steps"]["tangent"]
        assert -1e-6 < (step["energy"] - first) / step["energy"] <= step["gap"]


@pytest.mark.parametrize("shape", [(1, 41), (2, 2), (171, 183)])
def test_turning_the_image_turns_the_result(shape):
    d0 = noisy_image(shape)
    np.testing.assert_allclose(denoise(d0.T, **OPTIONS).image, denoise(d0, **OPTIONS).image.T, atol=2e-5)


def test_it_is_as_good_as_the_default():
    losses = []
    for name, sigma in itertools.product(("camera", "coins", "text"), (0.04, 0.1)):
        clean = util.img_as_float(getattr(data, name)())
        noisy = np.random.default_rng(0).normal(clean, sigma)
        losses.append(psnr(denoise(noisy).image, clean) - psnr(denoise(noisy, variant="gradient").image, clean))
    assert np.mean(losses) < 0.1


def test_it_takes_photons_tuning_and_a_high_contrast():
    clean = 20 * clean_image((150, 170))
    default, tuned = (denoise(counts(clean), **options) for options in ({}, {"variant": "gradient", "tune": True}))
    assert (
        tuned.report["parameters"]["variant"] == "gradient"
        and psnr(tuned.image, clean) > psnr(default.image, clean) - 0.3
    )
    sharp = denoise(noisy_image((171, 183), 1e-4) * 6e4, variant="gradient")
    assert sharp.report["steps"]["tangent"]["iterations"] < 200


@pytest.mark.parametrize("options", [{"save": "tau"}, {"method": "schwarz"}])
def test_what_needs_a_tangent_field_is_refused(options):
    with pytest.raises(InputError, match='not variant="gradient"'):
        denoise(noisy_image(), variant="gradient", **options)
