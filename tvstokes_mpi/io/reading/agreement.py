"""Making sure that one path leads every rank to the same image."""

import hashlib
import itertools
from collections.abc import Callable

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk.digest import MODULUS, digest, joined
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.ranks import Ranks

_GLIMPSE = 1 << 16  # bytes
_MOST_ASKED = 64  # files; thousands of ranks must not each ask for thousands


def check_same_form(stack: Stack, ranks: Ranks) -> None:
    """Collective: refuse at once what would send the ranks different ways."""
    form = stack.axes, stack.dtype, stack.is_rgb, stack.description.alpha, repr(stack.description.markers)
    first = ranks.share(form)
    with ranks.together(naming=True):
        if form != first:
            raise InputError(f"{stack.name} is not the same on all nodes: its shape, type or axes differ from rank 0's")


def check_same_pixels(stack: Stack, ranks: Ranks, check_for_signal: Callable[[], None]) -> None:
    """Collective: ranks that have one file need not read it. Each copy of it is read whole, by those who have it."""
    if ranks.size == 1:
        return
    with ranks.together(naming=True):
        own = _identity(stack)
    identities = ranks.collect(own)
    if len(set(identities)) == 1:
        return
    tiles = ((plane, tile) for plane in range(stack.axes.count) for tile in Box.of(stack.shape).tiles(stack.unit))
    share = 0
    with ranks.together(naming=True):
        for plane, tile in itertools.islice(tiles, identities[: ranks.rank].count(own), None, identities.count(own)):
            check_for_signal()
            share += joined([(plane, digest(stack.read(plane, tile), tile))])
    sums = dict.fromkeys(identities, 0)
    for identity, each in zip(identities, ranks.collect(share), strict=True):
        sums[identity] = (sums[identity] + each) % MODULUS
    with ranks.together(naming=True):
        if sums[own] != sums[identities[0]]:
            raise InputError(f"{stack.name} is not the same on all nodes: its pixels differ from rank 0's")


def _identity(stack: Stack) -> bytes:
    """Equal for files that are shared. Device numbers are left out, as each node gives its own."""
    files, identity = sorted(stack.stored.files), hashlib.blake2b(digest_size=16)
    files = [path for path in files[:: len(files) // _MOST_ASKED + 1] + files[-1:] if not path.is_dir()]
    with opening(files[0]):
        for found in (path.stat() for path in files):
            identity.update(repr((found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns)).encode())
        # Two disks that one script filled at the same moment can agree in all that.
        with max(files, key=lambda path: path.stat().st_size).open("rb") as file:
            file.seek(max(file.seek(0, 2) - _GLIMPSE, 0) // 2)
            identity.update(file.read(_GLIMPSE))
    return identity.digest()
