"""The report of a run, as users get it: a dictionary, and its JSON. docs/command.md has the keys."""

import io
import json
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.model.record import PlaneRecord, Tally
from tvstokes_mpi.noise import stored
from tvstokes_mpi.noise.colour import COMPONENTS
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.options import DETECTOR, Options
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.plane.intake import Survey
from tvstokes_mpi.planning.pieces import pieces_by_channel, weights_of
from tvstokes_mpi.progress import Progress
from tvstokes_mpi.restart.ledger import Ledger
from tvstokes_mpi.run.engine import Engine
from tvstokes_mpi.version import __version__

REPORT_VERSION = 1

Report = dict[str, Any]


def build_report(engine: Engine, ledger: Ledger, surveys: list[Survey], dtype: np.dtype[Any], ranks: Ranks) -> Report:
    """Collective: the report of a run whose work is all in rank 0's ledger."""
    if ranks.rank > 0:
        return ranks.share({})
    stack = engine.work.stack
    shape = list(stack.axes.shape)
    shape[stack.axes.y], shape[stack.axes.x] = stack.shape
    method = engine.describe(ledger)
    planes = _of_planes(engine, ledger)

    tiles = None
    if method.tiling:
        tiles = {
            "shape": list(method.tiling.core),
            "margin": list(method.tiling.margin),
            "count": ledger.count,
            "gap": max(step["gap"] for step in planes["steps"].values()),
            "seam": method.seam,
        }
    report = {
        "format_version": REPORT_VERSION,
        "shape": shape,
        "ranks": ranks.size,
        "grid": list(method.grid),
        "overlap": list(method.overlap),
        "projection": method.projection,
        "tiles": tiles,
        "workers": method.workers,
        "output_dtype": dtype.name,
        "missing": sum(found.missing for found in surveys),
        **planes,
        "noise_model": _noise_model(engine, ledger),
        "versions": _versions(),
    }
    return ranks.share(report)


def encoded(report: Report) -> bytes:
    """Piece by piece, as `json.dumps` would hold several times as much for a long stack."""
    text = io.BytesIO()
    text.writelines(piece.encode() for piece in json.JSONEncoder(indent=2).iterencode(report))
    text.write(b"\n")
    return text.getvalue()


def _of_planes(engine: Engine, ledger: Ledger) -> Report:
    """The entry of the only plane or volume, or else the entries of all with what they have in common."""
    options = engine.options
    entries: dict[int, Report] = {}
    total = Tally()
    for piece, planes in enumerate(engine.work.pieces):
        records = engine.records(ledger, piece)
        for n, record in enumerate(records):
            entry = entry_of_plane(record, options)
            if len(records) > 1:
                entry["component"] = COMPONENTS[n]
            if options.volume:
                spacing = [1 / weight for weight in weights_of(engine.work.stack, options)]
                entry["parameters"] |= {"volume": True, "spacing": spacing}
            entries[planes[n]] = entry
            total += record.tally
    in_order = [entries[plane] for plane in sorted(entries)]
    if len(in_order) == 1:
        return in_order[0]

    solved = [entry for entry in in_order if entry["parameters"]["delta"]]
    if not solved:
        solved = in_order[:1]
    common = {}
    for key in ("parameters", "noise"):
        common[key] = _in_common([entry[key] for entry in solved])
    return common | _of_tally(total, with_course=False) | {"planes": in_order}


def _noise_model(engine: Engine, ledger: Ledger) -> Report | None:
    """What --save-noise writes: the models that each channel shares, or else those of its first piece."""
    channels = []
    for channel, numbers in pieces_by_channel(engine.work.stack, engine.work.pieces).items():
        if len(numbers) > 1 and engine.options.sharing == "separate":
            return None
        models = engine.shared[channel] if engine.shared else []
        channels.append(models or [record.noise for record in engine.records(ledger, numbers[0])])
    return stored.to_document(channels)


def _in_common(dictionaries: list[Report]) -> Report:
    """With None for each value that differs between them."""
    common = dict(dictionaries[0])
    for name, value in common.items():
        if any(each[name] != value for each in dictionaries):
            common[name] = None
    return common


def entry_of_plane(record: PlaneRecord, options: Options) -> Report:
    entry = {"parameters": _of_parameters(record, options), "noise": _of_noise(record.noise)}
    if options.refine:
        entry["noise"]["block"] = record.noise.block
    return entry | _of_tally(record.tally, with_course=True)


def _of_parameters(record: PlaneRecord, options: Options) -> Report:
    """As options, they repeat the run. A plane that was not solved has a sigma of 0, and no delta."""
    if record.parameters:
        used = asdict(record.parameters)
    else:
        used = {field.name: None for field in fields(Parameters)}
        used["sigma"] = 0.0
    used |= {"method": options.method, "tol": options.tolerance, "max_iter": options.cap, "stop": options.stop}
    used |= {"precision": options.precision, "tune": options.tune}
    if options.method == "schwarz":
        used |= {"inner_iter": options.inner_iter, "relaxation": options.relaxation}
    used["noise"] = record.noise.name
    for name in DETECTOR:
        used[name] = getattr(record.noise.photons, name, None)
    for name in ("strength", "hot_pixels", "colour", "refine"):
        used[name] = getattr(options, name)
    return used


def _of_noise(noise: Noise) -> Report:
    entry: Report = {"correlation": None, "spectrum": None, "doubt": noise.doubt}
    entry |= {"curve": None, "tails": noise.tails, "error": round(noise.error, 3)}
    entry["share"] = round(noise.traits["share"], 3) if "share" in noise.traits else None
    if noise.curve:
        entry["curve"] = {"brightness": noise.curve.brightness, "sigma": noise.curve.levels}
    if noise.shape:
        entry["correlation"] = [round(each, 3) for each in noise.correlation]
        entry["spectrum"] = [float(f"{each:.3g}") for each in noise.shape]
    return entry


def _of_tally(tally: Tally, with_course: bool) -> Report:
    return {
        "hot_pixels_removed": tally.hot_pixels_removed,
        "seconds": tally.tangent.seconds + tally.image.seconds,
        "steps": {"tangent": _of_step(tally.tangent, with_course), "image": _of_step(tally.image, with_course)},
        "clipped": tally.clipped,
        "dithered": tally.dithered,
    }


def _of_step(progress: Progress, with_course: bool) -> Report:
    entry = {name: getattr(progress, name) for name in ("iterations", "gap", "converged", "seconds", "energy")}
    if with_course:
        entry["checks"] = [list(check) for check in progress.checks]
    if with_course and progress.history:
        entry["history"] = {}
        for name in progress.history[0]:
            entry["history"][name] = [point[name] for point in progress.history]
    return entry


def _versions() -> dict[str, str]:
    import h5py
    import numba
    import scipy

    return {"tvstokes_mpi": __version__} | {module.__name__: module.__version__ for module in (np, scipy, numba, h5py)}
