"""The localised Schwarz method against the paper's Algorithms 2 and 4 written with whole arrays."""

import numpy as np
import pytest

from support import PAPER, gradient_matrix, noisy_image, noisy_tangents, projection_matrix, reconstruction_data
from tvstokes_mpi import InputError, denoise, denoise_block
from tvstokes_mpi.options.options import VARIANTS
from tvstokes_mpi.parallel.geometry import Partition
from tvstokes_mpi.parallel.mpi import MpiRanks
from tvstokes_mpi.solvers.schwarz import Schwarz

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore::tvstokes_mpi.ConvergenceWarning")]

OVERLAP = (4, 3)


@pytest.fixture
def grid(comm):
    return {2: (1, 2), 4: (2, 2), 6: (3, 2)}[comm.size]


@pytest.fixture
def schwarz(comm, grid):
    def run(image, **options):
        partition = Partition.even(image.shape, grid)
        block = partition.block(comm.rank).slices
        options = {"overlap": OVERLAP, "precision": "float64", "save": "tau", **PAPER} | options
        result = denoise_block(image[block], comm, method="schwarz", grid=grid, **options)
        return result, block, (slice(None), *partition.extended().block(comm.rank).slices)

    return run


def ramps(size, cuts, overlap):
    rises = [np.interp(np.arange(size), [cut - overlap // 2 - 1, cut - overlap // 2 + overlap], [0, 1]) for cut in cuts]
    return -np.diff([np.ones(size), *rises, np.zeros(size)], axis=0)


def whole_array_schwarz(f, projection, partition, relaxation, outer, inner):
    """Returns `f - Lambda p`. `f` is (components, height, width)."""
    gradient, (count, *shape) = gradient_matrix(f.shape[1:]), f.shape
    axes = [
        ramps(size, [s.start for s in spans[1:]], s) for size, spans, s in zip(shape, partition, OVERLAP, strict=True)
    ]
    thetas = [np.outer(y, x).ravel() for y in axes[0] for x in axes[1]]
    f = f.reshape(count, -1)

    def lambda_of(p):
        return (projection @ np.concatenate([-gradient.T @ each.ravel() for each in p])).reshape(f.shape)

    p = np.zeros((count, 2, f.shape[1]))
    q = [p.copy() for _ in thetas]
    for _ in range(outer):
        for m, theta in enumerate(thetas):
            omega = f - lambda_of(sum(other * p for n, other in enumerate(thetas) if n != m))
            for _ in range(inner):
                psi = np.array([(gradient @ each).reshape(2, -1) for each in lambda_of(q[m]) - omega])
                denominator = theta + np.sqrt((psi**2).sum(axis=1, keepdims=True)) / 8
                q[m] = theta * (q[m] + psi / 8) / np.where(denominator > 0, denominator, 1)
        p = (1 - relaxation) * p + relaxation * sum(q)
    return (f - lambda_of(p)).reshape(count, *shape)


@pytest.mark.parametrize(
    ("variant", "given"), [*((v, {}) for v in VARIANTS), ("irv1", {"inner_iter": 3, "relaxation": 0.2})]
)
def test_the_local_loop_gives_the_iterates_of_whole_arrays(schwarz, grid, variant, given):
    d0 = noisy_image((17, 13))
    result, block, extended = schwarz(d0, variant=variant, tol=0, max_iter=4, **given)
    settings = given.get("relaxation", 0.5 if 1 in grid else 0.25), 4, given.get("inner_iter", 10)
    partition, projection = Partition.even(d0.shape, grid), projection_matrix((18, 14))

    f = (projection @ noisy_tangents(d0).ravel()).reshape(2, 18, 14) / 0.15
    tau = 0.15 * whole_array_schwarz(f, projection, partition, *settings)
    np.testing.assert_allclose(result.tau, tau[extended], rtol=0, atol=1e-10)

    f, g = reconstruction_data(variant, d0, tau, 10, 1e-3)
    image = whole_array_schwarz(10 * f[None], np.eye(d0.size), partition, *settings)[0] / 10 + g
    np.testing.assert_allclose(result.image, image[block], rtol=0, atol=1e-10)


def test_the_dual_energy_never_rises_and_the_minimiser_is_the_same(schwarz, comm):
    d0 = noisy_image((14, 19))
    result, block, extended = schwarz(d0, tol=1e-3, history=True)
    exact = denoise(d0, tol=1e-6, precision="float64", save="tau", **PAPER)
    for step in result.report["steps"].values():
        assert step["converged"] and step["gap"] <= 1e-3
        assert len(step["history"]["dual_energy"]) == step["iterations"]
        assert np.all(np.diff(step["history"]["dual_energy"]) <= 0)
    # Step 1's energy is strongly convex, so its gap bounds the distance.
    first = result.report["steps"]["tangent"]
    assert comm.allreduce(np.sum((result.tau - exact.tau[extended]) ** 2)) <= 2 * 0.15 * first["gap"] * first["energy"]
    closer = schwarz(d0, tol=2e-4)[0]
    errors = [comm.allreduce(np.sum((each.image - exact.image[block]) ** 2)) for each in (result, closer)]
    assert errors[1] < errors[0] / 4 and np.sqrt(errors[1] / d0.size) < 2e-3


def test_the_inner_loop_sends_no_message(schwarz, monkeypatch):
    inner_loop, calls = Schwarz._inner_loop, []

    def without_mpi(self):
        with monkeypatch.context() as patch:
            for ranks in (self.subdomain.ranks, *self.subdomain.along):
                if isinstance(ranks, MpiRanks):
                    patch.setattr(ranks, "comm", None)
                    calls.append(ranks)
            inner_loop(self)

    monkeypatch.setattr(Schwarz, "_inner_loop", without_mpi)
    schwarz(noisy_image((17, 13)), tol=0, max_iter=2)
    assert len(calls) >= 8


@pytest.mark.parametrize(
    ("overlap", "cause"), [(0, "1 or more pixels"), ("4x0", "1 or more pixels"), (7, '"7x7" is too wide')]
)
def test_an_unusable_overlap_is_refused(schwarz, overlap, cause):
    with pytest.raises(InputError, match=cause):
        schwarz(noisy_image((17, 13)), overlap=overlap)
