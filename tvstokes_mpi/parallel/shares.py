"""Which task a rank takes next."""

from tvstokes_mpi.parallel.geometry import split


class Shares:
    """Each rank works through its own stretch of numbered tasks, as neighbours share files and chunks.

    One that is through takes over the latter half of the longest stretch that is left.
    """

    def __init__(self, count: int, ranks: int) -> None:
        self._left = list(split(count, ranks))

    def draw(self, rank: int) -> int | None:
        """None once all have been drawn."""
        left = self._left
        if not left[rank]:
            busiest = max(range(len(left)), key=lambda other: len(left[other]))
            stretch = left[busiest]
            half = len(stretch) // 2
            left[busiest] = stretch[:half]
            left[rank] = stretch[half:]
        if not left[rank]:
            return None
        task = left[rank].start
        left[rank] = left[rank][1:]
        return task
