"""Compiling the kernels before the clock starts, on one rank before the others."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from tvstokes_mpi.io.disk.digest import digest
from tvstokes_mpi.kernels import jit
from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.options.options import GRADIENT, Options
from tvstokes_mpi.parallel.domain import Domain
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import alone, decompose
from tvstokes_mpi.pipeline.deck import Posed, solve_deck
from tvstokes_mpi.pipeline.plane_steps import PlaneSteps
from tvstokes_mpi.pipeline.refinement import refine
from tvstokes_mpi.pipeline.volume_steps import VolumeSteps
from tvstokes_mpi.planning.layout import arrange
from tvstokes_mpi.poisson.dense import LONGEST
from tvstokes_mpi.run.display import Display
from tvstokes_mpi.solvers.driver import finished
from tvstokes_mpi.solvers.transfers import bin_plane, enlarge_dual
from tvstokes_mpi.system.machine import give_back_memory
from tvstokes_mpi.workspace import Workspace


@contextmanager
def compiling_shown(options: Options, rank: int = 0) -> Iterator[None]:
    """Within this, tell the user when kernels are compiled, and how that goes on."""
    display = Display(options, rank, planes=1)
    try:
        with jit.on_compilation(display.compiling):
            yield
    finally:
        display.clear()


def warm_up(ranks: Ranks, options: Options, with_decks: bool = False) -> None:
    """Collective: compile the solver, with a word to the user if it is not in the cache."""
    with compiling_shown(options, ranks.rank):
        _warm_up(ranks, options)
        if with_decks:
            _in_turn(ranks, _solve_a_deck, options.precision)


def load_kernels(ranks: Ranks, options: Options, with_decks: bool = False) -> None:
    """Collective: load all kernels of a run, and leave none of the compiler's memory in this process."""

    def load() -> None:
        warm_up_digest(Ranks())
        warm_up(Ranks(), replace(options, quiet=options.quiet or ranks.rank > 0), with_decks)

    if not _is_cached_on_all(ranks, load):
        _rank_0_first(ranks, partial(jit.call_compiling_apart, load))
    give_back_memory()


def _warm_up(ranks: Ranks, options: Options) -> None:
    if options.volume:
        _in_turn(ranks, _solve_a_volume, options.precision, options.refine)
        return
    variant = GRADIENT if options.variant == GRADIENT else "irv1"
    for method in sorted({options.method, "primal-dual" if options.tune else options.method}):
        _in_turn(ranks, _solve_something, method, variant, options.precision, options.refine)


def warm_up_digest(ranks: Ranks) -> None:
    """Collective: compile what the first pass over a file needs."""
    _in_turn(ranks, digest, np.zeros((1, 1)), Box.of((1, 1)))


def _in_turn(ranks: Ranks, function: Callable[..., Any], *arguments: Any) -> None:
    """Call a function on all ranks: at once where its kernels are in the cache, and else on rank 0 first."""
    call = partial(function, *arguments)
    if not _is_cached_on_all(ranks, call):
        _rank_0_first(ranks, call)


def _is_cached_on_all(ranks: Ranks, call: Callable[[], object]) -> bool:
    """Try the call, unless there is no other rank to wait for."""
    if ranks.size == 1:
        return False
    must_compile = not jit.call_if_cached(call)
    return not ranks.max(np.array([int(must_compile)]))[0]


def _rank_0_first(ranks: Ranks, call: Callable[[], object]) -> None:
    """Rank 0 fills the cache, so that the others, who may share its disk, only read."""
    for turn in (ranks.rank == 0, ranks.rank > 0):
        if turn:
            call()
        ranks.barrier()


@cache
def _solve_something(method: str, variant: str, precision: str, refined: bool) -> None:
    shape = (3, LONGEST + 6)  # too long for matrices, and no fast length, so that every kernel runs
    layout = arrange(shape, 1, 1, Options(variant, method, precision=precision, max_iter=1))
    with decompose(Ranks(), layout.partition, layout.halo) as subdomain:
        steps = PlaneSteps(subdomain, layout.options, Workspace(precision))
        steps.image[:] = np.eye(*shape)
        parameters = Parameters(variant, 1.0, 1.0, 1.0, 1.0, 1.0)
        tangents, _ = finished(steps.smooth_field(parameters))
        finished(steps.reconstruct(tangents, parameters))
        if method == "primal-dual":
            _change_grids(steps.workspace)
        if refined:
            refine(steps, steps.image, Noise("white", 1.0))


@cache
def _solve_a_deck(precision: str) -> None:
    steps = PlaneSteps(alone((3, 4)), Options(precision=precision, max_iter=1), Workspace(precision))
    steps.image[:] = np.eye(3, 4)
    solve_deck([Posed(steps, Noise("white", 1.0), Parameters("irv1", 1.0, 1.0, 1.0, 1.0, 1.0))], room=2)


@cache
def _solve_a_volume(precision: str, refined: bool) -> None:
    options = Options(precision=precision, max_iter=1)
    steps = VolumeSteps(Domain(Box.of((2, 3, 6))), (1.0, 1.0, 1.0), options, Workspace(precision))
    steps.image[0] = 1
    parameters = Parameters(GRADIENT, 1.0, 1.0, 1.0, 1.0, 1.0)
    normals, _ = finished(steps.smooth_field(parameters))
    result, _ = finished(steps.reconstruct(normals, parameters))
    _change_grids(steps.workspace)
    if refined:
        refine(steps, result, Noise("white", 1.0))


def _change_grids(workspace: Workspace) -> None:
    """Compile the kernels of the coarse start, which the small warm-up solves do not reach."""
    fine = alone((4, 4))
    coarse = fine.coarsened()
    plane, binned = workspace.plane(fine.shape), workspace.plane(coarse.shape)
    bin_plane(binned, coarse, plane, fine, workspace.threads)
    enlarge_dual((plane,), fine, (binned,), coarse, workspace.threads)
