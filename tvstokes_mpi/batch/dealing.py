"""Handing a batch's images to whoever is free. Each is solved there alone, or is found to be too large for that."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from dataclasses import replace

from tvstokes_mpi.batch.one import Runner
from tvstokes_mpi.batch.outcome import ItemResult, Log, Status
from tvstokes_mpi.parallel.dealer import Dealer, Task
from tvstokes_mpi.parallel.ranks import Ranks

_POLL_SECONDS = 0.002

_runner: Runner  # that of a worker process


def among_ranks(runner: Runner, log: Log, ranks: Ranks) -> None:
    """Collective: hand the images to the ranks as they become free."""
    numbers = iter(range(len(runner.items)))

    def draw(rank: int) -> Task | None:
        number = next(numbers, None)
        return None if number is None else [number]

    dealer = ranks.dealer(draw, log.add, runner.is_stopped)
    for (number,) in dealer:
        if ranks.rank == 0 and ranks.size > 1:
            dealer.hand_in(_while_dealing(runner, number, dealer))
        else:
            dealer.hand_in(runner.alone(number))
    dealer.close()


def _while_dealing(runner: Runner, number: int, dealer: Dealer[ItemResult]) -> ItemResult:
    """Rank 0 solves in a second thread, so that no other rank waits for it to finish an image."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(runner.alone, number)
        while not wait([future], _POLL_SECONDS).done:
            dealer.poll(nearly_done=False)
    return future.result()


def among_processes(runner: Runner, log: Log, count: int) -> None:
    """Hand the images to forked processes. A small file is mostly Python's work, which threads could not share."""
    own = replace(runner, options=replace(runner.options, workers=1))
    left = list(reversed(range(len(runner.items))))
    while left and not runner.is_stopped():  # once, unless a worker dies
        with ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _begin_working, (own,)) as pool:
            _keep_busy(pool, 2 * count, left, runner, log)


def _keep_busy(pool: ProcessPoolExecutor, most: int, left: list[int], runner: Runner, log: Log) -> None:
    """With up to `most` images at a time, from the end of those `left`, until there are none or the pool is broken."""
    begun: dict[Future[ItemResult], int] = {}
    is_broken = False
    while True:
        try:
            while left and len(begun) < most and not is_broken and not runner.is_stopped():
                begun[pool.submit(_work_on, left[-1])] = left[-1]
                left.pop()
        except BrokenExecutor:
            is_broken = True
        if not begun:
            return
        for future in wait(begun, return_when=FIRST_COMPLETED).done:
            number = begun.pop(future)
            try:
                log.add(future.result())
            except BrokenExecutor:
                is_broken = True
                log.add(
                    ItemResult(number, Status.FAILED, "a worker process died; give the command again with --workers 1")
                )


def _begin_working(runner: Runner) -> None:
    """Signals are for the parent, which lets the workers finish their images. They end when it does."""
    global _runner
    _runner = runner
    for number in (signal.SIGINT, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # by which the pool ends the others when one has died
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _work_on(number: int) -> ItemResult:
    return _runner.alone(number)
