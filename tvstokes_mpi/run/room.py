"""Choosing a plan for the memory that is left once the kernels are compiled."""

import math
import warnings
from collections.abc import Callable

import numpy as np

from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.planning.decks import deck_size
from tvstokes_mpi.planning.layout import Layout, stage_needs
from tvstokes_mpi.planning.site import Site, ThisSite
from tvstokes_mpi.planning.sizing import SLIGHT_BYTES, SPARE_BYTES, interpreter_bytes
from tvstokes_mpi.planning.strategy import Plan, exact_bytes
from tvstokes_mpi.run.warmup import load_kernels
from tvstokes_mpi.system.machine import give_back_code, resident_bytes

_COARSE = 16 << 20
_COMPILER_BYTES = 256 << 20  # more than compiling takes, which is about 160 MiB; loading from the cache takes 50


def fitting_plan(
    stack: Stack, options: Options, ranks: Ranks, decide: Callable[[Site, int], Plan], held: int = 0
) -> Plan:
    """Collective: return what `decide` gives, for this machine and the interpreter's bytes. The caller takes `held`."""
    plan = _plan_with_kernels(stack, options, ranks, decide, held)
    if options.refine and not plan.options.refine and ranks.rank == 0:
        warnings.warn(_why_not_refined(plan, options), stacklevel=1)
    return plan


def _why_not_refined(plan: Plan, asked: Options) -> str:
    cause = "there is too little memory"
    if isinstance(plan, Layout):
        least = stage_needs(2, asked).halo
        if any(len(spans) > 1 and min(map(len, spans)) < least for spans in plan.partition):
            cause = f"the ranks' blocks are under {least} pixels wide, which is too small"
    return f"{cause} to refine the result, so --best goes on without"


def _plan_with_kernels(
    stack: Stack, options: Options, ranks: Ranks, decide: Callable[[Site, int], Plan], held: int
) -> Plan:
    """The kernels are loaded first only where their memory may matter, so that most refusals need not wait for that."""
    site = ThisSite(ranks)
    with_decks = deck_size(stack.shape, stack.axes.count, options) > 1 and not options.volume
    if options.memory is not None:
        load_kernels(ranks, options, with_decks)
        return decide(site, _own_bytes(ranks, options))
    plan = decide(site, interpreter_bytes(ranks.size, options))
    if _is_close_to_a_limit(_most_bytes(plan, stack, held), site):
        load_kernels(ranks, options, with_decks)
        plan = decide(site, interpreter_bytes(ranks.size, options))
    return plan


def _own_bytes(ranks: Ranks, options: Options) -> int:
    """Return what `tvstokes plan` assumes, unless a rank holds clearly more, as with a caller's own arrays."""
    assumed = interpreter_bytes(ranks.size, options)
    if resident_bytes() > assumed + SPARE_BYTES:
        # LLVM has loaded the kernels and is not called again. Linux may have mapped 35 MiB of its code or over twice
        # that, depending on the state of the page cache, which must not change the plan.
        give_back_code("llvm")
    resident = int(ranks.max(np.array([resident_bytes()]))[0])
    if resident <= assumed + SPARE_BYTES:
        return assumed
    return math.ceil(resident / _COARSE) * _COARSE


def _most_bytes(plan: Plan, stack: Stack, held: int) -> int:
    if isinstance(plan, Layout):
        return exact_bytes(plan, stack, held)
    assert plan.room is not None
    return plan.room


def _is_close_to_a_limit(need: int, site: Site) -> bool:
    if need < SLIGHT_BYTES and site.size == 1:
        return False
    return site.room_for_each() - need < _COMPILER_BYTES
