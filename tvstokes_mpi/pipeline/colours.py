"""Solving three colours jointly: each of their opponents in turn, with its own noise and parameters."""

from collections.abc import Callable, Sequence

from tvstokes_mpi.noise.colour import from_opponents, to_opponents
from tvstokes_mpi.parallel.domain import Part
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.pipeline.saving import Keeper
from tvstokes_mpi.pipeline.solution import Solved, tau_readers
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.solvers.driver import InSteps
from tvstokes_mpi.workspace import Array, Planes


def solve_colours(
    steps: Steps, channels: Planes, solve: Callable[[int], InSteps[Solved]], keeper: Keeper
) -> InSteps[list[Solved]]:
    """Collective: replace the `channels` by their results. `solve(n)` finds opponent `n` in `steps.image`."""
    domain, grid = steps.domain, steps.field
    fields = [steps.workspace.planes(grid.frame.shape, 2 if steps.options.save else 0) for _ in channels]

    def parts(n: int) -> dict[str, Part]:
        tau = {f"colour{n}_tau{c}": grid.part(plane) for c, plane in enumerate(fields[n])}
        return {f"colour{n}": domain.part(channels[n])} | tau

    mix(channels, to_opponents)
    records = keeper.restore_colours(parts)
    for n in range(len(records), len(channels)):
        steps.image[:] = channels[n]
        with steps.workspace.scope():
            solved = yield from solve(n)
            channels[n][domain.inner] = solved.values[domain.inner]
            for plane, read in zip(fields[n], solved.tau, strict=True):
                for tile in grid.block.tiles():
                    grid.reader(plane)(tile)[:] = read(tile) / steps.scale
        records.append(solved.record)
        keeper.keep_colour(solved.record, parts(n))
    for planes in (channels, *zip(*fields, strict=True)):
        mix(planes, from_opponents)
    return [
        Solved(channel, tau_readers(steps, field, steps.scale), record)
        for channel, field, record in zip(channels, fields, records, strict=True)
    ]


def mix(planes: Planes, rule: Callable[[Sequence[Array]], list[Array]]) -> None:
    """Replace three planes by the mixtures that a rule gives."""
    for tile in Box.of(planes[0].shape).tiles():
        for plane, values in zip(planes, rule([plane[tile.slices] for plane in planes]), strict=True):
            plane[tile.slices] = values
