"""Handing a batch's images to whoever is free. Each is solved there alone, or is found to be too large for that."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from multiprocessing import connection
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

from tvstokes_mpi.cli.batch.one import Runner
from tvstokes_mpi.cli.batch.outcome import ItemResult, Log, Status
from tvstokes_mpi.parallel.dealer import Dealer, Task
from tvstokes_mpi.parallel.ranks import Ranks

_POLL_SECONDS = 0.002
_WORKER_DIED = "a worker process died; give the command again with --workers 1"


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
    """Solve an image on rank 0 in a second thread, so that the first can go on dealing images to the other ranks."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(runner.alone, number)
        while not wait([future], _POLL_SECONDS).done:
            dealer.poll(nearly_done=False)
    return future.result()


@dataclass(frozen=True)
class _Worker:
    """A forked process, and the parent's end of the pipe to it."""

    process: BaseProcess
    pipe: Connection


def among_processes(runner: Runner, log: Log, count: int) -> None:
    """Hand the images to forked processes. A small file is mostly Python's work, which threads could not share."""
    for_workers = replace(runner, options=replace(runner.options, workers=1))
    left = deque(range(len(runner.items)))
    idle: list[_Worker] = []
    busy: dict[_Worker, int] = {}  # with the number of its image
    try:
        while True:
            while left and len(busy) < count and not runner.is_stopped():
                worker = idle.pop() if idle else _start_worker(for_workers)
                busy[worker] = left.popleft()
                with suppress(OSError):  # one that has died shows below
                    worker.pipe.send(busy[worker])
            if not busy:
                return
            answered = connection.wait([worker.pipe for worker in busy])
            for worker in [each for each in busy if each.pipe in answered]:
                number = busy.pop(worker)
                try:
                    outcome = worker.pipe.recv()
                    idle.append(worker)
                except (EOFError, OSError):
                    outcome = ItemResult(number, Status.FAILED, _WORKER_DIED)
                    _dismiss(worker)
                log.add(outcome)
    finally:
        for worker in (*idle, *busy):
            _dismiss(worker)


def _start_worker(runner: Runner) -> _Worker:
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    process = context.Process(target=_work, args=(runner, theirs))
    process.start()
    theirs.close()
    return _Worker(process, ours)


def _dismiss(worker: _Worker) -> None:
    """Let a worker finish the image that it has, and wait for its end."""
    with suppress(EOFError, OSError):
        worker.pipe.send(None)
        while True:
            worker.pipe.recv()
    worker.pipe.close()
    worker.process.join()


def _work(runner: Runner, pipe: Connection) -> None:
    """Solve the images that the parent sends. Signals are left to it, as a scheduler sends them to all processes."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    for image in iter(pipe.recv, None):
        pipe.send(runner.alone(image))


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
