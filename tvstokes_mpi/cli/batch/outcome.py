"""What became of each image of a batch, in lines for people and in the report."""

import sys
from collections import Counter
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path

from tvstokes_mpi.cli.batch.items import Item
from tvstokes_mpi.model.report import Report
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.run.names import NO_RECEIPT
from tvstokes_mpi.system.spool import Spool, SpooledList

REPORT_VERSION = 1

_MOST_NAMED = 10  # failures in the summary


class Status(Enum):
    """The values are for the report."""

    WRITTEN = "written"
    DONE_BEFORE = "done before"  # by this command, from this input
    KEPT = "kept"  # the output exists, and nothing tells how it was made
    FAILED = "failed"
    STOPPED = "stopped"
    LARGE = "large"  # it was only looked at, and is left for all ranks together


@dataclass(frozen=True)
class ItemResult:
    """What became of the item with this `number`. The `message` says why it failed, or what was found."""

    number: int
    status: Status
    message: str = ""
    warnings: list[str] = field(default_factory=list)
    report: Report | None = None


class Log:
    """Takes the outcomes on rank 0, and tells the user as they come in."""

    def __init__(self, items: list[Item], options: Options) -> None:
        self.statuses: dict[int, Status] = {}  # by the item's number
        self._entries: Spool[dict[str, object]] = Spool()  # of the report
        self._positions: dict[int, int] = {}  # of each item's entry in that spool
        self._items = items
        self._options = options
        self._finished = 0
        self._lacks_receipts = False

    def warn_of_left_out(self) -> None:
        for item in self._items:
            if item.left_out:
                _write(f"warning: {_of_left_out(item)}")

    def add(self, outcome: ItemResult) -> None:
        self.statuses[outcome.number] = outcome.status
        if outcome.status is not Status.LARGE:  # which only waits for all ranks
            self._finished += 1
        item = self._items[outcome.number]
        if self._options.report:
            self._positions[outcome.number] = self._entries.append(_entry(item, outcome))
        name = item.name
        for text in outcome.warnings:
            if not text.startswith(NO_RECEIPT):
                _write(f"warning: {name}: {text}")
            elif not self._lacks_receipts:  # which is a fault of the disk, and the same for every image
                self._lacks_receipts = True
                _write(f"warning: {text}")
        if outcome.status is Status.FAILED:
            _write(f"failed: {name}: {outcome.message}")
        elif outcome.status is Status.WRITTEN and not self._options.quiet:
            _write(f"[{self._finished}/{len(self._items)}] wrote {item.target}: {outcome.message}")

    def numbers_with(self, status: Status) -> list[int]:
        return sorted(number for number, each in self.statuses.items() if each is status)

    def summary(self) -> str:
        counts = Counter(self.statuses.values())
        words = {
            Status.WRITTEN: "written",
            Status.DONE_BEFORE: "done by an earlier run",
            Status.KEPT: "there already, of unknown origin, and kept (--overwrite replaces them)",
            Status.FAILED: "failed",
        }
        parts = [f"{counts[status]} {text}" for status, text in words.items() if counts[status]]
        if left := len(self._items) - sum(counts[status] for status in words):
            parts.append(f"{left} left to do")
        noun = "image" if len(self._items) == 1 else "images"
        text = f"of {len(self._items)} {noun}, {', '.join(parts) or 'none to do'}"
        failed = [self._items[number].name for number in self.numbers_with(Status.FAILED)]
        if failed:
            text += f": {', '.join(failed[:_MOST_NAMED])}"
        if len(failed) > _MOST_NAMED:
            text += f" and {len(failed) - _MOST_NAMED} more"
        return text

    def report(self) -> dict[str, object]:
        entries = SpooledList(self._entries, (self._positions[number] for number in sorted(self._positions)))
        return {"format_version": REPORT_VERSION, "images": entries}


def _entry(item: Item, outcome: ItemResult) -> dict[str, object]:
    """What the batch's report says of one image."""
    series = None
    dataset = None
    if item.choice:
        series = item.choice.series
        dataset = item.choice.dataset
    error = None
    if outcome.status is Status.FAILED:
        error = outcome.message
    return {
        "input": str(item.source),
        "series": series,
        "dataset": dataset,
        "output": str(Path(item.target)),
        "status": outcome.status.value,
        "error": error,
        "warnings": outcome.warnings,
        "left_out": list(item.left_out),
        "report": outcome.report,
    }


def _of_left_out(item: Item) -> str:
    names = ", ".join(item.left_out[:_MOST_NAMED])
    if len(item.left_out) > _MOST_NAMED:
        names += f" and {len(item.left_out) - _MOST_NAMED} more"
    return (
        f"of {item.source}, --series all leaves out {names}, as a mask, a thumbnail or the like; "
        "tvstokes denoise takes any image by --series or --dataset"
    )


def _write(text: str) -> None:
    sys.stderr.write(f"tvstokes: {text}\n")
    sys.stderr.flush()
