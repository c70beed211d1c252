"""The machine for which a run is planned: the one that it runs on, or an imagined one."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.system.machine import Limit, memory_limits


@dataclass(frozen=True)
class Site:
    """`size` ranks with no limits but --memory, which is what `tvstokes plan` assumes. `ranks` are those who plan."""

    size: int
    ranks: Ranks

    def limits(self) -> tuple[list[tuple[Limit, int]], int]:
        """Collective: return each limit on memory with the number of ranks that share it, and the ranks of a node."""
        return [], 1

    def room_for_each(self) -> float:
        """Collective: return the memory that every rank can still take."""
        return math.inf


class ThisSite(Site):
    """The nodes, cgroups and processes of a running job."""

    def __init__(self, ranks: Ranks) -> None:
        super().__init__(ranks.size, ranks)

    def limits(self) -> tuple[list[tuple[Limit, int]], int]:
        limits = list(memory_limits())
        neighbours = self.ranks.collect_on_node({limit.owner for limit in limits})
        sharers = Counter(itertools.chain.from_iterable(neighbours))
        return [(limit, sharers[limit.owner]) for limit in limits], len(neighbours)

    def room_for_each(self) -> float:
        limits, _ = self.limits()
        own = min(limit.room // count for limit, count in limits)
        (most_negative,) = self.ranks.max(np.array([-own]))
        return -int(most_negative)
