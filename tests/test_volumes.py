"""Volumes: the model's minimiser with an honest certificate, and all that works on planes."""

import itertools
import json

import cvxpy
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage, sparse
from skimage.metrics import structural_similarity

from support import counts, load, psnr, save, tvstokes
from tvstokes_mpi import InputError, denoise, denoise_file

GIVEN = {"volume": True, "delta": 0.15, "alpha": 10, "epsilon": 1e-2}
TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)


def clean_volume(shape=(37, 43, 47)):
    z, y, x = np.meshgrid(*(np.linspace(0, 1, size) for size in shape), indexing="ij")
    return 0.15 + 0.2 * x + 0.1 * np.sin(4 * z) + 0.4 * (np.hypot(np.hypot(z - 0.5, y - 0.45), x - 0.55) < 0.3)


def noisy_volume(shape=(37, 43, 47), sigma=0.1):
    return clean_volume(shape) + np.random.default_rng(0).normal(0, sigma, shape)


def differences(shape, spacing):
    """A matrix for each axis."""

    def along(axis):
        size = shape[axis]
        step = sparse.diags([np.r_[-np.ones(size - 1), 0], np.ones(size - 1)], [0, 1]) * min(spacing) / spacing[axis]
        return sparse.kron(
            sparse.kron(sparse.eye(int(np.prod(shape[:axis]))), step), sparse.eye(int(np.prod(shape[axis + 1 :])))
        )

    return [along(axis).tocsr() for axis in range(3)]


def by_conic_solver(d0, spacing):
    """Each step's minimum, and the result. Step 1's field is the gradient of a free volume."""
    grad, potential, u = differences(d0.shape, spacing), cvxpy.Variable(d0.size), cvxpy.Variable(d0.size)
    energy = cvxpy.sum(cvxpy.norm(cvxpy.vstack([b @ a @ potential for a in grad for b in grad]), axis=0))
    energy += sum(cvxpy.sum_squares(a @ (potential - d0.ravel())) for a in grad) / (2 * GIVEN["delta"])
    first = cvxpy.Problem(cvxpy.Minimize(energy), [potential[0] == 0]).solve(cvxpy.CLARABEL, **TIGHT)
    normals = np.array([a @ potential.value for a in grad])
    xi = normals / np.sqrt((normals**2).sum(axis=0) + GIVEN["epsilon"])
    f = d0.ravel() + sum(a.T @ each for a, each in zip(grad, xi, strict=True)) / GIVEN["alpha"]
    energy = cvxpy.sum(cvxpy.norm(cvxpy.vstack([a @ u for a in grad]), axis=0)) + GIVEN[
        "alpha"
    ] / 2 * cvxpy.sum_squares(u - f)
    return first, cvxpy.Problem(cvxpy.Minimize(energy)).solve(cvxpy.CLARABEL), u.value.reshape(d0.shape)


@pytest.mark.filterwarnings("ignore::tvstokes_mpi.ConvergenceWarning")
@pytest.mark.parametrize("spacing", [(1, 1, 1), (3, 1, 1.5)])
def test_both_steps_agree_with_a_conic_solver_and_the_gap_is_never_too_small(spacing):
    d0 = noisy_volume((5, 7, 13))
    first, second, image = by_conic_solver(d0, spacing)
    result = denoise(d0, spacing=spacing, precision="float64", tol=1e-11, max_iter=100_000, **GIVEN)
    assert [step["energy"] for step in result.report["steps"].values()] == pytest.approx([first, second], rel=1e-5)
    np.testing.assert_allclose(result.image, image, atol=1e-4)
    for cap, precision in itertools.product((1, 3, 8, 21, 60, 400), ("float32", "float64")):
        step = denoise(d0, spacing=spacing, precision=precision, tol=0, max_iter=cap, **GIVEN).report["steps"][
            "tangent"
        ]
        assert -1e-6 < (step["energy"] - first) / step["energy"] <= step["gap"]


@pytest.mark.filterwarnings("ignore::tvstokes_mpi.ConvergenceWarning")
def test_the_gap_of_step_2_is_never_too_small():
    """With a vast epsilon the normals vanish, so that step 2 does not depend on how far step 1 got."""
    d0, options = noisy_volume((5, 7, 13)), GIVEN | {"epsilon": 1e20, "spacing": (3, 1, 1.5), "tol": 0}
    grad, u = differences(d0.shape, options["spacing"]), cvxpy.Variable(d0.size)
    energy = cvxpy.sum(cvxpy.norm(cvxpy.vstack([a @ u for a in grad]), axis=0)) + 5 * cvxpy.sum_squares(u - d0.ravel())
    least = cvxpy.Problem(cvxpy.Minimize(energy)).solve(cvxpy.CLARABEL)
    for cap in (1, 3, 8, 21, 60):
        result = denoise(d0, max_iter=cap, **options)
        u.value = result.image.ravel().astype(float)
        assert -1e-6 < 1 - least / energy.value <= result.report["steps"]["image"]["gap"]


@pytest.mark.parametrize("order", [(1, 2, 0), (2, 1, 0)])
def test_permuting_the_axes_permutes_the_result(order):
    d0, spacing = noisy_volume((13, 37, 19)), np.array([2, 1, 1.3])
    turned = denoise(d0.transpose(order), spacing=spacing[list(order)], **GIVEN).image
    np.testing.assert_allclose(turned, denoise(d0, spacing=spacing, **GIVEN).image.transpose(order), atol=2e-5)


def test_a_high_contrast_does_not_stall_the_gap():
    assert denoise(noisy_volume(sigma=1e-4) * 6e4, volume=True).report["steps"]["tangent"]["iterations"] < 200


def blurred_in_slices(shape):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), (0, 0.8, 0.8))
    return noise / noise.std()


@pytest.mark.parametrize(
    ("model", "noisy"),
    [
        ("white", noisy_volume((40, 60, 64))),
        ("poisson", counts(12 * clean_volume((40, 60, 64))) / 12),
        ("correlated", clean_volume((40, 60, 64)) + 0.1 * blurred_in_slices((40, 60, 64))),
    ],
)
def test_each_noise_is_recognised_and_a_volume_beats_its_slices(model, noisy):
    clean, result = clean_volume(noisy.shape), denoise(noisy, volume=True)
    assert result.report["parameters"]["noise"] == model
    score = psnr(result.image, clean)
    assert score > psnr(denoise(noisy, stack_axis=0, noise=model, stack_noise="separate").image, clean) + 0.35
    assert score > psnr(denoise(noisy, stack_axis=0).image, clean)
    assert psnr(denoise(noisy, volume=True, tune=True).image, clean) > score - 0.25  # its estimate scatters
    assert result.image.mean() == pytest.approx(noisy.mean(), rel=1e-3)


def test_refining_gives_back_texture():
    clean = clean_volume() + 0.05 * np.sin(np.indices(clean_volume().shape).sum(axis=0) / 1.5)
    noisy = clean + noisy_volume() - clean_volume()
    plain, refined = (psnr(denoise(noisy, volume=True, refine=refine).image, clean) for refine in (False, True))
    assert refined > plain + 0.5


def test_missing_voxels_pull_on_nothing_and_hot_ones_go():
    noisy, holes = noisy_volume(), np.zeros(clean_volume().shape, bool)
    holes[18], holes[5:12, 10:30, 10:30] = True, True
    spoilt = np.where(holes, -9999, noisy)
    spoilt[25, 20, 20] = spoilt[30, 5, 7] = 9
    result = denoise(spoilt, volume=True, missing=-9999, hot_pixels="remove")
    assert np.all(result.image[holes] == -9999) and 2 <= result.report["hot_pixels_removed"] < 20
    errors, rim = result.image - clean_volume(), ndimage.binary_dilation(holes) & ~holes
    whole = denoise(noisy, volume=True).image - clean_volume()
    assert abs((errors - whole)[rim].mean()) < 0.005 and errors[rim].std() < 1.3 * whole[rim].std()
    assert errors[25, 20, 20] < 0.1


def test_a_hyperstack_gives_its_spacing_and_its_channels_and_times_are_apart(tmp_path):
    volumes = np.array([noisy_volume((9, 30, 31), sigma) for sigma in (0.05, 0.1, 0.15, 0.2)], "f4").reshape(
        2, 2, 9, 30, 31
    )
    about = {"axes": "TZCYX", "unit": "um", "spacing": 0.3}
    tifffile.imwrite(tmp_path / "in.tif", volumes.swapaxes(1, 2), imagej=True, resolution=(10, 10), metadata=about)
    assert (
        "--volume solves its slices together" in tvstokes("denoise", tmp_path / "in.tif", tmp_path / "flat.tif").stderr
    )
    report = denoise_file(tmp_path / "in.tif", tmp_path / "out.tif", volume=True, preview=tmp_path / "look.png")
    assert report["parameters"]["spacing"] == pytest.approx([3, 1, 1]) and len(report["planes"]) == 4
    expected = denoise(volumes[1, 0], volume=True, spacing=(3, 1, 1)).image
    np.testing.assert_allclose(tifffile.imread(tmp_path / "out.tif")[1, :, 0], expected, atol=1e-4)
    assert Image.open(tmp_path / "look.png").size == (1200, 1200)


def test_the_printed_flags_repeat_a_run_and_compare_takes_cubes(source, target, tmp_path):
    log = tvstokes("denoise", save(source, noisy_volume()), target, "--volume", "--spacing", "2,1,1").stderr
    flags = log.split("used: ")[1].splitlines()[0].split()
    tvstokes("denoise", source, tmp_path / "again.h5", *flags)
    np.testing.assert_allclose(load(tmp_path / "again.h5"), load(target), atol=1e-4)
    found = json.loads(tvstokes("compare", source, target, "--volume", "--json", ranks=2).stdout)
    assert found["ssim"] == pytest.approx(
        structural_similarity(noisy_volume(), load(target).astype(float), data_range=1)
    )
    assert found["psnr"] == pytest.approx(psnr(noisy_volume(), load(target)))


@pytest.mark.parametrize(
    ("shape", "options", "cause"),
    [
        ((9, 9, 9), {"variant": "irv2"}, 'variant="irv2" belongs to the 2-D methods'),
        ((9, 9, 9), {"method": "schwarz"}, 'method="schwarz" belongs'),
        ((9, 9, 9), {"save": "tau"}, 'save="tau" belongs'),
        ((9, 9, 9), {"grid": "1x1"}, "`grid` belongs"),
        ((9, 9, 9), {"spacing": "1,1"}, "three sizes"),
        ((9, 9, 9), {"tile": "4x4"}, "one length or 3"),
        ((9, 9, 9), {"volume": False, "spacing": "1,1,1"}, "`spacing` needs volume=True"),
        ((9, 9), {}, "three spatial axes"),
        ((9, 9, 3), {"channel_axis": 2}, "three spatial axes"),
        ((2, 9, 9, 9), {}, "name all but"),
    ],
)
def test_what_is_no_volume_or_not_for_one_is_refused(shape, options, cause):
    with pytest.raises(InputError, match=cause):
        denoise(np.random.default_rng(0).random(shape), **{"volume": True} | options)


@pytest.mark.parametrize("photons", [False, True])
@pytest.mark.parametrize("tile", [None, 14])
def test_a_spot_that_goes_on_in_the_next_slice_is_no_hot_pixel(photons, tile):
    """The beads are one pixel wide, which in a plane would make them faults. One pixel is stuck in every slice."""
    clean, beads = 30 + 20 * noisy_volume((30, 41, 37), sigma=0), [(8, 10, 10, 0.7), (15, 20, 30, 1.5), (21, 30, 9, 3)]
    for z, y, x, length in beads:
        clean[:, y, x] += 400 * np.exp(-(((np.arange(30) - z) / length) ** 2) / 2)
    noisy = counts(clean) * 1.0 if photons else clean + np.random.default_rng(0).normal(0, 5, clean.shape)
    faults = np.zeros(clean.shape, bool)
    faults[:, 5, 25] = faults[0, 0, 0] = faults[12, 33, 20] = faults[12, 33, 21] = faults[29, 15, 15] = True
    result = denoise(noisy + 900 * faults, volume=True, hot_pixels="remove", tile=tile)
    assert np.abs(result.image - clean)[faults].max() < 15
    assert all(result.image[z, y, x] > 300 for z, y, x, _ in beads)
    assert faults.sum() <= result.report["hot_pixels_removed"] <= faults.sum() + 3
