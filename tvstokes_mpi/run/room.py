"""Choosing a plan for the memory that is left once the kernels are compiled."""

import math
from collections.abc import Callable

import numpy as np

from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.machine import give_back_memory, resident_bytes
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.planning.layout import Layout
from tvstokes_mpi.planning.sizing import INTERPRETER_BYTES, SLIGHT_BYTES, room_for_each
from tvstokes_mpi.planning.strategy import Plan, exact_bytes
from tvstokes_mpi.run.warmup import warm_up, warm_up_digest

_COARSE = 16 << 20
_COMPILER_BYTES = 256 << 20  # more than compiling takes, which is about 160 MiB; loading from the cache takes 50


def fitting_plan(stack: Stack, options: Options, ranks: Ranks, decide: Callable[[int], Plan], held: int = 0) -> Plan:
    """Collective: what `decide` gives, which is told the interpreter's bytes. The caller's results take `held`.

    The kernels are compiled first only where their memory may matter, so that most refusals need not wait for that.
    """
    if options.memory is not None:
        _compile(ranks, options)
        return decide(_measured_interpreter(ranks))
    plan = decide(INTERPRETER_BYTES)
    if _is_close_to_a_limit(_most_bytes(plan, stack, held), ranks):
        _compile(ranks, options)
        plan = decide(INTERPRETER_BYTES)
    return plan


def _compile(ranks: Ranks, options: Options) -> None:
    warm_up_digest(ranks)
    warm_up(ranks, options)
    give_back_memory()


def _measured_interpreter(ranks: Ranks) -> int:
    """The bytes of the heaviest rank, in coarse steps."""
    resident = int(ranks.max(np.array([resident_bytes()]))[0])
    return max(math.ceil(resident / _COARSE) * _COARSE, INTERPRETER_BYTES)


def _most_bytes(plan: Plan, stack: Stack, held: int) -> int:
    if isinstance(plan, Layout):
        return exact_bytes(plan, stack, held)
    assert plan.room is not None
    return plan.room


def _is_close_to_a_limit(need: int, ranks: Ranks) -> bool:
    if need < SLIGHT_BYTES and ranks.size == 1:
        return False
    spare = room_for_each(ranks) - need
    return bool(ranks.max(np.array([spare < _COMPILER_BYTES], int))[0])
