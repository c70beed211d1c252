"""The finished units of work that a checkpoint of format 1 or 2 lists, as entries of a journal."""

import itertools
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py

from tvstokes_mpi.io.disk.digest import joined
from tvstokes_mpi.io.writing.stages.plain import PlainStage
from tvstokes_mpi.io.writing.verification import Digests, tau_planes
from tvstokes_mpi.model.record import Tally
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.planning.seams import SeamSample
from tvstokes_mpi.planning.work import Work
from tvstokes_mpi.progress import Progress
from tvstokes_mpi.restart import checkpoint_file
from tvstokes_mpi.restart.ledger import Finished
from tvstokes_mpi.restart.migration.old_header import Json, plane_record
from tvstokes_mpi.restart.serial import from_plain

_PLANES, _TOKEN = "planes.h5", "token"
FORMAT_1_FILES = (_PLANES, _TOKEN)  # in the output's hidden folder, where format 2 has a stage

_MEASURES = ("iterations", "gap", "converged", "seconds", "energy")  # of each of a tile's steps, in turn


def finished_units(checkpoint: Path, work: Work, stage: PlainStage) -> Iterator[Finished]:
    """Collective: the entries, on rank 0. The planes of format 1 are first copied into the stage."""
    ranks = stage.ranks
    saved: Json = {}
    with ranks.together():
        if ranks.rank == 0:
            _, text = checkpoint_file.read_header(checkpoint)
            saved = json.loads(text)
    if not ranks.share("digests" in saved):
        token, count = ranks.share((saved.get("output", ""), len(saved.get("planes", ()))))
        saved["digests"] = _copy_planes(token, count, stage)
    if ranks.rank > 0:
        return iter(())
    if work.tiling:
        return _tiles(saved)
    return _pieces(saved, work, has_tau="tau" in stage.arrays)


def _pieces(saved: Json, work: Work, has_tau: bool) -> Iterator[Finished]:
    """Planes are listed in the order of work. Each has a digest of its image, and maybe two of its tau."""
    listed = zip(saved["planes"], saved["digests"], strict=True)
    for unit, planes in enumerate(work.pieces):
        entries, digests = zip(*(next(listed, (None, None)) for _ in planes), strict=True)
        if not all(entries) or not all(digests):
            continue
        image = joined(zip(planes, [each[0] for each in digests], strict=True))
        tau = 0
        if has_tau:
            of_tau = itertools.chain.from_iterable(each[1:] for each in digests)
            tau = joined(zip(tau_planes(planes), of_tau, strict=False))
        yield Finished(unit, Digests(image, tau), records=list(map(plane_record, entries)))


def _tiles(saved: Json) -> Iterator[Finished]:
    for unit, (entry, digests) in enumerate(zip(saved["planes"], saved["digests"], strict=True)):
        if not entry:
            continue
        seams = []
        for cut, values in entry["seams"].items():
            axis, tile = map(int, cut.split())
            seams.append(SeamSample(axis, tile, values))
        tallies = [_tally(entry, n) for n in range(len(entry["steps"]))]
        yield Finished(unit, Digests(digests[0]), tallies=tallies, seams=seams)


def _tally(entry: Json, component: int) -> Tally:
    numbers = entry["steps"][component]
    checks: list[Any] = [[], []]
    if "checks" in entry:  # as only the first tile has
        checks = entry["checks"][component]
    return Tally(
        tangent=_progress(numbers[: len(_MEASURES)], checks[0]),
        image=_progress(numbers[len(_MEASURES) :], checks[1]),
        hot_pixels_removed=entry["removed"][component],
        clipped=entry["clipped"][component],
    )


def _progress(numbers: Sequence[float], checks: Any) -> Progress:
    return from_plain(Progress, dict(zip(_MEASURES, numbers, strict=True)) | {"checks": checks, "finished": True})


def _copy_planes(token: str, count: int, stage: PlainStage) -> list[list[int] | None]:
    """Collective: the digests of the first planes, or None for those that are no longer there."""
    ranks = stage.ranks
    folder = stage.claim.folder
    copied: dict[int, list[int]] = {}
    with ranks.together(), suppress(OSError, KeyError):
        if (folder / _TOKEN).read_text().startswith(f"{token} "):
            with checkpoint_file.open_own(folder / _PLANES) as file:
                for plane in range(ranks.rank, count, ranks.size):
                    digests = [_copy(file, "denoised", plane, stage)]
                    if "tau" in stage.arrays:
                        digests += [_copy(file, "tau", n, stage) for n in tau_planes([plane])]
                    copied[plane] = digests
    for part in ranks.collect(copied):
        copied |= part
    return [copied.get(plane) for plane in range(count)]


def _copy(file: h5py.File, name: str, plane: int, stage: PlainStage) -> int:
    """Raises KeyError unless the old dataset is like today's."""
    axes, dtype = stage.output.raw_datasets(stage.outcome)[name]
    dataset = file[name]
    if name == "denoised" and dataset.shape == stage.output.stack.axes.shape:
        axes = stage.output.stack.axes
    if dataset.shape != axes.shape or dataset.dtype != dtype:
        raise KeyError(name)
    whole = Box.of(axes.plane_shape)
    return stage.write(Ranks(), name, plane, whole, lambda box: dataset[axes.index(plane, *box.slices)])
