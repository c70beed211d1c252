"""Any process grid gives the answer of one process."""

import numpy as np
import pytest

from support import PAPER, noisy_image, projection_matrix
from tvstokes_mpi import InputError, denoise, denoise_block
from tvstokes_mpi.io.disk import blocks
from tvstokes_mpi.options.options import VARIANTS
from tvstokes_mpi.parallel import bands, mpi
from tvstokes_mpi.parallel.communicator import ranks_of
from tvstokes_mpi.parallel.geometry import Partition, lay_out
from tvstokes_mpi.parallel.subdomain import decompose
from tvstokes_mpi.poisson import columns
from tvstokes_mpi.poisson.projection import poisson_for, project
from tvstokes_mpi.solvers import strips
from tvstokes_mpi.workspace import Workspace

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("variant", [*VARIANTS, "gradient"])
@pytest.mark.parametrize(("precision", "tolerance"), [("float32", 1e-4), ("float64", 1e-10)])
def test_every_grid_gives_the_same_picture(matches_one_process, grids, variant, precision, tolerance):
    for grid in grids:
        report = matches_one_process(
            noisy_image((61, 73)), tolerance, {"grid": grid}, variant=variant, precision=precision
        )
        assert report["grid"] == list(grid)


@pytest.mark.parametrize("overlap", [1, 2, (3, 5), 17])
def test_the_depth_of_the_halo_changes_nothing(matches_one_process, grids, overlap):
    spread = {"grid": grids[len(grids) // 2], "overlap": overlap}
    matches_one_process(noisy_image((53, 59)), 1e-10, spread, precision="float64")


@pytest.mark.parametrize(("variant", "overlap"), [(None, None), ("gradient", 4)])
def test_a_halo_that_arrives_during_the_sweep_changes_nothing(matches_one_process, comm, monkeypatch, variant, overlap):
    """The image is large enough for a gap from a sample of its rows, too."""
    monkeypatch.setattr(strips, "hides_halo", lambda *_: True)
    spread = {"grid": (comm.size // 2, 2) if comm.size > 3 else (comm.size, 1), "overlap": overlap}
    matches_one_process(noisy_image((401, 353)), 1e-10, spread, precision="float64", variant=variant)


@pytest.mark.parametrize(("variant", "overlap"), [(None, 2), ("gradient", 21)])
def test_the_coarse_start_does_not_depend_on_the_grid(matches_one_process, grids, variant, overlap):
    """Both steps have one at this strength, and blocks begin at odd and at even pixels."""
    for grid in grids:
        spread = {"grid": grid, "overlap": overlap}
        options = {"precision": "float64", "variant": variant, "strength": 2, "tol": 0.01, "sigma": 0.15}
        matches_one_process(noisy_image((181, 187)), 1e-10, spread, **options)


def test_blocks_too_thin_for_the_coarse_grids_still_give_a_certified_result(comm):
    heights = [200, *[2, 5, 3, 2, 7][: comm.size - 1]]
    partition = Partition(lay_out(heights), (range(190),))
    image, mine = noisy_image(partition.shape), partition.block(comm.rank).slices
    result = denoise_block(image[mine], comm, tol=1e-4)
    assert all(step["gap"] <= 1e-4 for step in result.report["steps"].values())
    assert np.sqrt(np.mean((result.image - denoise(image, tol=1e-4).image[mine]) ** 2)) < 0.002


@pytest.mark.parametrize("shape", [(1, 41), (43, 1), (2, 13), (13, 3)])
def test_thin_images_find_a_grid(matches_one_process, shape):
    matches_one_process(noisy_image(shape), 1e-10, precision="float64", **PAPER)


def test_chambolle_runs_on_any_grid(matches_one_process, grids):
    for grid in grids:
        matches_one_process(
            noisy_image((19, 23)), 1e-10, {"grid": grid}, method="chambolle", tol=0.03, precision="float64"
        )


def test_filled_holes_do_not_depend_on_the_grid(matches_one_process, grids):
    image = noisy_image((61, 73))
    image[14:47, 20:55] = image[0, 0] = np.nan
    matches_one_process(image, 1e-10, {"grid": grids[len(grids) // 2]}, nan="fill", precision="float64")


def test_tuning_does_not_depend_on_the_rank_count(matches_one_process):
    matches_one_process(noisy_image((61, 73)), 1e-4, tune=True)


def test_transfers_are_split_under_a_limit(matches_one_process, grids, monkeypatch):
    monkeypatch.setattr(mpi, "TRANSFER_LIMIT", 1000)
    monkeypatch.setattr(blocks, "STRIP_PIXELS", 50)
    monkeypatch.setattr(bands, "_STRIP_PIXELS", 50)
    monkeypatch.setattr(bands, "STRIPE_BYTES", 256)
    matches_one_process(noisy_image((41, 43)), 1e-4, {"grid": grids[len(grids) // 2]})


def test_auto_names_the_back_end_that_ran(matches_one_process, comm):
    report = matches_one_process(noisy_image((41, 43)), 1e-4, {"grid": (1, comm.size)})
    assert report["projection"] == ("block-dct" if comm.size == 2 else "transpose")


@pytest.mark.parametrize("backend", ["block-dct", "transpose", "slabs"])
@pytest.mark.parametrize("shape", [(13, 17), (14, 15)])
@pytest.mark.parametrize("most_allreduce_rows", [1, 8])
def test_the_projection_equals_the_dense_matrix(comm, grids, monkeypatch, backend, shape, most_allreduce_rows):
    monkeypatch.setattr(columns, "MOST_ALLREDUCE_ROWS", most_allreduce_rows)
    field = np.random.default_rng(1).normal(size=(2, *shape))
    expected = (projection_matrix(shape) @ field.ravel()).reshape(field.shape)
    for grid in grids:
        with decompose(ranks_of(comm), Partition.even(shape, grid), (2, 2)) as subdomain:
            workspace = Workspace("float64")
            planes = workspace.planes(subdomain.frame.shape, 2)
            planes[0][:], planes[1][:] = field[:, *subdomain.frame.slices]
            project(planes, poisson_for(subdomain, backend, workspace))
            np.testing.assert_allclose(
                np.array(planes)[:, *subdomain.inner], expected[:, *subdomain.block.slices], atol=1e-11
            )


@pytest.mark.parametrize(
    ("shape", "tolerance", "options"),
    [
        ((3001, 89), 1e-5, {"variant": "gradient"}),
        ((211, 613), 1e-10, {"precision": "float64"}),
        ((401, 613), 1e-5, {}),
    ],
)
def test_large_slabs_lose_no_digits(matches_one_process, comm, shape, tolerance, options):
    grid = (2, 3) if comm.size == 6 else (1, comm.size)
    matches_one_process(noisy_image(shape), tolerance, {"grid": grid, "projection": "slabs"}, **options)


def test_blocks_of_uneven_sizes_on_a_cartesian_communicator(comm, grids):
    grid = grids[len(grids) // 2]
    partition = Partition(lay_out([9, 30, 4][: grid[0]]), lay_out([21, 5, 14][: grid[1]]))
    image, cart = noisy_image(partition.shape), comm.Create_cart(grid)
    result = denoise_block(image[partition.block(comm.rank).slices], cart, precision="float64", save="tau")
    cart.Free()
    alone = denoise(image, precision="float64", save="tau")
    np.testing.assert_allclose(result.image, alone.image[partition.block(comm.rank).slices], rtol=0, atol=1e-10)
    np.testing.assert_allclose(
        result.tau, alone.tau[:, *partition.extended().block(comm.rank).slices], rtol=0, atol=1e-10
    )
    assert result.report["shape"] == list(image.shape)


def test_blocks_that_do_not_tile_are_refused_on_every_rank(comm):
    with pytest.raises(InputError, match="do not tile"):
        denoise_block(noisy_image((10, 10 + comm.rank)), comm)


def test_ranks_with_different_options_are_refused(comm):
    with pytest.raises(InputError, match="other options than rank 0"):
        denoise_block(noisy_image((10, 10)), comm, tol=0.01 * (1 + comm.rank))
