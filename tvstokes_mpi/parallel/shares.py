"""Which task a rank takes next."""

import heapq

from tvstokes_mpi.parallel.geometry import split


class Shares:
    """Each rank works through its own stretch of numbered tasks, as neighbours share files and chunks.

    One that is through takes over the latter half of the longest stretch that is left.
    """

    def __init__(self, count: int, ranks: int) -> None:
        self._left = list(split(count, ranks))
        # A heap with the longest stretch first. An entry is only corrected when it comes to the top.
        self._by_length = [(-len(stretch), rank) for rank, stretch in enumerate(self._left)]
        heapq.heapify(self._by_length)

    def draw(self, rank: int) -> int | None:
        """Return the rank's next task, or None once all have been drawn."""
        left = self._left
        if not left[rank]:
            busiest = self._busiest()
            stretch = left[busiest]
            if not stretch:
                return None
            half = len(stretch) // 2
            left[busiest] = stretch[:half]
            left[rank] = stretch[half:]
            heapq.heappush(self._by_length, (-len(left[rank]), rank))
        task = left[rank].start
        left[rank] = left[rank][1:]
        return task

    def _busiest(self) -> int:
        while True:
            noted, rank = self._by_length[0]
            if -noted == len(self._left[rank]):
                return rank
            heapq.heapreplace(self._by_length, (-len(self._left[rank]), rank))
