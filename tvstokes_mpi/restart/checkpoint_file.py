"""The checkpoint file: a JSON header and whole planes, each with a checksum. docs/formats.md has the layout."""

import json
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk import blocks, files
from tvstokes_mpi.io.disk.blocks import write_block
from tvstokes_mpi.io.disk.digest import digest, totals
from tvstokes_mpi.io.disk.room import reserve
from tvstokes_mpi.io.failures import opening, reading
from tvstokes_mpi.io.image.axes import Axes
from tvstokes_mpi.io.writing.claim import Claim
from tvstokes_mpi.io.writing.publishing import publish
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import Part

FORMAT = "tvstokes_mpi checkpoint"
FORMAT_VERSION = 2


def _checksum(ranks: Ranks, part: Part) -> int:
    return totals(ranks, [sum(digest(part.read(tile), tile) for tile in part.box.tiles())])[0]


def write(ranks: Ranks, claim: Claim, path: Path, header: dict[str, Any], parts: dict[str, Part]) -> None:
    """Collective: replace the checkpoint in one step, once the new one has been read back whole from the disk."""
    partial = claim.file("checkpoint", ".h5")
    datasets = {name: (Axes(part.shape, 0, 1), part.values.dtype) for name, part in parts.items()}
    draft, offsets = blocks.lay_out(datasets)
    regions = {name: blocks.Region(partial, path, name, *datasets[name], offsets[name]) for name in parts}
    try:
        reserve(ranks, partial, path, draft.size, surely=False)
        with ranks.together(), opening(path, "write"):
            if ranks.rank == 0:
                draft.save(partial, ranks.size > 1)
        checksums = {
            name: write_block(ranks, regions[name], 0, part.box, part.read, ranks.size > 1)
            for name, part in parts.items()
        }
        with ranks.together(), opening(path, "write"):
            if ranks.rank == 0:
                draft, _ = blocks.lay_out(datasets, lambda file: _add_header(file, header | {"checksums": checksums}))
                draft.save(partial, ranks.size > 1)
        blocks.flush_all(ranks, [partial], path)
        if any(blocks.stored_digests(ranks, regions[name], [0]) != [checksums[name]] for name in parts):
            raise InputError(f"cannot write {path}: {files.lost().strerror}")
        with ranks.together(), opening(path, "write"):
            if ranks.rank == 0:
                claim.confirm()
                publish(partial, path, replace=True)
    except InputError:
        with suppress(OSError):
            if ranks.rank == 0:
                partial.unlink()
        raise


def _add_header(file: h5py.File, header: dict[str, Any]) -> None:
    text = json.dumps(header).encode()
    file["header"] = np.frombuffer(text, np.uint8)
    # A string of fixed length: HDF5 can loop for ever on the damaged heap of a variable one.
    file.attrs.update({"format": np.bytes_(FORMAT), "format_version": FORMAT_VERSION, "header_crc32": zlib.crc32(text)})


def open_own(path: Path) -> h5py.File:
    """A file that no other run writes, so it needs none of the locks that fail on NFS and Lustre."""
    return h5py.File(path, "r", locking=False)


def read_header(path: Path) -> dict[str, Any]:
    with reading(f"the checkpoint {path}"), open_own(path) as file:
        if file.attrs.get("format") != FORMAT.encode():
            raise InputError(f"{path} is not a tvstokes checkpoint")
        if (version := file.attrs["format_version"]) > FORMAT_VERSION:
            raise InputError(f"the checkpoint {path} has format version {version}; upgrade tvstokes_mpi to resume it")
        text = file["header"][:].tobytes()
        if zlib.crc32(text) != file.attrs["header_crc32"]:
            raise InputError(f"the checkpoint {path} is damaged: its header fails its checksum")
        return dict(json.loads(text), format_version=int(version))


def read_parts(ranks: Ranks, path: Path, header: dict[str, Any], parts: dict[str, Part]) -> None:
    """Collective: fill this rank's parts."""
    with ranks.together(naming=True), reading(f"the checkpoint {path}"), open_own(path) as file:
        for name, part in parts.items():
            for tile in part.box.tiles():
                part.read(tile)[:] = file[name][tile.slices]
    for name, part in parts.items():
        if _checksum(ranks, part) != header["checksums"][name]:
            raise InputError(f"the checkpoint {path} is damaged: its plane {name} fails its checksum")
