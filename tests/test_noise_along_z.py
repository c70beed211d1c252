"""Noise that runs through the slices of a volume."""

import json

import numpy as np
import pytest
from scipy import ndimage

from support import ROOT, psnr
from toolkit import instruments
from tvstokes_mpi import denoise

SHAPE = (41, 67, 71)
CLEAN = ndimage.gaussian_filter(1.0 * (instruments.volume("nuclei", SHAPE, 1) > 0.1), 0.8)


def noise_of(blur, sigma=0.2, seed=0):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(SHAPE), blur, mode="wrap")
    return sigma * values / values.std()


@pytest.mark.parametrize("blur", [(0.55, 0.6, 0.6), (1.0, 0.7, 0.7), (0.8, 0, 0)])
def test_the_correlation_of_slices_is_measured_and_refining_then_gains(blur):
    noise = noise_of(blur)
    plain, best = (denoise(CLEAN + noise, volume=True, best=choice) for choice in (False, True))
    assert best.report["noise"]["correlation_z"] == pytest.approx(
        np.corrcoef(noise[1:].ravel(), noise[:-1].ravel())[0, 1], abs=0.06
    )
    assert psnr(best.image, CLEAN) > psnr(plain.image, CLEAN)

    (model,) = best.report["noise_model"]["channels"][0]
    model["spectrum_along_z"] = None
    as_independent = denoise(CLEAN + noise, volume=True, best=True, noise_from=best.report["noise_model"])
    assert psnr(best.image, CLEAN) > psnr(as_independent.image, CLEAN) + 0.3


@pytest.mark.parametrize("blur", [0, (0, 0.8, 0.8)])
@pytest.mark.parametrize("clean", [CLEAN, instruments.volume("foam", SHAPE, 1), CLEAN[20] + noise_of(0, 0.1, 5)[0]])
def test_a_picture_that_goes_on_through_the_slices_is_no_such_noise(clean, blur):
    assert denoise(clean + noise_of(blur, 0.1), volume=True, tol=0.5).report["noise"]["correlation_z"] is None


def test_version_2_of_the_noise_file_is_read_whole_and_serves_single_slices_too():
    path = ROOT / "tests/data/noise-2.json"
    noisy = CLEAN + noise_of((1.0, 0.7, 0.7))
    result = denoise(noisy, volume=True, best=True, noise_from=path)
    assert result.report["noise_model"] == json.loads(path.read_text())
    assert psnr(result.image, CLEAN) > psnr(noisy, CLEAN) + 4
    assert denoise(noisy[20], noise_from=path).report["noise"]["correlation_z"] is None
