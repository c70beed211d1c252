"""The header of a checkpoint of format 1 or 2."""

import itertools
import json
from typing import Any

from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.model.record import PlaneRecord, Tally
from tvstokes_mpi.noise.colour import COMPONENTS
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.noise.photons import Photons
from tvstokes_mpi.options.options import DETECTOR
from tvstokes_mpi.pipeline.settings import Settings
from tvstokes_mpi.planning.tile_settings import TilePlan
from tvstokes_mpi.planning.tiling import Tiling
from tvstokes_mpi.progress import Progress
from tvstokes_mpi.restart.migration.old_facts import OldJob
from tvstokes_mpi.restart.serial import from_plain
from tvstokes_mpi.restart.state import Checkpoint, PieceState

Json = dict[str, Any]

# What runs of format 1 did, having no such options. The first are no longer the defaults.
_IMPLIED = {"noise": "white", "colour": "separate", "missing": "none"}
_OF_STACKS = {"stack_noise": "separate"}  # in format 2 as well
_ABSENT = {"strength": 1.0, "hot_pixels": "keep", "refine": False, "volume": False, "tile": None}


def migrate(version: int, text: bytes) -> tuple[Checkpoint, OldJob]:
    """Today's header, and what the old one says of its job. Its finished units are read later, by `old_units`."""
    saved = json.loads(text)
    options = saved["options"]
    implied = saved.get("implied", {})
    if version == 1:
        options = options | _IMPLIED | _ABSENT | dict.fromkeys(DETECTOR)
        implied = _IMPLIED
    image = saved["image"]
    if image["shape"][0] > 1:
        options = options | _OF_STACKS
        implied = implied | _OF_STACKS
    job = OldJob(options, tuple(image["shape"]), image["data_range"], image.get("digest"))
    header = Checkpoint(
        job=None,
        tiles=_tiles(saved.get("shared")),
        finished=_count_units(list(filter(None, saved["planes"]))),
        current=_current(saved),
        implied=implied,
        checksums=saved["checksums"],
    )
    return header, job


def _count_units(records: list[Json]) -> int:
    """Count the finished units. The old formats have a record for each of three joint colours, which are one unit."""
    return sum(record.get("component", COMPONENTS[0]) == COMPONENTS[0] for record in records)


def _tiles(shared: Json | None) -> TilePlan | None:
    if not shared:
        return None
    shape, core, margin, step = shared["tiles"]
    tiling = Tiling(tuple(shape), tuple(core), tuple(margin), step)
    return TilePlan(tiling, [from_plain(Settings, each) for each in shared["settings"]])


def _current(saved: Json) -> PieceState | None:
    """Return the solver's saved state, which belongs to the first piece that is not listed as finished."""
    current = saved["current"]
    if not current:
        return None
    leading = list(itertools.takewhile(bool, saved["planes"]))
    image = None
    if current["step"] == "image":
        image = from_plain(Progress, current["image"])
    return PieceState(
        piece=_count_units(leading),
        offset=current["offset"],
        noises=[from_plain(Noise, each) for each in current.get("noises", ())],
        colours=[plane_record(each) for each in current.get("colours", ())],
        parameters=from_plain(Parameters, current["parameters"]),
        tangent=from_plain(Progress, current["tangent"]),
        image=image,
        numbers=current["numbers"],
    )


def plane_record(entry: Json) -> PlaneRecord:
    """A plane's record from its entry in the report, which is what those formats keep of it."""
    used = entry["parameters"]
    about = entry.get("noise", {})
    photons = None
    if used.get("gain"):
        photons = Photons(used["gain"], used["dark_level"], used["read_noise"], used["sigma"], darkest=0.0)
    noise = Noise(
        used.get("noise", "white"),
        used["sigma"],
        shape=about.get("spectrum"),
        photons=photons,
        doubt=about.get("doubt"),
    )
    parameters = None
    if used["delta"]:
        parameters = Parameters(**{name: used[name] for name in Parameters.__annotations__})
    tally = Tally(
        tangent=_progress(entry["steps"]["tangent"]),
        image=_progress(entry["steps"]["image"]),
        hot_pixels_removed=entry.get("hot_pixels_removed", 0),
        clipped=entry.get("clipped", 0),
        dithered=entry.get("dithered", False),
    )
    return PlaneRecord(noise, parameters, tally)


def _progress(step: Json) -> Progress:
    columns = step.get("history", {})
    history = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return from_plain(Progress, step | {"history": history, "finished": True})
