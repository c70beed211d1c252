"""Making sure that one path leads every rank to the same pixels, where nodes have their own copies of the input."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.caches import current_status
from tvstokes_mpi.io.disk.digest import MODULUS, digests_by_plane
from tvstokes_mpi.io.disk.passes import STEP_BYTES
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.image.cells import Cells
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.parallel.geometry import share_of
from tvstokes_mpi.parallel.ranks import Ranks

_GLIMPSE = 1 << 16  # bytes
_MOST_ASKED = 64  # files; thousands of ranks must not each ask for thousands


@dataclass(frozen=True)
class Copy:
    """The copy of the input that a rank sees. It is one of the `viewers` that see it, and has a `number` among them."""

    name: bytes = b""
    viewers: int = 1
    number: int = 0


def find_copy(stack: Stack, ranks: Ranks) -> Copy:
    """Collective: this rank's."""
    if ranks.size == 1:
        return Copy()
    with ranks.together(naming=True):
        name = _name_of_copy(stack)
    differs = name != ranks.share(name)
    if not ranks.max(np.array([int(differs)]))[0]:
        return Copy(name, viewers=ranks.size, number=ranks.rank)
    names = ranks.collect(name)
    return Copy(name, viewers=names.count(name), number=names[: ranks.rank].count(name))


def check_same_pixels(stack: Stack, copy: Copy, ranks: Ranks, check_for_signal: Callable[[], None]) -> None:
    """Collective: ranks that have one file need not read it. Each copy of it is read whole, by those who see it."""
    if copy.viewers == ranks.size:
        return
    axes = stack.axes
    pixels = STEP_BYTES // (math.prod(stack.depths) * stack.dtype.itemsize)
    cells = Cells(axes, axes.with_footprint(stack.depths, stack.unit), pixels)
    share = 0
    with ranks.together(naming=True):
        for cell in share_of(len(cells), copy.viewers, copy.number):
            check_for_signal()
            place = cells.place_of(cell)
            share += sum(digests_by_plane(place, stack.read_place(place)))
    sums: dict[bytes, int] = {}
    for name, each in ranks.collect((copy.name, share)):
        sums[name] = (sums.get(name, 0) + each) % MODULUS
    first = ranks.share(sums[copy.name])
    with ranks.together(naming=True):
        if sums[copy.name] != first:
            raise InputError(f"{stack.name} is not the same on all nodes: its pixels differ from rank 0's")


def _name_of_copy(stack: Stack) -> bytes:
    """Return a hash that is equal on nodes that share the files.

    Device numbers are left out, as each node has its own.
    """
    files = sorted(stack.stored.files)
    asked = files[:: len(files) // _MOST_ASKED + 1] + files[-1:]
    asked = [path for path in asked if not path.is_dir()]
    name = hashlib.blake2b(digest_size=16)
    with opening(asked[0]):
        for path in asked:
            status = current_status(path)
            name.update(repr((status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)).encode())
        # Two disks that one script filled at the same moment can agree in all that.
        largest = max(asked, key=lambda path: path.stat().st_size)
        with largest.open("rb") as file:
            file.seek(max(largest.stat().st_size - _GLIMPSE, 0) // 2)
            name.update(file.read(_GLIMPSE))
    return name.digest()
