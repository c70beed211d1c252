"""The report of a run, as users get it: a dictionary. docs/command.md has the keys."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, cast

import numpy as np

from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.model.record import PlaneRecord, Tally
from tvstokes_mpi.model.report import (
    NoiseReport,
    ParametersReport,
    PlaneReport,
    Report,
    StepReport,
    TallyReport,
    TilesReport,
)
from tvstokes_mpi.model.survey import Survey
from tvstokes_mpi.noise import stored
from tvstokes_mpi.noise.colour import COMPONENTS
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.options.options import DETECTOR, Options
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.planning.pieces import pieces_by_channel, weights_of
from tvstokes_mpi.progress import Progress
from tvstokes_mpi.restart.ledger import Ledger
from tvstokes_mpi.run.engine import Engine
from tvstokes_mpi.system.spool import Spool, SpooledList
from tvstokes_mpi.version import __version__

REPORT_VERSION = 1


def build_report(engine: Engine, ledger: Ledger, surveys: list[Survey], dtype: np.dtype[Any], ranks: Ranks) -> Report:
    """Collective: the report of a run whose work is all in rank 0's ledger.

    Only rank 0 has its `planes`, and not in memory. `completed` makes the report that a program gets.
    """
    if ranks.rank > 0:
        return cast(Report, ranks.share(None))
    report = _of_run(engine, ledger, surveys, dtype, ranks.size)
    ranks.share({key: value for key, value in report.items() if key != "planes"})
    return report


def completed(report: Report, ranks: Ranks) -> Report:
    """Collective: return the report with its `planes` as a plain list, on every rank."""
    planes = ranks.share(list(report.get("planes", ())))
    if planes:
        report["planes"] = planes
    return report


def _of_run(engine: Engine, ledger: Ledger, surveys: list[Survey], dtype: np.dtype[Any], ranks: int) -> Report:
    stack = engine.work.stack
    approach = engine.describe(ledger)
    planes, overall = _of_planes(engine, ledger)
    tiles = None
    if approach.tiling:
        tiles = TilesReport(
            shape=list(approach.tiling.core),
            margin=list(approach.tiling.margin),
            count=ledger.count,
            gap=max(step["gap"] for step in overall["steps"].values()),
            seam=approach.seam,
        )
    report: Report = {
        "format_version": REPORT_VERSION,
        "shape": list(stack.axes.with_footprint(stack.axes.shape, stack.shape)),
        "ranks": ranks,
        "grid": list(approach.grid),
        "overlap": list(approach.overlap),
        "projection": approach.projection,
        "tiles": tiles,
        "workers": approach.workers,
        "output_dtype": dtype.name,
        "output_range": list(engine.options.output_range or ()) or None,
        "missing": sum(found.missing for found in surveys),
        **overall,
        "noise_model": _noise_model(engine, ledger),
        "versions": _versions(),
    }
    if len(planes) > 1:
        report["planes"] = cast(list[PlaneReport], planes)
    return report


def _of_planes(engine: Engine, ledger: Ledger) -> tuple[Sequence[PlaneReport], PlaneReport]:
    """Return an entry for each plane or volume, in their order, and one for all of them."""
    options = engine.options
    spool: Spool[PlaneReport] = Spool()
    positions = {}  # in the spool, by plane
    common: PlaneReport | None = None  # to the planes that were solved
    total = Tally()
    for piece, planes in enumerate(engine.work.pieces):
        records = engine.records(ledger, piece)
        for n, record in enumerate(records):
            entry = entry_of_plane(record, options)
            if len(records) > 1:
                entry["component"] = COMPONENTS[n]
            if options.volume:
                entry["parameters"]["volume"] = True
                entry["parameters"]["spacing"] = [1 / weight for weight in weights_of(engine.work.stack, options)]
            positions[planes[n]] = spool.append(entry)
            total += record.tally
            if entry["parameters"]["delta"]:
                common = common or entry
                _keep_common(common["parameters"], entry["parameters"])
                _keep_common(common["noise"], entry["noise"])
    entries = SpooledList(spool, (positions[plane] for plane in sorted(positions)))
    if len(entries) == 1:
        return entries, entries[0]
    common = common or entries[0]
    return entries, {
        "parameters": common["parameters"],
        "noise": common["noise"],
        **_of_tally(total, with_course=False),
    }


def _noise_model(engine: Engine, ledger: Ledger) -> dict[str, object] | None:
    """What --save-noise writes: the models that each channel shares, or else those of its first piece."""
    channels = []
    for channel, numbers in pieces_by_channel(engine.work.stack, engine.work.pieces).items():
        if len(numbers) > 1 and engine.options.sharing == "separate":
            return None
        if engine.shared and engine.shared[channel]:
            channels.append(engine.shared[channel])
        else:
            channels.append([record.noise for record in engine.records(ledger, numbers[0])])
    return stored.to_document(channels)


def _keep_common(common: Any, other: Mapping[str, object]) -> None:
    """Set each value to None that the other does not have too."""
    for name, value in common.items():
        if other.get(name) != value:
            common[name] = None


def entry_of_plane(record: PlaneRecord, options: Options) -> PlaneReport:
    """The report of one plane."""
    noise = _of_noise(record.noise)
    if options.refine:
        noise["block"] = record.noise.block
    return {"parameters": _of_parameters(record, options), "noise": noise, **_of_tally(record.tally, with_course=True)}


def _of_parameters(record: PlaneRecord, options: Options) -> ParametersReport:
    """A plane that was not solved has a sigma of 0, and no delta."""
    if record.parameters:
        used = dict(vars(record.parameters))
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
    for name in ("strength", "hot_pixels", "colour", "refine", "best"):
        used[name] = getattr(options, name)
    return cast(ParametersReport, used)


def _of_noise(noise: Noise) -> NoiseReport:
    error = round(noise.error, 3)
    entry = NoiseReport(
        correlation=None,
        correlation_z=round(noise.correlation_along_z, 3) if noise.along_z else None,
        spectrum=None,
        doubt=noise.doubt,
        curve=None,
        tails=noise.tails,
        error=error,
        share=None,
        texture=noise.texture,
        spikes=noise.spikes,
        border=noise.border,
        classes=noise.classes,
        calibrated=noise.calibrated is not None,
    )
    if "share" in noise.traits:
        entry["share"] = round(noise.traits["share"], 3)
    if noise.curve:
        entry["curve"] = {"brightness": noise.curve.brightness, "sigma": noise.curve.levels}
    if noise.shape:
        entry["correlation"] = [round(each, 3) for each in noise.correlation]
        entry["spectrum"] = [float(f"{each:.3g}") for each in noise.shape]
    return entry


def _of_tally(tally: Tally, with_course: bool) -> TallyReport:
    return TallyReport(
        removed=float(f"{tally.removed:.3g}"),
        hot_pixels_removed=tally.hot_pixels_removed,
        seconds=tally.tangent.seconds + tally.image.seconds,
        steps={"tangent": _of_step(tally.tangent, with_course), "image": _of_step(tally.image, with_course)},
        clipped=tally.clipped,
        dithered=tally.dithered,
    )


def _of_step(progress: Progress, with_course: bool) -> StepReport:
    entry = StepReport(
        iterations=progress.iterations,
        gap=progress.gap,
        converged=progress.converged,
        seconds=progress.seconds,
        energy=progress.energy,
    )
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
