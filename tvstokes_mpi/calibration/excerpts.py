"""The bounded sample that a calibration reads: the sampler's wide mosaic, of a few pieces of each channel."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tvstokes_mpi.estimate.noise import patches_of
from tvstokes_mpi.estimate.sampler import Mosaic, Sampler
from tvstokes_mpi.estimate.sources import Source
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.reading.gathering import Gatherer
from tvstokes_mpi.model.survey import Survey
from tvstokes_mpi.noise import spikes
from tvstokes_mpi.noise.patches import PATCH
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.geometry import Box, Place
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.rectangles import Rectangles
from tvstokes_mpi.parallel.sampling import runs
from tvstokes_mpi.planning.pieces import Piece, piece_shape
from tvstokes_mpi.run.held import HeldPiece, declare_sure_marker
from tvstokes_mpi.workspace import Array

VALUES = 1 << 21  # that are read of each channel

_FEWEST_PLANES, _MOST_PIECES = 4, 64  # of a stack


class _InPlace(Source):
    """A box of some planes of a stack, in the input's units."""

    def __init__(self, stack: Stack, place: Place) -> None:
        super().__init__(Ranks(), place.planes, place.box.shape, Survey(0.0, 1.0, 0.0))
        self._gatherer = Gatherer(self.ranks, stack, 1, {})
        self._corner = np.array([[span.start] for span in place.box])

    def take(self, wanted: Rectangles) -> Array:
        return self._gatherer.take(replace(wanted, corners=wanted.corners + self._corner))


@dataclass(frozen=True)
class Excerpt:
    """A mosaic in the input's units, whose parts are whole patches. Any `spikes` were replaced in it."""

    mosaic: Mosaic
    spikes: float | None  # their share of the pixels


def some_pieces(pieces: list[Piece], stack: Stack) -> list[Piece]:
    """Return as many of a channel's pieces as make up the sample, spread evenly."""
    fewest = _FEWEST_PLANES if stack.axes.z is None else 1
    count = min(max(VALUES // math.prod(piece_shape(stack)), fewest), _MOST_PIECES)
    return [pieces[n] for n in runs(len(pieces), 1, count)[:, 0]]


def read_excerpt(stack: Stack, place: Place, options: Options, count: int) -> Excerpt:
    """Read about `count` pixels or voxels from all over a place."""
    mosaic = Sampler(_InPlace(stack, place), options).wide_mosaic(count)
    if declare_sure_marker(stack, options, [mosaic.values]):
        return read_excerpt(stack, place, options, count)
    height, width = (size // PATCH * PATCH for size in mosaic.values.shape[1:])
    values = mosaic.values[:, :height, :width]
    part = (*mosaic.part[:-2], *(size // PATCH * PATCH for size in mosaic.part[-2:]))
    share = None
    if np.isfinite(values).any():
        share = patches_of(HeldPiece(values, options).sampler, options)[0].spikes
    if share is not None:
        by_patch = values.reshape(len(values), height // PATCH, PATCH, width // PATCH, PATCH)
        has_gap = np.isnan(by_patch).any(axis=(2, 4), keepdims=True)  # where spikes cannot be told
        values = spikes.cleaned(np.where(has_gap, np.nan, by_patch).reshape(values.shape))
    return Excerpt(Mosaic(values, mosaic.is_clear[..., :height, :width], part), share)


def cubes_of(values: Array, is_volume: bool) -> Array:
    """Cut a mosaic's values into cubes as `noise/pure.py` takes them, by channel."""
    channels = values[None] if is_volume else values[:, None]
    count, slices, height, width = channels.shape
    depth = min(slices, PATCH)
    channels = channels[:, : slices // depth * depth]
    by_cube = channels.reshape(count, -1, depth, height // PATCH, PATCH, width // PATCH, PATCH)
    return by_cube.transpose(0, 1, 3, 5, 2, 4, 6).reshape(count, -1, depth, PATCH, PATCH)


def parts_of(mosaic: Mosaic) -> list[Array]:
    """Return the parts of a mosaic. Those of three colours are their mean."""
    values = mosaic.values if len(mosaic.part) == 3 else mosaic.values.mean(axis=0)
    return [values[box.slices] for box in Box.of(values.shape).cut(mosaic.part)]
