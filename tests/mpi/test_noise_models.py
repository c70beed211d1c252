"""Noise models, hot pixels, colours and the refinement give the answer of one process on any grid."""

import numpy as np
import pytest
from scipy import ndimage

from support import blurred_noise, clean_image, counts, noisy_image
from tvstokes_mpi import InputError, denoise, denoise_block
from tvstokes_mpi.parallel.communicator import ranks_of
from tvstokes_mpi.parallel.geometry import Partition

pytestmark = pytest.mark.mpi

SHAPE = (131, 149)
CLEAN = clean_image(SHAPE)
FRAMES = {
    "white": noisy_image(SHAPE),
    "poisson": counts(10 * CLEAN**2) / 10,
    "correlated": CLEAN + blurred_noise(SHAPE, 0.1, (0.6, 1)),
}


@pytest.mark.parametrize("noise", FRAMES)
def test_every_grid_gives_the_same_picture(matches_one_process, grids, noise):
    frame = FRAMES[noise].copy()
    frame[np.arange(131), 3 * np.arange(131) % 149], frame[43:45, 74], frame[60:70, 70:80] = 9, 9, np.nan
    for grid in grids:
        options = {"refine": True, "hot_pixels": "remove", "nan": "fill", "precision": "float64"}
        report = matches_one_process(frame, 1e-9, {"grid": grid, "overlap": 2}, **options)
        assert report["parameters"]["noise"] == noise and 120 < report["hot_pixels_removed"] < 150


def test_a_curve_and_heavy_tails_give_the_same_picture_on_every_grid(matches_one_process, grids):
    frame = CLEAN + (0.03 + 0.1 * CLEAN) * np.random.default_rng(0).standard_t(3, SHAPE)
    for grid in grids:
        report = matches_one_process(frame, 1e-9, {"grid": grid, "overlap": 2}, refine=True, precision="float64")
        assert report["noise"]["curve"] and report["noise"]["tails"]


@pytest.mark.parametrize("share", [1e-4, 0.05])
def test_spikes_and_a_constant_border_are_set_aside_alike_on_every_grid(matches_one_process, grids, share):
    frame = FRAMES["white"] + 1e6 * (np.random.default_rng(0).random(SHAPE) < share)
    frame[np.hypot(*np.ogrid[-65:66, -74:75]) > 64] = 0
    for grid in grids:
        report = matches_one_process(frame, 1e-9, {"grid": grid}, best=True, precision="float64")
        assert report["noise"]["spikes"] is not None and report["noise"]["border"] == 0


def test_the_planes_of_a_stack_share_the_same_model_on_every_grid(matches_one_process, grids):
    stack = np.array([CLEAN + blurred_noise(SHAPE, 0.1, (0.6, 1), seed) for seed in range(5)])
    for grid in (None, *grids):
        report = matches_one_process(stack, 1e-9, {"grid": grid}, stack_axis=0, precision="float64")
        assert report["parameters"]["sigma"] == report["noise_model"]["channels"][0][0]["sigma"]


def test_large_blocks_reach_across_ranks(matches_one_process, grids):
    frame = np.random.default_rng(0).normal(ndimage.gaussian_filter(CLEAN, 3), 0.1)
    for grid in grids:
        report = matches_one_process(frame, 1e-9, {"grid": grid, "overlap": 2}, refine=True, precision="float64")
        assert report["noise"]["block"] == 16


@pytest.mark.parametrize("method", ["schwarz", "chambolle"])
def test_the_papers_methods_can_be_refined(comm, method):
    block, options = Partition.even(SHAPE, (comm.size, 1)).block(comm.rank).slices, {"refine": True, "tol": 3e-3}
    result = denoise_block(FRAMES["poisson"][block], comm, method=method, **options).image
    assert np.std(result - denoise(FRAMES["poisson"], **options).image[block]) < 2e-3


def test_colours_are_solved_jointly_on_any_grid(matches_one_process, grids):
    picture = counts(np.dstack([20 * CLEAN**2, 15 * CLEAN, 10 * CLEAN[::-1]])) / 20
    for grid in (None, grids[0]):
        matches_one_process(picture, 1e-4, {"grid": grid}, channel_axis=2, colour="joint")


def test_a_stack_of_pictures_is_dealt_out_by_pictures(matches_one_process, comm):
    pictures = np.array([[noisy_image(seed=3 * n + c) for c in range(3)] for n in range(comm.size + 1)])
    assert matches_one_process(pictures, 1e-6, stack_axis=0, channel_axis=1, colour="joint")["grid"] == [1, 1]


def test_photons_are_kept_across_blocks_far_smaller_than_the_nodes_spacing(matches_one_process, comm):
    frame = counts(np.full((3 * comm.size, 40), 5))
    matches_one_process(frame, 1e-9, {"grid": (comm.size, 1)}, gain=1, precision="float64")


def test_a_nearly_blank_frame_is_sampled_alike(matches_one_process, grids):
    frame = np.zeros((400, 500))
    frame[170:230, 220:280] = counts(30 * clean_image((60, 60)) ** 3)
    assert matches_one_process(frame, 1e-3, {"grid": grids[0]})["parameters"]["noise"] == "poisson"


def test_dithering_does_not_depend_on_the_grid(matches_one_process, recwarn):
    assert matches_one_process(counts(CLEAN**2), 1e-9, output_dtype="uint8", precision="float64")["dithered"]


def test_blocks_too_thin_to_refine_are_refused(comm):
    with pytest.raises(InputError, match="at least 7 x 7"):
        denoise_block(noisy_image((5, 40)), comm, refine=True)


def test_overlapping_rows_are_added_over_any_distance(comm):
    spans = [range(rank // 2, rank + 3) for rank in range(comm.size)]
    sums = ranks_of(comm).add_overlaps(np.full((len(spans[comm.rank]), 2), 10.0**comm.rank), spans)
    expected = [sum(10**rank for rank, span in enumerate(spans) if row in span) for row in spans[comm.rank]]
    assert sums.T.tolist() == [expected] * 2
