"""The checkpoint file: a JSON header and whole planes, each with a checksum. docs/formats.md has the layout."""

import json
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.blocks import lay_out_file, open_own, write_block
from tvstokes_mpi.io.digest import digest, totals
from tvstokes_mpi.io.formats import opening
from tvstokes_mpi.io.paths import flush, partial_name, publish
from tvstokes_mpi.io.stack import Axes, reading
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import Part

FORMAT = "tvstokes_mpi checkpoint"
FORMAT_VERSION = 2


def _checksum(ranks: Ranks, part: Part) -> int:
    return totals(ranks, [sum(digest(part.read(tile), tile) for tile in part.box.tiles())])[0]


def write(ranks: Ranks, path: Path, header: dict[str, Any], parts: dict[str, Part]) -> None:
    """Collective: replace the checkpoint in one step, once the new one is whole and on the disk."""
    partial, regions = partial_name(path), {}
    checksums = {name: _checksum(ranks, part) for name, part in parts.items()}
    with ranks.together(), opening(path, "write"):
        if ranks.rank == 0:
            partial.unlink(missing_ok=True)
            datasets = {name: (Axes(part.shape, 0, 1), part.values.dtype) for name, part in parts.items()}
            try:
                regions = lay_out_file(partial, datasets)
                _add_header(partial, header | {"checksums": checksums})
            except OSError:
                partial.unlink(missing_ok=True)
                raise
    regions = ranks.share(regions)
    for name, part in parts.items():
        write_block(ranks, regions[name], 0, part.box, part.read)
    flush(partial)
    ranks.barrier()
    with ranks.together(), opening(path, "write"):
        if ranks.rank == 0:
            publish(partial, path, replace=True)


def _add_header(path: Path, header: dict[str, Any]) -> None:
    text = json.dumps(header).encode()
    with open_own(path, "r+") as file:
        file["header"] = np.frombuffer(text, np.uint8)
        # A string of fixed length: HDF5 can loop for ever on the damaged heap of a variable one.
        file.attrs.update(
            {"format": np.bytes_(FORMAT), "format_version": FORMAT_VERSION, "header_crc32": zlib.crc32(text)}
        )


def read_header(path: Path) -> dict[str, Any]:
    with reading(f"the checkpoint {path}"), open_own(path, "r") as file:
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
    with ranks.together(), reading(f"the checkpoint {path}"), open_own(path, "r") as file:
        for name, part in parts.items():
            for tile in part.box.tiles():
                part.read(tile)[:] = file[name][tile.slices]
    for name, part in parts.items():
        if _checksum(ranks, part) != header["checksums"][name]:
            raise InputError(f"the checkpoint {path} is damaged: its plane {name} fails its checksum")
