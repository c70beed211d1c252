"""What solves a run's units of work: whole pieces, or tiles."""

from collections.abc import Callable
from contextlib import ExitStack

from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.plane.intake import Survey
from tvstokes_mpi.planning.layout import Layout
from tvstokes_mpi.planning.strategy import Budget
from tvstokes_mpi.run.display import Display
from tvstokes_mpi.run.tiled import TiledEngine, plan_tiles
from tvstokes_mpi.run.warmup import warm_up
from tvstokes_mpi.run.whole import WholeEngine
from tvstokes_mpi.tiles.settings import TilePlan

# Both have `options`, `work`, `tiles`, `shared`, and the methods `is_faint`, `solve`, `records` and `describe`.
Engine = WholeEngine | TiledEngine


def start_engine(
    stack: Stack,
    plan: Layout | Budget,
    surveys: list[Survey],
    ranks: Ranks,
    cleanup: ExitStack,
    display: Display,
    check_for_signal: Callable[[], None] = lambda: None,
    tiles: TilePlan | None = None,
) -> Engine:
    """Collective: the engine for a plan. `tiles` are those of an earlier run that this one continues."""
    if isinstance(plan, Layout):
        return WholeEngine(stack, plan, surveys, ranks, cleanup, display)
    warm_up(ranks, plan.options)
    if tiles:
        plan.checked(tiles.tiling)
    else:
        tiles = plan_tiles(plan, surveys, ranks, check_for_signal)
    return TiledEngine(plan, tiles, surveys, ranks, display)
