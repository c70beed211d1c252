"""When checkpoints are written, what goes into them, and how a run continues from one."""

import shlex
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict
from typing import Any

import numpy as np

from tvstokes_mpi import signals
from tvstokes_mpi.errors import Checkpointed, InputError
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.writing.claim import Claim
from tvstokes_mpi.io.writing.output import Output
from tvstokes_mpi.io.writing.publishing import real
from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.options import Options, flag
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import Part, Subdomain
from tvstokes_mpi.report import Progress
from tvstokes_mpi.restart import checkpoint_file
from tvstokes_mpi.restart.ledger import decisive
from tvstokes_mpi.restart.moments import Finished, Restart
from tvstokes_mpi.solvers.base import Solver
from tvstokes_mpi.workspace import Planes, Workspace


class Checkpoints(Restart):
    """Creating one is collective. It claims the checkpoint, and refuses a `saved` header made with other options."""

    def __init__(
        self, saved: dict[str, Any], stack: Stack, options: Options, ranks: Ranks, output: Output, cleanup: ExitStack
    ) -> None:
        assert options.checkpoint
        self._path = path = options.checkpoint
        self._saved, self._options, self._ranks, self._output = saved, options, ranks, output
        self._claim = Claim(path, "checkpoint", ranks, cleanup)
        self._claim.keep = False
        with suppress(OSError):
            if ranks.rank == 0:
                self._claim.clear()
        self._finished: dict[int, Finished] = {}
        self._header: dict[str, Any] = {
            "options": decisive(options),
            "image": {"shape": [stack.axes.count, *stack.shape], "data_range": stack.data_range},
            "implied": saved.get("implied", {}),
            "current": None,
        }
        self._carried: dict[str, Part] = {}
        self._piece: dict[str, Any] = {}
        self._colours: dict[str, Part] = {}
        self._current: dict[str, Any] = {}  # the saved state of the interrupted plane, until that is taken up
        self._written = time.monotonic()
        self._compare_image()
        for name, value in self._saved.get("options", {}).items():
            if (now := self._header["options"].get(name)) != value:
                then, now = ("not given" if each is None else each for each in (value, now))
                raise InputError(
                    f"the checkpoint {path} was made with other parameters: {flag(name)} was {then} and is now {now}"
                )

    def _compare_image(self) -> None:
        saved = self._saved.get("image", {})
        if any(saved.get(key, value) != value for key, value in self._header["image"].items()):
            raise InputError(f"the checkpoint {self._path} was made from another image")

    def check_pixels(self, mark: str) -> None:
        """Refuse a checkpoint that was made from other pixels."""
        self._header["image"]["digest"] = mark
        self._compare_image()

    def follow(self, units: list[Sequence[int]], shared: dict[str, Any]) -> None:
        """Take the order of a run's work, and what `Surveyed.settle` gave."""
        self._order, self._header["shared"] = [unit for group in units for unit in group], shared
        if self._saved.get("shared", {}) != shared:
            self._saved = {"implied": self._header["implied"]}

    def finished_planes(self) -> dict[int, Finished]:
        """Those that the saved checkpoint lists. Older ones give no digests."""
        records = self._saved.get("planes", [])
        listed = zip(self._order, records, self._saved.get("digests", [[]] * len(records)), strict=False)
        return {plane: Finished(record, digests) for plane, record, digests in listed if record}

    def take_up(self, finished: dict[int, Finished], mid_plane: bool) -> None:
        """The hidden output holds these planes. The saved state is that of the first plane that was not listed."""
        self._finished, listed = finished, set(self.finished_planes())
        if mid_plane and listed == set(finished):
            self._current = self._saved.get("current") or {}
        if (lost := len(listed - set(finished))) and self._ranks.rank == 0:
            warnings.warn(
                f"the unfinished output that goes with {self._path} has lost {lost} of its {len(listed)} parts; "
                "they are solved again",
                stacklevel=1,
            )

    def check_for_signal(self) -> None:
        if signals.received:
            raise self._stop()

    def _stop(self) -> Checkpointed:
        return Checkpointed(f"stopped by a signal; continue with --checkpoint {shlex.quote(str(self._path))} --resume")

    def write_blank(self) -> None:
        """Collective: a run that is stopped before it has begun leaves a checkpoint like any other."""
        if not self._saved:
            checkpoint_file.write(self._ranks, self._claim, self._path, self._header | {"planes": []}, {})

    def offset(self, surveyed: float) -> float:
        return float(self._current.get("offset", surveyed))

    def noises(self) -> list[Noise] | None:
        return [Noise.from_stored(each) for each in self._current.get("noises", ())] or None

    def begin_piece(self, offset: float, noises: list[Noise]) -> None:
        self._piece = {"offset": offset, "noises": [noise.stored() for noise in noises], "colours": []}

    def finished_colours(self, parts: Callable[[int], dict[str, Part]]) -> list[dict[str, Any]]:
        records = self._current.get("colours", [])
        for n, record in enumerate(records):
            checkpoint_file.read_parts(self._ranks, self._path, self._saved, parts(n))
            self.finish_colour(record, parts(n))
        return list(records)

    def finish_colour(self, record: dict[str, Any], parts: dict[str, Part]) -> None:
        self._piece["colours"].append(record)
        self._colours |= parts

    def parameters(self) -> Parameters | None:
        return Parameters(**self._current["parameters"]) if self._current else None

    def begin(self, parameters: Parameters) -> None:
        self._header["current"] = self._piece | {"parameters": asdict(parameters)}
        self._carried = {}

    def tangents(self, field: Subdomain, workspace: Workspace) -> tuple[Planes, Progress] | None:
        if self._current.get("step") != "image":
            return None
        tangents, progress = workspace.planes(field.frame.shape, 2), Progress(**self._current["tangent"])
        self.carry(field, tangents, progress)
        checkpoint_file.read_parts(self._ranks, self._path, self._saved, self._carried)
        field.exchange(tangents)
        return tangents, progress

    def carry(self, field: Subdomain, tangents: Planes, progress: Progress) -> None:
        self._header["current"]["tangent"] = asdict(progress)
        self._carried = {f"tangent{n}": field.part(plane) for n, plane in enumerate(tangents)}

    def restore(self, step: str, solver: Solver) -> Progress:
        current, self._current = self._current, {}
        if not current:
            return Progress()
        checkpoint_file.read_parts(self._ranks, self._path, self._saved, solver.state())
        solver.numbers.update(current["numbers"])
        solver.restored()
        return Progress(**current[step])

    def pause(self, step: str, solver: Solver, progress: Progress) -> None:
        due, stop = self._poll()
        if due:
            self._header["current"] |= {"step": step, step: asdict(progress), "numbers": solver.numbers}
            self._write(solver.state() | self._carried | self._colours, stop)

    def between_pieces(self, finished: dict[int, Finished]) -> None:
        self._finished, self._header["current"] = finished, None
        self._colours = {}
        due, stop = self._poll()
        if due:
            self._write({}, stop)

    def wants_pause(self) -> bool:
        return bool(signals.received) or time.monotonic() - self._written >= self._options.checkpoint_every

    def release(self) -> None:
        self._carried, self._colours = {}, {}

    def _poll(self) -> tuple[bool, bool]:
        """Whether any rank's clock or signal asks for a checkpoint, and whether any asks to stop."""
        urgency = self._ranks.max(np.array([2 if signals.received else int(self.wants_pause())]))[0]
        return urgency > 0, urgency > 1

    def _write(self, parts: dict[str, Part], stop: bool) -> None:
        listed = [self._finished.get(plane) for plane in self._order]
        while listed and not listed[-1]:
            listed.pop()
        planes = {"planes": [n and n.record for n in listed], "digests": [n and n.digests for n in listed]}
        try:
            if listed:
                self._output.flush()
                self._output.claim.keep = True
            checkpoint_file.write(self._ranks, self._claim, self._path, self._header | planes, parts)
        except InputError as error:
            if stop:
                raise InputError(f"stopped by a signal, but without a new checkpoint: {error}") from error
            if self._ranks.rank == 0:
                warnings.warn(f"going on without a new checkpoint: {error}", stacklevel=1)
        self._written = time.monotonic()
        if stop:
            raise self._stop()

    def remove(self) -> None:
        """Collective: the output is in place, so the checkpoint has done its job."""
        with suppress(OSError, InputError):
            if self._ranks.rank == 0:
                self._claim.confirm()
                real(self._path).unlink()
        self._ranks.barrier()
