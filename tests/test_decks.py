"""Small planes are solved several at a time, and each gets what it would get alone."""

import json

import numpy as np
import pytest

from support import clean_image, counts, load, save, tvstokes
from tvstokes_mpi import ConvergenceWarning, denoise
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.planning.layout import arrange


def unlike_planes(shape, count):
    """They differ in level and offset, so they need different numbers of iterations. One is blank."""
    rng = np.random.default_rng(0)
    levels = rng.uniform(0.01, 0.3, count)
    planes = np.array([rng.normal(clean_image(shape) + n, level) for n, level in enumerate(levels)])
    planes[2] = 7
    return planes


def assert_each_as_alone(planes, **options):
    given = Options.check(options)
    assert 1 < arrange(planes.shape[1:], len(planes), 1, given).deck < len(planes)
    together = denoise(planes, stack_axis=0, stack_noise="separate", **options)
    for n, plane in enumerate(planes):
        alone = denoise(plane, **options)
        np.testing.assert_allclose(together.image[n], alone.image, rtol=1e-6, atol=1e-6)
        if given.save:
            np.testing.assert_allclose(together.tau[n], alone.tau, rtol=0, atol=1e-6)
        for name, step in together.report["planes"][n]["steps"].items():
            expected = alone.report["steps"][name]
            assert (step["iterations"], step["converged"]) == (expected["iterations"], expected["converged"])
            assert (step["gap"], step["energy"]) == pytest.approx((expected["gap"], expected["energy"]), rel=1e-4)
    return together.report


@pytest.mark.parametrize("shape", [(64, 64), (31, 47), (2, 150), (100, 15)])
def test_each_plane_stops_at_its_own_certificate(shape):
    report = assert_each_as_alone(unlike_planes(shape, 35), save="tau")
    steps = [plane["steps"]["tangent"] for plane in report["planes"]]
    assert len({step["iterations"] for step in steps}) > 2
    assert max(step["gap"] for step in steps) <= 1e-3


@pytest.mark.parametrize("options", [{"variant": "irv1", "tol": 1e-4}, {"refine": True, "hot_pixels": "remove"}])
def test_holes_and_options_go_through_a_deck(options):
    planes = unlike_planes((70, 80), 12)
    planes[1, 10:20, 30:45] = np.nan
    planes[3, 40, 40] = 50
    assert_each_as_alone(planes, nan="fill", **options)


def test_photon_counts_go_through_a_deck():
    planes = counts(np.array([light * clean_image((70, 80)) for light in range(5, 65, 5)])).astype(np.float32)
    assert_each_as_alone(planes, noise="poisson", gain=1)


def test_a_cap_stops_only_the_planes_that_reach_it():
    with pytest.warns(ConvergenceWarning):
        report = assert_each_as_alone(unlike_planes((40, 40), 35), max_iter=59)
    steps = [plane["steps"]["tangent"] for plane in report["planes"]]
    assert {step["converged"] for step in steps if step["iterations"]} == {True, False}


def test_ranks_with_unequal_shares_write_chunks_of_several_planes(tmp_path):
    planes = unlike_planes((64, 64), 43).astype(np.float32)
    save(tmp_path / "in.h5", planes, chunks=(5, 32, 64), compression="gzip")
    words = "denoise", tmp_path / "in.h5", tmp_path / "out.h5", "--stack-axis", 0, "--report", "-"
    report = json.loads(tvstokes(*words, ranks=3).stdout)
    expected = denoise(planes, stack_axis=0)
    np.testing.assert_array_equal(load(tmp_path / "out.h5"), expected.image)
    for found, alone in zip(report["planes"], expected.report["planes"], strict=True):
        assert found["parameters"] == alone["parameters"]
