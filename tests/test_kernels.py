"""Each compiled kernel computes what its NumPy twin says."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tvstokes_mpi.kernels import gap, gradients, recurrences, stencils, sweeps, transfers, twins, wiener
from tvstokes_mpi.workspace import LANES, RING, Workspace, row_vector

pytestmark = pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 3e-5), ("float64", 1e-12)])


def shapes(test):
    test = given(shape=st.tuples(st.integers(1, 80), st.integers(1, 90)))(test)
    for shape in (1, 1), (2, 2), (1, 40), (40, 1), (RING, LANES), (RING + 1, LANES + 1), (77, 150):
        test = example(shape=shape)(test)
    return settings(max_examples=15, derandomize=True, deadline=None, database=None)(test)


class Case:
    """Random planes of one shape."""

    def __init__(self, shape, dtype):
        self.shape, self.workspace, self.random = shape, Workspace(dtype), np.random.default_rng(shape)

    def planes(self, count):
        planes = self.workspace.planes(self.shape, count)
        for plane in planes:
            plane[:] = self.random.uniform(-0.7, 0.7, self.shape)
        return planes

    def duals(self, components):
        planes = self.planes(2 * components)
        for x, y in zip(planes[::2], planes[1::2], strict=True):
            x[:, -1] = y[-1] = 0
        return planes

    def problem(self, components):
        (data,) = self.planes(1)
        stencils.tangent_field(*self.planes(2), data, 1.0, (0, len(data)))
        return self.planes(components), self.duals(components), self.planes(1)[0] if components == 2 else None, data

    def vector(self, size, dtype="float64"):
        return row_vector(self.random.uniform(0, 1, size) * (self.random.random(size) < 0.8), dtype)


def agree(kernel, arguments, tolerance, ignored=()):
    def copy(value):
        if isinstance(value, tuple):
            return tuple(map(copy, value))
        return value.astype(float) if hasattr(value, "ndim") else value

    copies = [copy(argument) for argument in arguments]
    result, expected = kernel(*arguments), getattr(twins, kernel.__name__)(*copies)
    for n, pair in enumerate([*zip(arguments, copies, strict=True), (result, expected)]):
        if pair[1] is not None and n not in ignored:
            np.testing.assert_allclose(*pair, rtol=tolerance, atol=tolerance)


@shapes
def test_sweep(dtype, tolerance, shape):
    case = Case(shape, dtype)
    for components, count, tile in (2, 8, 2 * LANES), (2, 1, 1024), (1, 8, LANES), (1, 3, 1024):
        steps = (case.random.uniform(0.8, 1, (count, 5)) * (0.5, 0.6, 0.3, 0.1, 1.8)).astype(dtype)
        bar = case.workspace.planes((min(RING, shape[0]), shape[1]), components)
        agree(
            sweeps.sweep,
            (*case.problem(components), bar, 3.0, steps, tile, (0, shape[0] + count)),
            tolerance,
            ignored=[4],
        )


@shapes
def test_gradients(dtype, tolerance, shape):
    case, rows = Case(shape, dtype), (shape[0] // 3, shape[0])
    u, p, _, data = case.problem(2)
    u[0][:, -1] = u[1][-1] = p[1][:, -1] = p[2][-1] = 0
    for count, tile in (8, 2 * LANES), (3, 1024):
        steps = (case.random.uniform(0.8, 1, (count, 5)) * (0.5, 0.6, 0.3, 0.1, 1.8)).astype(dtype)
        bar = case.workspace.planes((min(RING, shape[0]), shape[1]), 2)
        agree(gradients.sweep_gradients, (u, p, data, bar, 3.0, steps, tile, (0, shape[0] + count)), tolerance, [3])
    agree(gradients.gradient_gap_sums, (u, p, data, 3.0, (*rows, shape[1] // 4, shape[1]), 2), tolerance)
    agree(gradients.div_of_change, (*case.planes(3), 3.0, rows), tolerance)
    for c in (0, 1):
        agree(gradients.gradient_component, (*case.planes(3), 3.0, c, rows), tolerance)


@shapes
def test_gap_sums(dtype, tolerance, shape):
    case = Case(shape, dtype)
    for components in (1, 2):
        for box in (0, shape[0], 0, shape[1]), (shape[0] // 3, shape[0] - 1, shape[1] // 4, shape[1] - 1):
            agree(gap.gap_sums, (*case.problem(components), 3.0, 0.5, box, components), tolerance)


@shapes
def test_stencils(dtype, tolerance, shape):
    case, rows = Case(shape, dtype), (shape[0] // 3, shape[0])
    agree(stencils.tangent_field, (*case.planes(3), 3.0, rows), tolerance)
    agree(stencils.add_grad, (*case.planes(3), -1.0, rows), tolerance)
    agree(stencils.add_div_xi, (*case.planes(4), 0.1, (-2.0, 3.0), (0, shape[0])), tolerance)
    for accumulate in (True, False):
        agree(stencils.subtract_div, (*case.planes(3), accumulate, rows), tolerance)
    (u,) = case.planes(1)
    u[: shape[0] // 2] = 0  # with theta's zeros, this makes the update 0 / 0
    agree(stencils.chambolle_update, (*case.duals(1), u, *(case.vector(size, dtype) for size in shape)), tolerance)


@shapes
def test_transfers(dtype, tolerance, shape):
    case = Case(shape, dtype)
    half = Case(((shape[0] + 1) // 2, (shape[1] + 1) // 2), dtype)
    for count in (2, 4):
        sources = case.random.integers(0, shape[0], (half.shape[0], count))
        agree(transfers.bin_pixels, (*half.planes(1), *case.planes(1), sources, 0.3, (0, half.shape[0])), tolerance)
    sources = case.random.integers(-1, half.shape[0], (shape[0], 2))
    for columns, stop in ((0, 0), shape[1]), ((0, -1), shape[1] - 1), ((1, 0), shape[1] - 1):
        agree(transfers.enlarge, (*case.planes(1), *half.planes(1), sources, columns, stop, (0, shape[0])), tolerance)


@shapes
def test_recurrences(dtype, tolerance, shape):
    case = Case(shape, dtype)
    for downward in (True, False):
        agree(recurrences.recur, (*case.planes(1), *(case.vector(shape[1]) for _ in range(3)), downward), tolerance)
        ratio, memory = case.vector(shape[1]), row_vector(np.linspace(shape[0] + 1, 0, shape[1]))
        agree(recurrences.recur_to_end, (*case.planes(1), ratio, memory, case.vector(shape[1]), downward), tolerance)
        vectors = (case.vector(shape[1]) for _ in range(3))
        agree(recurrences.recur_and_weigh, (*case.planes(1), *vectors, downward, np.ones(shape[0])), tolerance)
    columns, lines, rows = (
        case.random.random((2, shape[0])),
        [case.vector(shape[1], dtype) for _ in range(2)],
        (0, shape[0]),
    )
    agree(recurrences.add_outer, (*case.planes(1), columns[0], lines[0], rows), tolerance)
    agree(recurrences.write_outers, (*case.planes(1), columns, *lines, rows), tolerance)


@pytest.mark.parametrize("side", [8, 16])
@pytest.mark.parametrize("shape", [(1, 31, 16), (1, 40, 300), (16, 35, 50)])
def test_wiener(dtype, tolerance, shape, side):
    random = np.random.default_rng(0)
    noisy, pilot, sums, weights = random.uniform(-0.7, 0.7, (4, *shape)).astype(dtype)
    depth = min(shape[0], wiener.DEPTH)
    spectrum, window = random.uniform(0.02, 0.5, (2, depth, side, side)).astype(dtype)
    corners = np.array([(0, 0, 0), (7, 3, side - 1), (13, side - 1, 5)]) % (shape[0], side, side)
    arguments = noisy, pilot, corners, spectrum, window, sums, weights, wiener.new_work(window)
    agree(wiener.wiener, arguments, tolerance, ignored=[7])


def test_copy_crossings(dtype, tolerance):
    random = np.random.default_rng(0)
    values, target = random.normal(size=(4, 21, 37)).astype(dtype), np.zeros((3, 30, 19), dtype)
    indices = [random.integers(0, size, count) for size, count in zip(values.shape, target.shape, strict=True)]
    agree(wiener.copy_crossings, (target, values, *indices, 0.7), tolerance)
