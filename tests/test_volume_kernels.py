"""Each compiled kernel for volumes computes what its NumPy twin says."""

import numpy as np
import pytest

from tvstokes_mpi.kernels.volume import passes, sweeps, twins
from tvstokes_mpi.solvers.schedule import Schedule
from tvstokes_mpi.workspace import LANES, RING, Workspace

pytestmark = pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 5e-5), ("float64", 1e-12)])

SHAPES = [(1, 1, 1), (2, 1, 40), (1, 5, 3), (3, RING, LANES), (13, RING + 9, 3 * LANES + 1), (4, 75, 150)]


def case(shape, dtype, count):
    """Random `u`, `p` and data, of which the fields are zero where the model's are."""
    workspace, random = Workspace(dtype), np.random.default_rng(shape)
    planes = workspace.planes((shape[0] * shape[1], shape[2]), 4 * count + 1)
    for plane in planes:
        plane[:] = random.uniform(-0.5, 0.5, plane.shape)
    u, p = planes[:count], planes[count:-1]
    for n, plane in enumerate(p):
        for each, axis in [(plane, n % 3)] + [(plane, n // 3), (u[n // 3 % count], n // 3)] * (count == 3):
            each.reshape(shape).swapaxes(0, axis)[-1] = 0
    bar = workspace.planes((shape[0] * min(shape[1], RING), shape[2]), count)
    return u, p, planes[-1], bar, np.array([0.4, 1, 0.8], dtype)


def agree(kernel, arguments, tolerance, ignored=()):
    def copy(value):
        if isinstance(value, tuple):
            return tuple(map(copy, value))
        return value.astype(float) if isinstance(value, np.ndarray) and value.dtype.kind == "f" else value

    copies = list(map(copy, arguments))
    result, expected = kernel(*arguments), getattr(twins, kernel.__name__)(*copies)
    for n, pair in enumerate([*zip(arguments, copies, strict=True), (result, expected)]):
        if pair[1] is not None and n not in ignored:
            np.testing.assert_allclose(*pair, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("field", [True, None])
def test_sweep_and_gap(dtype, tolerance, shape, field):
    u, p, data, bar, weights = case(shape, dtype, 3 if field else 1)
    for count, band in (8, RING - 9), (3, 5):

        def sweep(*arguments, count=count, band=band):
            for top in range(0, shape[1] + count, band):
                sweeps.sweep(*arguments[:-2], (top, top + band), (0, shape[0] + count))

        steps = Schedule(12).next_steps(count, dtype)
        agree(sweep, [u, p, data, bar, shape[1], weights, 1.3, field, steps, None, None], tolerance, [3])
    agree(passes.gap_sums, [u, p, data, shape[1], weights, 1.3, field, (0, len(data))], tolerance)


@pytest.mark.parametrize("shape", SHAPES)
def test_passes(dtype, tolerance, shape):
    u, p, data, _, weights = case(shape, dtype, 3)
    agree(passes.add_grad, [u, data, shape[1], weights, 1.3, 0.5, (0, len(data))], tolerance)
    agree(passes.add_div, [p[0], data, 0.5, u, shape[1], weights, 1.3, (0, len(data))], tolerance)
    agree(passes.normalise, [p[:3], u, 0.1, (0, len(data))], tolerance)
