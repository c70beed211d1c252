"""What solves a run's units of work: whole pieces, or tiles."""

from contextlib import ExitStack

from tvstokes_mpi.io.disk.passes import Passes
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.model.survey import Survey
from tvstokes_mpi.planning.layout import Layout
from tvstokes_mpi.planning.strategy import Plan
from tvstokes_mpi.planning.tile_settings import TilePlan
from tvstokes_mpi.run.display import Display
from tvstokes_mpi.run.tile_plan import Known, plan_tiles
from tvstokes_mpi.run.tiled import TiledEngine
from tvstokes_mpi.run.warmup import warm_up
from tvstokes_mpi.run.whole import WholeEngine

# Both have `options`, `work`, `tiles`, `shared`, and the same methods.
Engine = WholeEngine | TiledEngine


def start_engine(
    stack: Stack,
    plan: Plan,
    surveys: list[Survey],
    passes: Passes,
    cleanup: ExitStack,
    display: Display,
    tiles: TilePlan | None = None,
    known: Known | None = None,
) -> Engine:
    """Collective: the engine for a plan. `tiles` are those of an earlier run that this one continues."""
    if isinstance(plan, Layout):
        return WholeEngine(stack, plan, surveys, passes, cleanup, display)
    warm_up(passes.ranks, plan.options)
    if tiles:
        plan.checked(tiles.tiling)
    else:
        tiles = plan_tiles(plan, surveys, passes, known or Known())
    return TiledEngine(plan, tiles, surveys, passes, display)
