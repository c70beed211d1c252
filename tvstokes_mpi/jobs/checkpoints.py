"""When checkpoints are written, what goes into them, and how a run continues from one."""

import hashlib
import time
import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi import signals
from tvstokes_mpi.errors import Checkpointed, InputError
from tvstokes_mpi.io import checkpoint
from tvstokes_mpi.io.output import Output
from tvstokes_mpi.io.paths import partial_name, real
from tvstokes_mpi.io.stack import Stack
from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.options import DETECTOR, Options, flag
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import Part
from tvstokes_mpi.report import Progress
from tvstokes_mpi.solvers.base import Solver
from tvstokes_mpi.stages.intake import Survey
from tvstokes_mpi.stages.restart import Restart
from tvstokes_mpi.stages.steps import Steps
from tvstokes_mpi.workspace import Planes

# The options that decide the result. Schwarz's iterates also depend on its subdomains.
_DECISIVE = (
    "method",
    "variant",
    "sigma",
    "delta",
    "alpha",
    "epsilon",
    "data_range",
    "tune",
    "precision",
    "nan",
    "stop",
    "noise",
    *DETECTOR,
    "strength",
    "hot_pixels",
    "colour",
    "refine",
)
_DECISIVE_FOR_SCHWARZ = ("grid", "overlap", "inner_iter", "relaxation")


class Checkpoints(Restart):
    """Creating one refuses a `saved` header that was made with other options."""

    def __init__(
        self, path: Path, saved: dict[str, Any], stack: Stack, options: Options, ranks: Ranks, output: Output
    ) -> None:
        self._path, self._saved, self._options, self._ranks, self._output = path, saved, options, ranks, output
        names = _DECISIVE + (_DECISIVE_FOR_SCHWARZ if options.method == "schwarz" else ())
        names += ("save",) if options.colour == "joint" else ()  # the finished colours' tau is kept only on request
        decisive = {name: getattr(options, name) for name in names} | {
            "tol": options.tolerance,
            "max_iter": options.cap,
            "noise": options.noise_model,
        }
        self._header: dict[str, Any] = {
            "options": {name: "x".join(map(str, v)) if isinstance(v, tuple) else v for name, v in decisive.items()},
            "image": {"shape": [stack.axes.count, *stack.shape], "data_range": stack.data_range},
            "implied": saved.get("implied", {}),
            "planes": [],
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
        if any(self._saved["image"][key] != value for key, value in self._header["image"].items() if self._saved):
            raise InputError(f"the checkpoint {self._path} was made from another image")

    def take_up(self, surveys: list[Survey], dtype: np.dtype[Any], mid_plane: bool) -> None:
        """Collective: check that the pixels are the checkpoint's, and prepare the output to go with it."""
        digests = np.array([found.digest for found in surveys], "<u8")
        self._header["image"]["digest"] = hashlib.sha256(digests.tobytes()).hexdigest()
        self._compare_image()
        planes = self._saved.get("planes", [])
        if self._output.prepare(dtype, self._saved["output"] if planes else None) or not planes:
            self._header["planes"] = planes
            self._current = (mid_plane and self._saved.get("current")) or {}
        elif self._ranks.rank == 0:
            warnings.warn(
                f"the unfinished output that goes with {self._path} is gone; starting from the first plane",
                stacklevel=1,
            )
        self._header["output"] = self._output.token

    def finished_planes(self) -> list[dict[str, Any]]:
        return list(self._header["planes"])

    def resumed(self, found: Survey) -> Survey:
        return replace(found, offset=self._current["offset"]) if self._current else found

    def noises(self) -> list[Noise] | None:
        return [Noise.from_stored(each) for each in self._current.get("noises", ())] or None

    def begin_piece(self, offset: float, noises: list[Noise]) -> None:
        self._piece = {"offset": offset, "noises": [noise.stored() for noise in noises], "colours": []}

    def finished_colours(self, parts: Callable[[int], dict[str, Part]]) -> list[dict[str, Any]]:
        records = self._current.get("colours", [])
        for n, record in enumerate(records):
            checkpoint.read_parts(self._ranks, self._path, self._saved, parts(n))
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

    def tangents(self, steps: Steps) -> tuple[Planes, Progress] | None:
        if self._current.get("step") != "image":
            return None
        tangents, progress = steps.workspace.planes(steps.d0.shape, 2), Progress(**self._current["tangent"])
        self.carry(steps, tangents, progress)
        checkpoint.read_parts(self._ranks, self._path, self._saved, self._carried)
        steps.extended.exchange(tangents)
        return tangents, progress

    def carry(self, steps: Steps, tangents: Planes, progress: Progress) -> None:
        self._header["current"]["tangent"] = asdict(progress)
        self._carried = {f"tangent{n}": steps.extended.part(plane) for n, plane in enumerate(tangents)}

    def restore(self, step: str, solver: Solver) -> Progress:
        current, self._current = self._current, {}
        if not current:
            return Progress()
        checkpoint.read_parts(self._ranks, self._path, self._saved, solver.state())
        solver.numbers.update(current["numbers"])
        solver.restored()
        return Progress(**current[step])

    def pause(self, step: str, solver: Solver, progress: Progress) -> None:
        due, stop = self._poll()
        if due:
            self._header["current"] |= {"step": step, step: asdict(progress), "numbers": solver.numbers}
            self._write(solver.state() | self._carried | self._colours, stop)

    def between_pieces(self, records: list[dict[str, Any]]) -> None:
        self._header |= {"planes": list(records), "current": None}
        self._colours = {}
        due, stop = self._poll()
        if due:
            self._write({}, stop)

    def _poll(self) -> tuple[bool, bool]:
        """Whether any rank's clock or signal asks for a checkpoint, and whether any asks to stop."""
        late = time.monotonic() - self._written >= self._options.checkpoint_every
        urgency = self._ranks.max(np.array([2 if signals.received else int(late)]))[0]
        return urgency > 0, urgency > 1

    def _write(self, parts: dict[str, Part], stop: bool) -> None:
        if self._header["planes"]:
            self._output.flush()
            self._output.keep = True
        checkpoint.write(self._ranks, self._path, self._header, parts)
        self._written = time.monotonic()
        if stop:
            raise Checkpointed(f"stopped by a signal; continue with --checkpoint {self._path} --resume")

    def remove(self) -> None:
        """The output is in place, so the checkpoint has done its job."""
        if self._ranks.rank == 0:
            for path in (real(self._path), partial_name(self._path)):
                path.unlink(missing_ok=True)
