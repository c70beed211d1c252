"""The sweep and the gap for the planes of a deck, in one call. A deck is an array by plane, row and column."""

from tvstokes_mpi.kernels.gap import gap_sums
from tvstokes_mpi.kernels.jit import kernel
from tvstokes_mpi.kernels.sweeps import TILE, sweep
from tvstokes_mpi.workspace import Array, Planes


@kernel
def sweep_deck(
    u: Planes, p: Planes, lam: Array | None, data: Array, bar: Planes, scales: Array, steps: Array, counts: Array
) -> None:
    """Plane `k` takes the first `counts[k]` of its `steps[k]`."""
    height = data.shape[1]
    for k in range(len(counts)):
        if counts[k] == 0:
            continue
        own_steps = steps[k, : counts[k]]
        fronts = 0, height + counts[k]
        if lam is None:
            sweep((u[0][k],), (p[0][k], p[1][k]), None, data[k], bar, scales[k], own_steps, TILE, fronts)
        else:
            dual = p[0][k], p[1][k], p[2][k], p[3][k]
            sweep((u[0][k], u[1][k]), dual, lam[k], data[k], bar, scales[k], own_steps, TILE, fronts)


@kernel
def gap_sums_of_deck(
    u: Planes, p: Planes, lam: Array | None, data: Array, scales: Array, shifts: Array, planes: Array, out: Array
) -> None:
    """Fill a row of `out` with the `gap_sums` of each of these `planes`."""
    _, height, width = data.shape
    box = 0, height, 0, width
    for row in range(len(planes)):
        k = planes[row]
        if lam is None:
            sums = gap_sums((u[0][k],), (p[0][k], p[1][k]), None, data[k], scales[k], shifts[k], box, 1)
        else:
            dual = p[0][k], p[1][k], p[2][k], p[3][k]
            sums = gap_sums((u[0][k], u[1][k]), dual, lam[k], data[k], scales[k], shifts[k], box, 1)
        for column in range(len(sums)):
            out[row, column] = sums[column]
