"""The checkpoint's file: a JSON header and whole planes, each with a checksum. docs/formats.md has the layout."""

import zlib
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk import blocks, files
from tvstokes_mpi.io.disk.blocks import Datasets, write_block
from tvstokes_mpi.io.disk.digest import digest, totals
from tvstokes_mpi.io.disk.draft import Draft
from tvstokes_mpi.io.disk.room import reserve
from tvstokes_mpi.io.failures import opening, reading
from tvstokes_mpi.io.image.axes import Axes
from tvstokes_mpi.io.writing.claim import Claim
from tvstokes_mpi.io.writing.publishing import publish, real
from tvstokes_mpi.parallel.domain import Part
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.restart.serial import to_json
from tvstokes_mpi.restart.state import Checkpoint

FORMAT = "tvstokes_mpi checkpoint"
FORMAT_VERSION = 3


def open_own(path: Path) -> h5py.File:
    """A file that no other run writes, so it needs none of the locks that fail on NFS and Lustre."""
    files.OpenFile.for_reading(path).close()  # which drops what this node has cached of an older one
    return h5py.File(path, "r", locking=False)


def read_header(path: Path) -> tuple[int, bytes]:
    """A checkpoint's format version, and its header's JSON."""
    with reading(f"the checkpoint {path}"), open_own(path) as file:
        if file.attrs.get("format") != FORMAT.encode():
            raise InputError(f"{path} is not a tvstokes checkpoint")
        version = int(file.attrs["format_version"])
        if version > FORMAT_VERSION:
            raise InputError(f"the checkpoint {path} has format version {version}; upgrade tvstokes_mpi to resume it")
        text = file["header"][:].tobytes()
        if zlib.crc32(text) != file.attrs["header_crc32"]:
            raise InputError(f"the checkpoint {path} is damaged: its header fails its checksum")
        return version, text


class CheckpointFile:
    """Creating one claims the name for this run. That and all methods are collective."""

    def __init__(self, path: Path, ranks: Ranks, cleanup: ExitStack) -> None:
        self.path = path
        self.ranks = ranks
        self._claim = Claim(path, "checkpoint", ranks, cleanup)
        self._claim.keeps_contents = False
        self._written = 0
        if ranks.rank == 0:
            with suppress(OSError):
                self._claim.clear()

    def write(self, header: Checkpoint, parts: dict[str, Part]) -> None:
        """Replace the checkpoint in one step, once the new one has been read back whole from the disk."""
        self._written += 1
        # Under a name that was used before, another node would still find the last checkpoint, and write into that.
        hidden = self._claim.file("checkpoint", f"-{self._written}.h5")
        try:
            self._write_hidden(hidden, header, parts)
            with self.ranks.together(), opening(self.path, "write"):
                if self.ranks.rank == 0:
                    self._claim.confirm()
                    publish(hidden, self.path, replace=True)
        except InputError:
            if self.ranks.rank == 0:
                with suppress(OSError):
                    hidden.unlink()
            raise

    def _write_hidden(self, hidden: Path, header: Checkpoint, parts: dict[str, Part]) -> None:
        ranks = self.ranks
        datasets: Datasets = {name: (Axes(part.shape, 0, 1), part.values.dtype) for name, part in parts.items()}
        draft, offsets = blocks.lay_out(datasets)
        reserve(ranks, hidden, self.path, draft.size, surely=False)
        with ranks.together(), opening(self.path, "write"):
            if ranks.rank == 0:
                _save(draft, hidden)

        plane_files = {
            name: blocks.PlaneFile(hidden, self.path, name, *datasets[name], offsets[name]) for name in parts
        }
        checksums = {
            name: write_block(ranks, plane_files[name], 0, part.box, part.read) for name, part in parts.items()
        }
        with ranks.together(), opening(self.path, "write"):
            if ranks.rank == 0:
                text = to_json(replace(header, checksums=checksums))
                draft, _ = blocks.lay_out(datasets, lambda file, _: _add_header(file, text))
                _save(draft, hidden)

        blocks.flush_all(ranks, [hidden], self.path)
        for name, plane_file in plane_files.items():
            if blocks.stored_digest(ranks, plane_file, 0) != checksums[name]:
                raise InputError(f"cannot write {self.path}: {files.Lost().strerror}")

    def read(self, header: Checkpoint, parts: dict[str, Part]) -> None:
        """Fill this rank's parts from the checkpoint that has this header."""
        with self.ranks.together(naming=True), reading(f"the checkpoint {self.path}"), open_own(self.path) as file:
            for name, part in parts.items():
                for tile in part.box.tiles():
                    part.read(tile)[:] = file[name][tile.slices]
        for name, part in parts.items():
            share = sum(digest(part.read(tile), tile) for tile in part.box.tiles())
            if totals(self.ranks, [share]) != [header.checksums[name]]:
                raise InputError(f"the checkpoint {self.path} is damaged: its plane {name} fails its checksum")

    def remove(self) -> None:
        """The output is published, so the checkpoint has done its job."""
        if self.ranks.rank == 0:
            with suppress(OSError, InputError):
                self._claim.confirm()
                real(self.path).unlink()
        self.ranks.barrier()


def _save(draft: Draft, path: Path) -> None:
    with files.OpenFile.for_writing(path) as file:
        draft.save(file)


def _add_header(file: h5py.File, text: bytes) -> None:
    file["header"] = np.frombuffer(text, np.uint8)
    # A string of fixed length: HDF5 can loop for ever on the damaged heap of a variable one.
    file.attrs.update({"format": np.bytes_(FORMAT), "format_version": FORMAT_VERSION, "header_crc32": zlib.crc32(text)})
