"""Telling the user on standard error how a run is going: a bar in a terminal, sparse lines in a log."""

import math
import shutil
import sys
import time

from tvstokes_mpi.model.report import Report
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.planning.tiling import Tiling
from tvstokes_mpi.progress import Progress
from tvstokes_mpi.run.summary import summary

_BAR_WIDTH = 20
_REDRAW_SECONDS = 0.1
_FIRST_LINE_SECONDS, _MOST_LINE_SECONDS = 10, 300
_COMPILING_LINE_SECONDS = 3
_TITLES = {"tangent": "step 1", "image": "step 2"}


def duration(seconds: float) -> str:
    """Seconds, for people."""
    if seconds < 10:
        return f"{seconds:.2g} s"
    if seconds < 100:
        return f"{seconds:.0f} s"
    if seconds < 6000:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"


def _sides(sizes: tuple[int, ...]) -> str:
    return " x ".join(map(str, sizes))


class Display:
    """Shows a run's messages and its progress. It is silent on every rank but 0, and with the option `quiet`."""

    def __init__(self, options: Options, rank: int, planes: int) -> None:
        self._options = options
        self._planes = planes
        self._silent = options.quiet or rank > 0
        self._bar = sys.stderr.isatty() if options.progress == "auto" else options.progress == "bar"
        self._interval = _REDRAW_SECONDS if self._bar else _FIRST_LINE_SECONDS
        self._due = time.monotonic() + (0 if self._bar else self._interval)
        self._drawn = False
        self._began = time.monotonic()
        self._skipped = 0
        self._compiling_since: float | None = None

    def say(self, text: str) -> None:
        """A line that stays."""
        self.clear()
        self._write(f"tvstokes: {text}\n")

    def clear(self) -> None:
        """Take the bar away."""
        if self._drawn:
            self._write("\r\x1b[K")
            self._drawn = False

    def begin(self, finished_planes: int) -> None:
        """The solving starts now, with some planes done by an earlier run."""
        self._began = time.monotonic()
        self._skipped = finished_planes

    def compiling(self, finished: int) -> None:
        """Show that kernels are being compiled, of which so many are `finished`."""
        now = time.monotonic()
        if self._compiling_since is None:
            self._compiling_since = now
            self.say("compiling for this machine, once; that takes 10 to 30 seconds")
        elif now >= self._due:
            text = f"  {now - self._compiling_since:.0f} s, at kernel {finished + 1}"
            if self._bar:
                self._redraw(text)
            else:
                self._write(f"{text}\n")
        else:
            return
        self._due = now + (_REDRAW_SECONDS if self._bar else _COMPILING_LINE_SECONDS)

    def iterating(self, plane: int, step: str, progress: Progress) -> None:
        """Show the step's progress or, once a plane gives its measure, that of the whole stack."""
        if self._silent or time.monotonic() < self._due:
            return
        text = f"{_TITLES[step]}, iteration {progress.iterations}"
        if progress.checks:
            _, gap = progress.checks[-1]
            text += f", gap {gap:.1e}"
        if self._planes > 1:
            text = f"plane {plane + 1} of {self._planes}, {text}"
        if plane > self._skipped:
            share = plane / self._planes
            left = (time.monotonic() - self._began) * (self._planes - plane) / (plane - self._skipped)
        else:
            tol = self._options.tolerance if self._options.stop == "gap" else 0
            expected = min(progress.expected_iterations(tol), self._options.cap)
            share = min(progress.iterations / expected, 1)
            left = progress.seconds * (1 / share - 1) if progress.checks else math.nan
        self._show(share, text if math.isnan(left) else f"{text}, {duration(left)} left")

    def tiling(self, cut: Tiling, count: int, weights: tuple[float, ...], reason: str) -> None:
        """How a tiled run will go."""
        if len(weights) == 3:
            spacing = " : ".join(f"{1 / weight:.3g}" for weight in weights)
            self.say(f"solving volumes of {_sides(cut.shape)} voxels, spaced {spacing}")
        if cut.count > 1 or reason:
            text = f"solving in {count} tiles of {_sides(cut.core)}, with margins of {_sides(cut.margin)}"
            self.say(f"{reason}; {text}" if reason else text)

    def at_tile(self, done: int, count: int) -> None:
        """Show how many tiles are finished."""
        if not self._silent and done > self._skipped and time.monotonic() >= self._due:
            left = (time.monotonic() - self._began) * (count - done) / (done - self._skipped)
            self._show(done / count, f"tile {done + 1} of {count}, {duration(left)} left")

    def _show(self, share: float, text: str) -> None:
        if self._bar:
            filled = round(share * _BAR_WIDTH)
            self._redraw(f"[{'#' * filled}{'.' * (_BAR_WIDTH - filled)}] {text}")
        else:
            self.say(text)
            self._interval = min(2 * self._interval, _MOST_LINE_SECONDS)
        self._due = time.monotonic() + self._interval

    def _redraw(self, line: str) -> None:
        self._write(f"\r\x1b[K{line[: shutil.get_terminal_size().columns - 1]}")
        self._drawn = True

    def summarise(self, report: Report, has_colours: bool) -> None:
        """Say what was found and done. `has_colours` says whether the option `colour` could have made a difference."""
        if self._silent:
            return
        for line in summary(report, self._options, has_colours):
            self.say(line)
        steps = report["steps"].values()
        if any(step["iterations"] for step in steps):
            self.say(f"solved to a gap of {max(step['gap'] for step in steps):.1e} in {duration(report['seconds'])}")

    def _write(self, text: str) -> None:
        if not self._silent:
            sys.stderr.write(text)
            sys.stderr.flush()
