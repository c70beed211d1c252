"""Reading the checkpoint of any release as one of today's."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from tvstokes_mpi.io.writing.output import Output
from tvstokes_mpi.model.record import record
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.options import DETECTOR, Options
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.restart import checkpoint_file
from tvstokes_mpi.restart.moments import Finished

# What runs of format 1 did, having no such options. The first are no longer the defaults.
_IMPLIED = {"noise": "white", "colour": "separate", "missing": "none"}
_ABSENT = {"strength": 1.0, "hot_pixels": "keep", "refine": False}
_PLANES, _TOKEN = "planes.h5", "token"


def saved_header(options: Options, ranks: Ranks) -> dict[str, Any]:
    """Collective: that of the checkpoint to resume. Empty if there is none."""
    saved, path = {}, options.checkpoint
    with ranks.together():
        if path and options.resume and ranks.rank == 0 and path.exists():
            saved = checkpoint_file.read_header(path)
    saved = ranks.share(saved)
    return _from_format_1(saved) if saved and saved["format_version"] == 1 else saved


def as_begun(options: Options, saved: dict[str, Any]) -> Options:
    """A run that began under other defaults keeps them."""
    implied = Options.check(saved.get("implied", {}))
    unset = (name for name in saved.get("implied", {}) if getattr(options, name) in (None, "auto"))
    return replace(options, **{name: getattr(implied, name) for name in unset})


def _from_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    blank = record(Options(colour="separate"), Noise("white", 0.0), None) | {"dithered": False}
    planes = [blank | old | {"parameters": blank["parameters"] | old["parameters"]} for old in saved["planes"]]
    detector = dict.fromkeys(DETECTOR)
    return saved | {"implied": _IMPLIED, "options": saved["options"] | _IMPLIED | _ABSENT | detector, "planes": planes}


def old_files(saved: dict[str, Any]) -> tuple[str, ...]:
    """The names in the output's hidden folder that hold the finished planes of a checkpoint without digests."""
    return (_PLANES, _TOKEN) if saved.get("planes") and "digests" not in saved else ()


def recover_planes(
    saved: dict[str, Any], listed: dict[int, Finished], output: Output, ranks: Ranks
) -> dict[int, Finished]:
    """Collective: copy those planes into today's hidden output, if they are still there."""
    folder, copied = output.claim.folder, {}
    with ranks.together(), suppress(OSError, KeyError):
        if (folder / _TOKEN).read_text().startswith(f"{saved['output']} "):
            with checkpoint_file.open_own(folder / _PLANES) as file:
                for plane in sorted(listed)[ranks.rank :: ranks.size]:
                    copied[plane] = Finished(listed[plane].record, output.copy(file, plane))
    return {plane: each for part in ranks.collect(copied) for plane, each in part.items()}
