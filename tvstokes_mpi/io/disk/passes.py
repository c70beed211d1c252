"""Passes over a file, in steps that the ranks share. A pass can be stopped between two turns, and taken up there."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from tvstokes_mpi.io.disk.digest import MODULUS
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.parallel.geometry import share_of
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.system.threads import ALONE, Threads
from tvstokes_mpi.workspace import Array

STEP_BYTES = 1 << 22  # of pixels that a thread holds in a step, unless a chunk is larger
STEPS_PER_TURN = 16  # that a rank takes before it hears of a signal or a failure on another


@dataclass(frozen=True)
class Statistics:
    """The count, range, mean and variance of some values. Those of two sets add up to those of both."""

    count: int = 0
    mean: float = 0.0
    variance: float = 0.0
    low: float = math.inf
    high: float = -math.inf

    @classmethod
    def of(cls, values: Array) -> "Statistics":
        if not values.size:
            return cls()
        values = values.astype(np.float64)
        return cls(values.size, float(values.mean()), float(values.var()), float(values.min()), float(values.max()))

    def __add__(self, other: "Statistics") -> "Statistics":
        count = self.count + other.count
        if not count:
            return self
        share = other.count / count
        shift = other.mean - self.mean
        variance = (1 - share) * self.variance + share * other.variance + share * (1 - share) * shift * shift
        return Statistics(
            count, self.mean + share * shift, variance, min(self.low, other.low), max(self.high, other.high)
        )


@dataclass(frozen=True)
class Findings:
    """What some steps have found. They add up."""

    read: int = 0  # the digest of the pixels that were read
    written: int = 0  # and of those that were written
    unreadable: int = 0  # regions
    statistics: Statistics = field(default_factory=Statistics)

    def __add__(self, other: "Findings") -> "Findings":
        return Findings(
            read=(self.read + other.read) % MODULUS,
            written=(self.written + other.written) % MODULUS,
            unreadable=self.unreadable + other.unreadable,
            statistics=self.statistics + other.statistics,
        )


@dataclass
class Mark:
    """How far a pass has come."""

    steps: int = 0
    findings: Findings = field(default_factory=Findings)


@dataclass(frozen=True)
class Passes:
    """Who makes passes. Messages name the `target`. `marks` has one for each pass that has begun, by its name."""

    ranks: Ranks
    target: Path
    check_for_signal: Callable[[], None] = lambda: None
    threads: Threads = ALONE
    marks: dict[str, Mark] = field(default_factory=dict)

    def run(
        self,
        name: str,
        count: int,
        step: Callable[[int], Findings | None],
        per_turn: int = STEPS_PER_TURN,
        after_turn: Callable[[range], None] = lambda steps: None,
    ) -> Findings:
        """Collective: have one rank take each of `count` steps. A step must bear being taken twice."""
        ranks = self.ranks
        mark = self.marks.setdefault(f"{name} in {count} steps", Mark())
        while mark.steps < count:
            turn = range(mark.steps, min(mark.steps + per_turn * ranks.size, count))
            share = share_of(len(turn), ranks.size, ranks.rank)
            found = Findings()
            with ranks.together(naming=True), opening(self.target, "write"):
                self.check_for_signal()
                for each in self.threads.map(step, list(turn[share.start : share.stop])):
                    if each:
                        found += each
            of_all = ranks.share(ranks.combine_at_root(found, operator.add))
            assert of_all
            mark.findings += of_all
            mark.steps = turn.stop
            after_turn(turn)
        return mark.findings

    def anew(self) -> "Passes":
        """Return passes without bookmarks, for work that no later run resumes."""
        return replace(self, marks={})

    def has_begun(self, name: str) -> bool:
        return any(key.startswith(name) for key in self.marks)
