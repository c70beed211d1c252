"""The differences, the projection and its local pieces, against dense matrices."""

import itertools

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.fft import dctn, idctn

from support import gradient_matrix, projection_matrix
from tvstokes_mpi.model.operators import div, grad
from tvstokes_mpi.parallel.geometry import Box, Partition, lay_out
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import alone, decompose
from tvstokes_mpi.poisson.distributed import DistributedPoisson
from tvstokes_mpi.poisson.local import LocalPoisson
from tvstokes_mpi.poisson.projection import project
from tvstokes_mpi.solvers.schwarz import partition_of_unity
from tvstokes_mpi.workspace import Workspace

seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)


def shapes(test):
    test = given(shape=st.tuples(st.integers(1, 14), st.integers(2, 23)))(test)
    return seeded(example(shape=(2, 2))(example(shape=(1, 7))(example(shape=(9, 1))(test))))


def projected(field, backend="block-dct", dtype="float64"):
    shape, workspace = field.shape[1:], Workspace(dtype)
    planes = workspace.planes(shape, 2)
    planes[0][:], planes[1][:] = field
    with decompose(Ranks(), Partition.even(shape, (1, 1)), (0, 0)) as subdomain:
        project(planes, DistributedPoisson(subdomain, backend, workspace))
    return np.array(planes)


@shapes
def test_div_is_the_negative_adjoint_of_grad(shape):
    d, *field = np.random.default_rng(shape).normal(size=(3, *shape))
    matrix = gradient_matrix(shape)
    np.testing.assert_allclose(grad(d).ravel(), matrix @ d.ravel(), atol=1e-14)
    np.testing.assert_allclose(div(*field).ravel(), -matrix.T @ np.ravel(field), atol=1e-14)


@pytest.mark.parametrize("backend", ["block-dct", "transpose"])
@shapes
def test_the_projection_is_the_dense_one_and_idempotent_and_symmetric(backend, shape):
    a, b = np.random.default_rng(shape).normal(size=(2, 2, *shape))
    once = projected(a, backend)
    np.testing.assert_allclose(once.ravel(), projection_matrix(shape) @ a.ravel(), atol=1e-11)
    np.testing.assert_allclose(projected(once, backend), once, atol=1e-12)
    assert np.vdot(once, b) == pytest.approx(np.vdot(a, projected(b, backend)), abs=1e-10)


@pytest.mark.parametrize("shape", [(513, 1025), (3, 20011), (20011, 7)])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 3e-4), ("float64", 1e-9)])
def test_large_grids_keep_their_accuracy(shape, dtype, tolerance):
    field = np.random.default_rng(0).normal(size=(2, *shape))
    assert np.abs(div(*projected(field, dtype=dtype))).max() < tolerance
    assert np.abs(projected(grad(field[0]), dtype=dtype)).max() < tolerance


def local_matrix(box, shape):
    """`R P E` for a box, with the frame that the local operators need around it."""
    frame, workspace = box.grown((1, 1)) & Box.of(shape), Workspace("float64")
    poisson, planes = LocalPoisson(frame, shape, workspace), workspace.planes(frame.shape, 2)
    columns = []
    for unit in np.eye(2 * np.prod(box.shape)).reshape(-1, 2, *box.shape):
        for plane, values in zip(planes, unit, strict=True):
            plane[:] = 0
            plane[box.within(frame)] = values
        project(planes, poisson)
        columns.append(np.array(planes)[:, *box.within(frame)].ravel())
    return np.transpose(columns)


def indices(box, outer):
    return np.arange(2 * np.prod(outer.shape)).reshape(2, *outer.shape)[:, *box.within(outer)].ravel()


def test_local_pieces_equal_the_dense_projection_for_every_pair_of_subdomains():
    partition = Partition(lay_out([3, 6, 4]), lay_out([7, 4]))
    whole, dense = Box.of(partition.shape), projection_matrix(partition.shape)
    subdomains = [partition.block(rank).grown((1, 1)) & whole for rank in range(6)]
    for m, k in itertools.product(subdomains, repeat=2):
        hull = Box(*(range(min(a.start, b.start), max(a.stop, b.stop)) for a, b in zip(m, k, strict=True)))
        piece = local_matrix(hull, whole.shape)[np.ix_(indices(m, hull), indices(k, hull))]
        np.testing.assert_allclose(piece, dense[np.ix_(indices(m, whole), indices(k, whole))], atol=1e-12)


def test_a_narrow_box_sums_its_frequencies_in_groups():
    box, whole = Box(range(2, 4), range(20, 22)), Box.of((7, 59))
    expected = projection_matrix(whole.shape)[np.ix_(indices(box, whole), indices(box, whole))]
    np.testing.assert_allclose(local_matrix(box, whole.shape), expected, atol=1e-11)
    assert LocalPoisson(box, whole.shape, Workspace("float64"))._spectrum.size <= 4 * np.prod(box.shape)


@pytest.mark.parametrize("overlap", [1, 2, 3, 4, 5])
def test_the_thetas_are_ramps_that_share_the_overlap_and_sum_to_one(overlap):
    thetas = np.array([partition_of_unity(range(18), block, 18, overlap) for block in lay_out([7, 5, 6])])
    np.testing.assert_allclose(thetas.sum(axis=0), 1)
    assert thetas.min() == 0 and np.abs(np.diff(thetas)).max() == pytest.approx(1 / (overlap + 1))
    assert np.count_nonzero(thetas[0] * thetas[1]) == overlap and not np.any(thetas[0] * thetas[2])


@seeded
@given(st.integers(7, 10**10), st.integers(5, 99), st.integers(1, 7), st.integers(1, 5))
def test_blocks_differ_by_at_most_one_on_both_grids(height, width, rows, columns):
    partition = Partition.even((height, width), (rows, columns))
    for spans, size in zip([*partition, *partition.extended()], (height, width, height + 1, width + 1), strict=True):
        sizes = [len(span) for span in spans]
        assert sum(sizes) == size and max(sizes) - min(sizes) <= 1


@pytest.mark.parametrize("shape", [(700, 331), (523, 1283)])
def test_a_large_projection_equals_that_by_a_whole_dct(shape):
    """Only at such sizes do the recurrences forget their first rows, and go in groups of columns."""
    field, gradient = np.random.default_rng(0).normal(size=(2, *shape)), gradient_matrix(shape)
    eigenvalues = np.add.outer(*((2 * np.sin(np.pi * np.arange(n) / (2 * n))) ** 2 for n in shape))
    eigenvalues[0, 0] = np.inf
    potential = idctn(dctn((gradient.T @ field.ravel()).reshape(shape)) / eigenvalues)
    workspace = Workspace("float64")
    planes = workspace.planes(shape, 2)
    planes[0][:], planes[1][:] = field
    project(planes, DistributedPoisson(alone(shape), "block-dct", workspace))
    np.testing.assert_allclose(np.ravel(planes), field.ravel() - gradient @ potential.ravel(), atol=1e-10)
