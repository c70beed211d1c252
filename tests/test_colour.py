"""Solving colours jointly."""

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage import data

from support import counts, load, noisy_image, psnr
from tvstokes_mpi import denoise, denoise_file

CAT = data.chelsea()[40:240, 100:340] / 255
NOISY = CAT + np.random.default_rng(0).normal(0, 0.1, CAT.shape)
BYTES = (255 * NOISY.clip(0, 1)).round().astype("u1")


def joint(image, **options):
    return denoise(image, channel_axis=-1, colour="joint", **options)


def hdf5(**attributes):
    def write(path):
        with h5py.File(path, "w") as file:
            file.create_dataset("image", data=BYTES).attrs.update(attributes)

    return write


def hyperstack(path):
    tifffile.imwrite(path, np.moveaxis(BYTES, 2, 0), imagej=True, metadata={"axes": "CYX"})


@pytest.mark.parametrize("noisy", [NOISY, NOISY.clip(0, 1), counts(30 * CAT) / 30], ids=["white", "clipped", "photons"])
def test_joint_beats_separate_on_a_photograph(noisy):
    assert psnr(joint(noisy).image, CAT) > psnr(denoise(noisy, channel_axis=-1).image, CAT) + 1


@pytest.mark.parametrize(
    ("name", "write", "options", "colour"),
    [
        ("a.png", Image.fromarray(BYTES).save, {}, "joint"),
        ("a.jpg", Image.fromarray(BYTES).save, {}, "joint"),
        ("a.tif", Image.fromarray(BYTES).save, {"noise": "white"}, "joint"),
        ("a.h5", hdf5(interpretation="rgb-image"), {}, "joint"),
        ("a.png", Image.fromarray(BYTES).save, {"sigma": 25}, "separate"),
        ("a.png", Image.fromarray(BYTES).save, {"stack_axis": 2}, "separate"),
        ("a.tif", Image.fromarray(BYTES).convert("CMYK").save, {}, "separate"),
        ("a.tif", hyperstack, {}, "separate"),
        ("a.h5", hdf5(axes="y:x:c"), {}, "separate"),
        ("a.h5", hdf5(), {"channel_axis": 2}, "separate"),
    ],
)
def test_only_files_that_declare_rgb_are_joint_by_default(tmp_path, target, name, write, options, colour):
    write(tmp_path / name)
    assert denoise_file(tmp_path / name, target, tol=0.5, **options)["parameters"]["colour"] == colour


@pytest.mark.parametrize("grey", [noisy_image((90, 110)), counts(20 * CAT[..., 0])], ids=["white", "photons"])
def test_a_grey_picture_stays_exactly_grey(grey):
    result = joint(np.dstack([grey] * 3), refine=True).image
    assert np.ptp(result, axis=2).max() == 0 and np.std(result[..., 0] - grey) > 0.05


@pytest.mark.parametrize("model", ["white", "poisson", "correlated"])
def test_white_stays_white_and_unequal_noise_tints_nothing(model):
    noisy = CAT + np.random.default_rng(0).normal(0, (0.03, 0.02, 0.08), CAT.shape)
    noisy[50:150, 70:170] = 1
    result = joint(noisy, noise=model).image
    assert np.abs(result[65:135, 85:155] - 1).max() < 1 / 255
    np.testing.assert_allclose(result.mean(axis=(0, 1)), noisy.mean(axis=(0, 1)), atol=1e-4)


def test_alpha_and_a_hole_in_one_colour_come_back_as_they_were(tmp_path, target):
    image = np.dstack([NOISY, NOISY[..., 0]]).astype("f4")
    image[30:40, 50:70, 1] = np.nan
    tifffile.imwrite(tmp_path / "in.tif", image, photometric="rgb", extrasamples=["unassalpha"])
    report = denoise_file(tmp_path / "in.tif", target, nan="fill", preview=tmp_path / "look.png")
    result = load(target)
    assert [plane.get("component") for plane in report["planes"]] == ["brightness", "red-blue", "magenta-green", None]
    assert np.array_equal(np.isnan(result), np.isnan(image)) and np.array_equal(result[..., 3], image[..., 3])
    assert psnr(result[60:, :, :3], joint(NOISY).image[60:]) > 45
    assert imagecodecs.imread(tmp_path / "look.png").shape[:2] == (800, 1200)


def test_tau_is_that_of_each_colour():
    """With next to no smoothing, both ways give the input's own tangents."""
    options = {"channel_axis": -1, "save": "tau", "sigma": 1e-5, "precision": "float64", "tol": 1e-2}
    expected = denoise(NOISY, **options).tau
    np.testing.assert_allclose(denoise(NOISY, colour="joint", **options).tau, expected, atol=1e-3)


def test_each_picture_of_a_stack_can_be_solved_as_if_alone():
    pictures = np.array([NOISY[:60, :70], NOISY[100:160, :70]])
    options = {"colour": "joint", "stack_noise": "separate"}
    result = denoise(pictures.transpose(3, 1, 0, 2), channel_axis=0, stack_axis=2, **options).image
    np.testing.assert_allclose(result.transpose(2, 1, 3, 0), [joint(picture).image for picture in pictures], atol=1e-6)
