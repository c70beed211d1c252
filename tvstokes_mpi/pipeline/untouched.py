"""Which pixels of a rank's block are set aside by a stage, and come back as they were."""

import numpy as np

from tvstokes_mpi.parallel.domain import Domain
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.workspace import Array


class Untouched:
    """A bit for each pixel of a block. It takes memory only once a pixel is marked."""

    def __init__(self, domain: Domain) -> None:
        self._block = domain.block
        self._bits: Array | None = None

    def __bool__(self) -> bool:
        return self._bits is not None

    def mark(self, box: Box, is_set_aside: Array) -> None:
        if not is_set_aside.any():
            return
        if self._bits is None:
            *outer, width = self._block.shape
            self._bits = np.zeros((*outer, width // 8 + 1), np.uint8)
        view, columns = self._bytes_of(box)
        bits = np.unpackbits(view, axis=-1)
        bits[..., columns] |= is_set_aside
        view[:] = np.packbits(bits, axis=-1)

    def read(self, box: Box) -> Array:
        """Return for each pixel of a box whether it is marked."""
        if self._bits is None:
            return np.zeros(box.shape, bool)
        view, columns = self._bytes_of(box)
        return np.unpackbits(view, axis=-1)[..., columns].view(bool)

    def _bytes_of(self, box: Box) -> tuple[Array, slice]:
        """Return a view of the bytes that hold a box, and where its columns lie among their bits."""
        assert self._bits is not None
        *outer, columns = box.within(self._block)
        first = columns.start // 8
        view = self._bits[tuple(outer)][..., first : (columns.stop + 7) // 8]
        return view, slice(columns.start - 8 * first, columns.stop - 8 * first)
