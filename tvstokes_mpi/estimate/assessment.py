"""Sampling the planes of a piece for their noise."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.noise.agreement import agrees
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.noise.patches import PATCH, PATCHES
from tvstokes_mpi.noise.picture import for_picture
from tvstokes_mpi.noise.recognition import recognise
from tvstokes_mpi.noise.sample import Sample
from tvstokes_mpi.noise.stored import check_suits
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.sampling import lattice, sample, scatter, squares, thresholds
from tvstokes_mpi.parallel.subdomain import Subdomain
from tvstokes_mpi.workspace import Array, Planes

FEW = 1 / 16  # of the patches show anything, so that a fuller sample is worth a pass over the image
_FEWEST = 32  # patches


def check_size(shape: tuple[int, int], options: Options) -> None:
    """Refuse a model that was named but could not be estimated."""
    if options.noise_from:
        return
    if options.noise_model not in ("auto", "white") and options.gain is None and min(shape) < 3 * PATCH:
        remedy = "give --gain" if options.noise_model == "poisson" else "use --noise white"
        raise InputError(
            f"a {shape[0]} x {shape[1]} image is too small to estimate {options.noise_model} noise from, "
            f"which takes {3 * PATCH} x {3 * PATCH} pixels; {remedy}"
        )


def assess(subdomain: Subdomain, channels: Planes, options: Options, offset: float, scale: float) -> list[Noise]:
    """Collective: the noise of one plane, or of the opponents of three. The planes hold `(image - offset) / scale`."""
    return decide(subdomain.ranks, sample_of(subdomain, channels, options, offset, scale), options)


def decide(ranks: Ranks, patches: Sample, options: Options, shared: Sequence[Noise] = ()) -> list[Noise]:
    """Collective: the `shared` models of the piece's channel, or its own.

    One rank decides, since processors that round differently might not agree.
    """
    noises = []
    with ranks.together():
        if ranks.rank == 0:
            if shared and options.noise_from:
                check_suits(list(shared), patches)
            if shared and (options.sharing == "shared" or agrees(shared[0], patches, options)):
                models = list(shared)
            else:
                models = recognise(patches, options)
            noises = for_picture(models, patches, options)
    return ranks.share(noises)


def sample_of(subdomain: Subdomain, channels: Planes, options: Options, offset: float, scale: float) -> Sample:
    """Collective: take the patches from which the noise is told."""
    rows, columns = lattice(subdomain.shape, PATCH, PATCHES)
    regular = []
    for plane in channels:
        mosaic = sample(subdomain, plane, rows, columns)
        by_place = mosaic.reshape(*rows.shape, *columns.shape).swapaxes(1, 2)
        regular.append(by_place.reshape(-1, rows.shape[1], columns.shape[1]))
    if (options.noise_model == "white" and len(channels) == 1) or min(subdomain.shape) < PATCH:
        scattered = [np.empty((0, PATCH**2), plane.dtype) for plane in channels]
    else:
        scattered = _scattered(subdomain, channels)
    return Sample(scattered, regular, offset, scale)


def scattered_count(pixels: int) -> int:
    """Enough patches to cover so many pixels twice, and for a spectrum even in the smallest image."""
    return min(max(2 * pixels // PATCH**2, _FEWEST), PATCHES)


def _scattered(subdomain: Subdomain, channels: Planes) -> list[Array]:
    """Patches at every offset from any grid of the image's own, such as JPEG's."""

    def take(corners: Array) -> list[Array]:
        values = [squares(subdomain, plane, corners, PATCH).reshape(-1, PATCH**2) for plane in channels]
        known = np.isfinite(sum(each.sum(axis=1) for each in values))
        if known.all():
            return values
        return [each[known] for each in values]

    count = scattered_count(math.prod(subdomain.shape))
    values = take(scatter(subdomain.shape, PATCH, count))
    if np.count_nonzero(values[0].any(axis=1)) < FEW * count:
        return take(_occupied(subdomain, channels[0], count))
    return values


def _occupied(subdomain: Subdomain, plane: Array, count: int) -> Array:
    """The corners of up to about `count` patches, in a plane that is nearly all 0 or missing, that hold something."""
    read = subdomain.reader(plane)
    tiles = list(subdomain.block.tiles())
    own = sum(np.count_nonzero(np.abs(read(tile)) > 0) for tile in tiles)
    (total,) = subdomain.ranks.sum(np.array([own]))
    step = PATCH // 2
    found = []
    for tile in tiles:
        is_occupied = np.abs(read(tile)) > 0
        if is_occupied.any():
            is_drawn = thresholds(tile) * total < count
            places = np.argwhere(is_occupied & is_drawn) + np.array([tile.rows.start, tile.columns.start])
            found += (places // step * step - step // 2).tolist()
    corners = np.array(list(itertools.chain.from_iterable(subdomain.ranks.collect(found))), int).reshape(-1, 2)
    return np.clip(np.unique(corners, axis=0), 0, np.subtract(subdomain.shape, PATCH)).T
