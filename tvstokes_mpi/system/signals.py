"""Noting the signals by which a scheduler announces the end of a job. Imports nothing slow."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SIGNALS = (signal.SIGUSR1, signal.SIGTERM)

received: set[int] = set()


def listen() -> None:
    """Record these signals from now on, instead of letting them end the process."""
    for number in _SIGNALS:
        signal.signal(number, _note)


def _note(number: int, frame: object) -> None:
    received.add(number)


def interrupt_on_sigterm() -> None:
    """Make SIGTERM act like Ctrl-C, which removes the hidden files. It is for a run that has no checkpoint."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if signal.SIGTERM in received:
        raise KeyboardInterrupt


@contextmanager
def listening() -> Iterator[None]:
    """Note the signals for a while, as `listen` does. Only the main thread can."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = {number: signal.getsignal(number) for number in _SIGNALS}
    listen()
    try:
        yield
    finally:
        if _note not in previous.values():  # or else the caller listens too, as a batch does
            received.clear()
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
