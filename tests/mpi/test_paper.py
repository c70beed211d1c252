"""`tvstokes_mpi.paper` against the check values, dense matrices and a conic solver, on every grid of the ranks."""

import functools

import numpy as np
import pytest

from support import METHODS, gradient_matrix, noisy_image, noisy_tangents, projection_matrix
from tvstokes_mpi import ConvergenceWarning, InputError, paper
from tvstokes_mpi.options.options import VARIANTS
from tvstokes_mpi.parallel.geometry import Partition

pytestmark = pytest.mark.mpi

IMAGE = noisy_image((13, 17), 0.2)
RANDOM = np.random.default_rng(0).normal(size=(2, *IMAGE.shape))


class Spread:
    """Cuts whole arrays into this rank's block, and joins the blocks of a result."""

    def __init__(self, comm, shape, grid=None):
        self.on = {"comm": comm, "grid": grid or {1: (1, 1), 3: (1, 3), 6: (2, 3)}[comm.size]}
        self.comm = comm
        self.partition = Partition.even(shape, self.on["grid"])

    def cut(self, whole):
        partition = self.partition if whole.shape[-2:] == self.partition.shape else self.partition.extended()
        return whole[..., *partition.block(self.comm.rank).slices]

    def join(self, block):
        blocks, columns = self.comm.allgather(block), self.on["grid"][1]
        return np.block([blocks[n : n + columns] for n in range(0, len(blocks), columns)])

    def apply(self, function, whole, **keywords):
        return self.join(function(self.cut(whole), **self.on, **keywords))


@pytest.fixture
def spread(comm):
    return Spread(comm, IMAGE.shape)


@pytest.fixture
def conic(once):
    """Calls a function of the module `conic` on rank 0 alone, as importing the solver takes seconds."""

    def call(function):
        import conic

        return function(conic)

    return functools.partial(once, call)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_operators_are_the_dense_ones(comm, grids, dtype):
    gradient = gradient_matrix(IMAGE.shape).toarray()
    d, v = IMAGE.astype(dtype), RANDOM.astype(dtype)
    # Shifting the constant mode makes the Laplacian regular. An SVD would lose a digit more.
    inverse = np.linalg.solve(-gradient.T @ gradient - 1 / d.size, d.ravel() - d.mean(dtype=float))
    projected = projection_matrix(d.shape) @ v.ravel()
    cases = [
        (paper.grad, d, {}, (gradient @ d.ravel()).reshape(v.shape)),
        (paper.div, v, {}, -(gradient.T @ v.ravel()).reshape(d.shape)),
        (paper.tangent_field, d, {}, noisy_tangents(d)),
    ]
    for name in ("block-dct", "transpose", "slabs"):
        cases.append((paper.inverse_laplacian, d, {"projection": name}, inverse.reshape(d.shape)))
        cases.append((paper.project, v, {"projection": name}, projected.reshape(v.shape)))
    for grid in grids:
        for function, given, keywords, expected in cases:
            found = Spread(comm, d.shape, grid).apply(function, given, **keywords)
            assert found.dtype == dtype
            np.testing.assert_allclose(found, expected, rtol=0, atol=2e-5 if dtype == "float32" else 1e-11)


def test_the_check_values(comm, conic):
    d0 = conic(lambda module: module.CHECK_IMAGE)
    spread = Spread(comm, d0.shape)
    tau0 = paper.tangent_field(spread.cut(d0), **spread.on)
    assert np.sum(spread.join(tau0) ** 2) == pytest.approx(30.234375, abs=1e-6)
    assert np.sum(spread.join(paper.project(tau0, **spread.on)) ** 2) == pytest.approx(28.066965, abs=1e-6)
    first = paper.TangentFieldSmoothing(spread.cut(d0), delta=0.15, **spread.on)
    first.solve(1e-11, 200_000)
    assert first.energy() == pytest.approx(78.008252, abs=1e-6)
    assert spread.join(first.primal())[:, 4, 5] == pytest.approx([0.101600, -0.000838], abs=1e-6)
    for variant, pixels in {
        "irv1": [0.27042, 0.66757, 0.82669],
        "irv1-aligned": [0.00919, 0.68864, 0.80480],
        "irv2": [0.14089, 0.63539, 0.75636],
    }.items():
        second = paper.ImageReconstruction(spread.cut(d0), first.primal(), alpha=10, variant=variant, **spread.on)
        second.solve(1e-11, 200_000)
        assert spread.join(second.primal())[[0, 4, 8], [0, 5, 11]] == pytest.approx(pixels, abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_step_1_comes_within_its_gap_of_the_conic_solver(spread, conic, method):
    step = paper.TangentFieldSmoothing(spread.cut(IMAGE), 0.15, method=method, **spread.on)
    while step.gap() > 5e-3:
        step.advance(10)
    tau = spread.join(step.primal())

    def judge(module):
        model = module.first_step(IMAGE)
        return model.energy(tau), model.minimum

    energy, minimum = conic(judge)
    assert step.energy() == pytest.approx(energy, rel=1e-9)
    assert 0 < 1 - minimum / energy <= step.gap()
    assert np.abs(paper.div(tau)).max() < 1e-12

    p = spread.join(step.dual())
    residual = paper.project(paper.tangent_field(IMAGE) / 0.15 - [paper.div(each) for each in p])
    assert np.sum(residual**2) <= step.dual_energy() * (1 + 1e-9) < 1.01 * np.sum(residual**2)
    if method != "primal-dual":
        np.testing.assert_allclose(tau, 0.15 * residual, atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("variant", [*VARIANTS, None])
def test_step_2_comes_within_its_gap_of_the_conic_solver(spread, conic, method, variant):
    tau = paper.project(paper.tangent_field(noisy_image(IMAGE.shape, 0.02))) * bool(variant)
    given = spread.cut(tau) if variant else None
    variant = variant or "irv1"
    step = paper.ImageReconstruction(spread.cut(IMAGE), given, 10, variant=variant, method=method, **spread.on)
    step.solve()
    image = spread.join(step.primal())

    def judge(module):
        model, g = module.second_step(variant, IMAGE, tau)
        return model.energy(image - g), model.minimum

    energy, minimum = conic(judge)
    assert step.energy() == pytest.approx(energy, rel=1e-9)
    assert 0 < 1 - minimum / energy <= step.gap() <= 1e-3


def both_steps(spread, image=IMAGE):
    d0 = spread.cut(image)
    return [
        functools.partial(paper.TangentFieldSmoothing, d0, 0.15, **spread.on),
        functools.partial(paper.ImageReconstruction, d0, None, 10, **spread.on),
    ]


@pytest.mark.parametrize("method", METHODS)
def test_watching_the_iterates_does_not_change_them(spread, method):
    for make in both_steps(spread):
        watched, alone = make(method=method), make(method=method)
        for count in (1, 3, 0, 9):
            watched.gap()
            watched.primal()[:] = watched.dual()[:] = np.nan
            watched.advance(count)
            alone.advance(count)
        assert watched.iterations == alone.iterations == 13
        np.testing.assert_allclose(watched.primal(), alone.primal(), atol=1e-12)
        np.testing.assert_allclose(watched.dual(), alone.dual(), atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_a_step_that_starts_from_the_optimal_dual_stays_there(spread, method):
    for make in both_steps(spread):
        solved = make()
        solved.solve(1e-8, 100_000)
        again = make(method=method, dual=solved.dual())
        again.advance(5)
        assert again.gap() < 1e-4
        np.testing.assert_allclose(again.primal(), solved.primal(), atol=1e-3)


def test_solving_keeps_a_given_dual_where_it_would_start_from_coarser_grids(comm):
    image = noisy_image((190, 180)).astype("f4")
    for make in both_steps(Spread(comm, image.shape), image):
        solved = make()
        solved.solve(1e-5)
        again = make(dual=solved.dual())
        again.solve(1e-4)
        assert again.iterations == 16 and again.primal().dtype == again.dual().dtype == "float32"


def test_a_solve_that_runs_out_of_iterations_warns(spread):
    step = paper.TangentFieldSmoothing(spread.cut(IMAGE), 0.15, **spread.on)
    step.advance(2)
    with pytest.warns(ConvergenceWarning, match="after 5 iterations"):
        step.solve(max_iter=3)


def test_a_fault_on_one_rank_is_refused_on_all(comm, spread):
    d0, tau = spread.cut(IMAGE), spread.cut(noisy_tangents(IMAGE))
    dual = np.zeros((2, *d0.shape))

    def on_last(bad, good):
        return bad if comm.rank == comm.size - 1 else good

    def step_2(d0=d0, tau=tau, alpha=10, **keywords):
        return paper.ImageReconstruction(d0, tau, alpha, **keywords, **spread.on)

    calls = {
        "d0 has values that are masked or not finite": lambda: step_2(on_last(d0 * np.nan, d0)),
        "tau has values that are masked or not finite": lambda: step_2(tau=on_last(tau + np.inf, tau)),
        "d0 must have the shape": lambda: step_2(on_last(d0[0], d0)),
        "tau must have the shape": lambda: step_2(tau=on_last(tau[:, 1:], tau)),
        "dual must have the shape": lambda: step_2(dual=on_last(dual[0], dual)),
        "unit disc": lambda: step_2(dual=on_last(dual + 0.71, dual + 0.7)),
        "real numbers": lambda: step_2(on_last(d0 * 1j, d0)),
        "too large": lambda: step_2(on_last(d0 * 1e200, d0)),
        "alpha must be": lambda: step_2(alpha=on_last(-1, 10)),
        "variant must be": lambda: step_2(variant="gradient"),
        "count must be": lambda: step_2().advance(on_last(-1, 1)),
        "v must have the shape": lambda: paper.project(on_last(d0, dual), **spread.on),
    }
    if comm.size > 1:
        calls["on all ranks, or on none"] = lambda: step_2(tau=on_last(None, tau))
        calls["do not tile"] = lambda: paper.grad(on_last(d0[1:], d0), **spread.on)
    for cause, call in calls.items():
        with pytest.raises(InputError, match=cause):
            call()


def test_many_calls_use_up_no_communicators(comm):
    cartesian = comm.Create_cart((1, comm.size))
    for _ in range(750):  # MPICH has 2048, and a grid takes three
        found = paper.tangent_field(np.ones((2, 2)), cartesian)
    cartesian.Free()
    assert found.shape == (2, 3, 2 + (comm.rank == comm.size - 1))
