"""The threads that share one process's work. Kernels, FFTs and NumPy's loops all let go of the interpreter's lock."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_LEAST_PIXELS = 1 << 17  # of a light pass, that are worth waking a thread for


class Threads:
    """The caller's thread is one of the `count`. The others start when first needed, and end with this object."""

    def __init__(self, count: int = 1) -> None:
        self.count, self._has_failed = count, False
        self._pool = ThreadPoolExecutor(count - 1, "tvstokes") if count > 1 else None

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """Items are drawn in order and one at a time, so they may be read from a file. A failure ends the drawing."""
        if self._pool is None or (isinstance(items, list | tuple) and len(items) < 2):
            return list(map(function, items))
        numbered = enumerate(items)
        lock = threading.Lock()
        results = {}
        failures: list[BaseException] = []

        def work() -> None:
            try:
                while not failures:
                    with lock:
                        drawn = next(numbered, None)
                    if drawn is None:
                        return
                    results[drawn[0]] = function(drawn[1])
            except BaseException as error:
                failures.append(error)
                self._has_failed = True

        helpers = []
        with suppress(RuntimeError):  # at a limit on threads, those that exist do the work
            for _ in range((min(len(items), self.count) if isinstance(items, list | tuple) else self.count) - 1):
                helpers.append(self._pool.submit(work))
        work()
        helpers = [helper for helper in helpers if not helper.cancel()]
        try:
            wait(helpers)
        except KeyboardInterrupt:
            self._has_failed = True
            wait(helpers)
            raise
        if failures:
            raise failures.pop(0)
        return [results[n] for n in range(len(results))]

    def check_for_failure(self) -> None:
        """Raise if another task has failed. Long tasks call this, so that they end early."""
        if self._has_failed:
            raise CancelledError

    def bands(self, top: int, bottom: int, width: int) -> list[tuple[int, int]]:
        """Rows in even shares, one for each thread that they are worth."""
        height = bottom - top
        count = max(min(self.count, height, height * width // _LEAST_PIXELS), 1)
        return [(top + height * n // count, top + height * (n + 1) // count) for n in range(count)]

    def by_rows(self, kernel: Callable[..., R], shape: tuple[int, ...], *arguments: Any) -> list[R]:
        """Run a kernel, whose last argument is a band of rows, over all of planes of this shape."""
        if self._pool is None:
            return [kernel(*arguments, (0, shape[0]))]
        return self.map(lambda rows: kernel(*arguments, rows), self.bands(0, *shape))

    def pipeline(self, function: Callable[[int, tuple[int, int]], object], stages: int, length: int, lag: int) -> None:
        """Take each stage through `range(length)`, part by part, and at least `lag` behind the stage before."""
        reached = [0] * stages
        moved = threading.Condition()
        part = length if self._pool is None else max(lag, length // (8 * self.count))

        def run(stage: int) -> None:
            try:
                for start in range(0, length, part):
                    with moved:
                        reached[stage] = start
                        moved.notify_all()
                        while stage and reached[stage - 1] < min(start + part + lag, length):
                            moved.wait()
                    function(stage, (start, min(start + part, length)))
            finally:
                with moved:
                    reached[stage] = length
                    moved.notify_all()

        self.map(run, list(range(stages)))


ALONE = Threads()
