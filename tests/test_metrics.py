import json

import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from support import clean_image, messages, noisy_image, save, tvstokes
from tvstokes_mpi.model.metrics import Comparison, tangent_score


def one_window(a, b, data_range):
    c1, c2, covariance = (0.01 * data_range) ** 2, (0.03 * data_range) ** 2, np.cov(a.ravel(), b.ravel(), bias=True)
    means = (2 * a.mean() * b.mean() + c1) / (a.mean() ** 2 + b.mean() ** 2 + c1)
    return means * (2 * covariance[0, 1] + c2) / (np.trace(covariance) + c2)


@pytest.mark.launch
@pytest.mark.parametrize("ranks", [1, 3])
def test_compare_agrees_with_scikit_image_and_the_papers_formula(tmp_path, ranks):
    a, b = (clean_image((517, 4103)) * 255).astype("u1"), noisy_image((517, 4103)) * 255
    np.save(tmp_path / "a.npy", a)
    found = json.loads(
        tvstokes("compare", tmp_path / "a.npy", save(tmp_path / "b.h5", b), "--json", ranks=ranks).stdout
    )
    assert found["psnr"] == pytest.approx(peak_signal_noise_ratio(a * 1.0, b, data_range=255), abs=1e-9)
    assert found["ssim"] == pytest.approx(structural_similarity(a * 1.0, b, data_range=255), abs=1e-9)
    assert found["mssim"] == pytest.approx(one_window(a, b, 255), abs=1e-9)


def test_compare_prints_a_table_and_refuses_different_shapes(source, tmp_path):
    assert tvstokes("compare", source, source).stdout.split()[:5] == ["PSNR", "inf", "dB", "MSSIM", "1.000000"]
    (message,) = messages(tvstokes("compare", source, save(tmp_path / "b.h5", np.ones((3, 4))), status=2))
    assert "shapes differ" in message


def test_the_tangent_score_is_the_papers():
    a, b = np.random.default_rng(0).normal(size=(2, 2, 9, 11))
    expected = sum(
        peak_signal_noise_ratio(x, y, data_range=1) / 2 + 10 * one_window(x, y, 1) for x, y in zip(a, b, strict=True)
    )
    assert tangent_score([Comparison(1.0).add_pixels(x, y) for x, y in zip(a, b, strict=True)]) == pytest.approx(
        expected
    )
