"""One image of a batch, on one rank or on all. Whatever goes wrong with it becomes its outcome."""

import gc
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from tvstokes_mpi.cli.batch.items import Containers, Item
from tvstokes_mpi.cli.batch.outcome import ItemResult, Status
from tvstokes_mpi.errors import AlreadyDone, Checkpointed, InputError
from tvstokes_mpi.io.disk.caches import exists
from tvstokes_mpi.model.report import Report
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.restart.receipt import read_receipt
from tvstokes_mpi.run.files import run_files
from tvstokes_mpi.run.phases.opening import InBatch, TooLarge
from tvstokes_mpi.run.summary import losses, summary
from tvstokes_mpi.system import signals


@dataclass(frozen=True)
class Runner:
    """The `options` are as the user gave them. An image with more values than `largest` is not solved by one rank."""

    items: list[Item]
    options: Options
    largest: float
    containers: Containers

    def is_stopped(self) -> bool:
        """Whether a signal has asked this process to take no further image."""
        return self.options.resume and bool(signals.received)

    def alone(self, number: int) -> ItemResult:
        """Denoise one image in this process, without a checkpoint or messages."""
        item = self.items[number]
        options = replace(self._options_of(item), quiet=True, checkpoint=None)
        try:
            if self._is_kept(item):
                return ItemResult(number, Status.KEPT)
            if self.options.resume and exists(_checkpoint_of(item)):
                return ItemResult(number, Status.LARGE)
            return self._run(number, options, Ranks(), InBatch(self.containers.of(item), self.largest))
        except TooLarge:
            return ItemResult(number, Status.LARGE)
        except InputError as error:
            return ItemResult(number, Status.FAILED, str(error))
        except Exception as error:  # ours, but no reason to give up the other files
            return ItemResult(number, Status.FAILED, f"an unforeseen {type(error).__name__}: {error}")

    def together(self, number: int, ranks: Ranks) -> ItemResult:
        """Collective: denoise one image on all ranks."""
        item = self.items[number]
        try:
            return self._run(number, self._options_of(item), ranks, InBatch(self.containers.of(item)))
        except InputError as error:
            return ItemResult(number, Status.FAILED, str(error))
        except Checkpointed:
            return ItemResult(number, Status.STOPPED)

    def _options_of(self, item: Item) -> Options:
        checkpoint = _checkpoint_of(item) if self.options.resume else None
        return replace(item.options_from(self.options), report=None, checkpoint=checkpoint)

    def _is_kept(self, item: Item) -> bool:
        """Whether something has the output's name that has no receipt, as on a disk that cannot hold one."""
        target = Path(item.target)
        if self.options.overwrite or not exists(target) or read_receipt(target, on_output=True):
            return False
        return target.is_file() or any(target.iterdir())

    def _run(self, number: int, options: Options, ranks: Ranks, in_batch: InBatch) -> ItemResult:
        item = self.items[number]
        try:
            with _warnings_collected() as texts:
                report = run_files(
                    item.source, item.target, options, ranks, in_batch, holds_report=bool(self.options.report)
                )
        except AlreadyDone:
            return ItemResult(number, Status.DONE_BEFORE)
        finally:
            gc.collect(1)  # tifffile's objects hold a file's metadata in reference cycles, which are still young
        message = _findings(report, options)
        return ItemResult(number, Status.WRITTEN, message, texts, report if self.options.report else None)


def _checkpoint_of(item: Item) -> Path:
    return Path(item.target.rstrip("/") + ".checkpoint")


def _findings(report: Report, options: Options) -> str:
    text = next(line for line in summary(report, options, has_colours=False) if "noise" in line)
    if report["not_kept"]:
        text += f"; {losses('it', report['not_kept'])}"
    return text


@contextmanager
def _warnings_collected() -> Iterator[list[str]]:
    """Collect the texts of warnings. Python would show each text only once, and not say which file it is about."""
    texts: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: texts.append(str(message))
        yield texts
