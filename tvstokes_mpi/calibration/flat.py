"""Measuring the noise in a region that the user knows to be uniform."""

import math
import warnings

import numpy as np

from tvstokes_mpi.calibration.excerpts import VALUES, cubes_of, read_excerpt
from tvstokes_mpi.calibration.exposures import FEWEST_PATCHES
from tvstokes_mpi.errors import InputError
from tvstokes_mpi.estimate.noise import patches_of
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.noise import pure, texture
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.noise.patches import PATCH, band
from tvstokes_mpi.noise.recognition import recognise
from tvstokes_mpi.noise.spikes import are_many
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.geometry import Box, Place
from tvstokes_mpi.planning.pieces import Piece, piece_shape
from tvstokes_mpi.run.held import HeldPiece
from tvstokes_mpi.run.region import RequestedRegion
from tvstokes_mpi.workspace import Array

# Patches differ too much in brightness if that has over so many times the power of their lowest frequencies, which
# blurred noise does not reach, and over this share of the variance within them.
_UNEVEN, _OF_VARIANCE = 6.0, 0.25
_BUSY = 1.6  # the mean of the patches' power at low frequencies over its median, which is under 1.2 for noise
_OTHER_LEVEL = 1.4  # a factor on sigma


def calibrate_region(
    stack: Stack, piece: Piece, requested: RequestedRegion, options: Options, name: str
) -> list[Noise]:
    """Return each component's model in a region of a piece. Messages call the region by that `name`."""
    whole = zip(stack.axes.of_piece, Box.of(piece_shape(stack)), strict=True)
    box = Box(*(requested.spans.get(axis, span) for axis, span in whole))
    too_small = InputError(
        f"{name} is too small: it needs {FEWEST_PATCHES} squares of {PATCH} x {PATCH} pixels, as in 32 x 32, "
        "with no missing pixel in them"
    )
    if min(box.in_plane.shape) < PATCH:
        raise too_small
    excerpt = read_excerpt(stack, Place.of(piece, box), options, VALUES)
    values = excerpt.mosaic.values
    cubes = cubes_of(values, options.volume)
    is_known = np.isfinite(cubes).all(axis=(0, 2, 3, 4))
    if cubes[0, is_known].size < FEWEST_PATCHES * PATCH**2:
        raise too_small
    if np.mean(np.ptp(cubes[:, is_known], axis=(0, 3, 4)) == 0) > 0.5:
        raise InputError(f"{name} is constant in large parts, as padding is, so it shows no noise")

    noises = list(cubes_of(_without_slope(values, options.volume), options.volume)[:, is_known])
    fault = _structure_in(np.mean(noises, axis=0))
    if not fault and texture.is_plain_texture(patches_of(HeldPiece(values, options).sampler, options)[0]):
        fault = "it has a fine texture"
    if fault:
        raise InputError(f"{name} is not flat: {fault}. Choose a region of air, or of one even material")
    level = float(np.nanmean(values))
    _warn_of_other_levels(stack, piece, options, level)
    return pure.of_flat_region(noises, level, are_many(excerpt.spikes))


def _without_slope(values: Array, is_volume: bool) -> Array:
    """Return each channel less its mean and its slope along each axis."""
    if not is_volume:
        return np.concatenate([_without_slope(channel[None], True) for channel in values])
    values = values - np.nanmean(values)
    for places in np.indices(values.shape, sparse=True):
        ramp = np.where(np.isnan(values), np.nan, places)
        ramp -= np.nanmean(ramp)
        values -= ramp * np.nansum(ramp * values) / max(np.nansum(ramp**2), 1)
    return values


def _structure_in(cubes: Array) -> str | None:
    """Say what shows that these cubes hold more than noise, if anything does."""
    power = np.square(pure.coefficients_of(cubes)).reshape(-1, PATCH**2)
    mean = power.mean(axis=0)
    if mean[0] > _UNEVEN * max(mean[1], mean[PATCH]) and mean[0] > _OF_VARIANCE * mean[1:].sum():
        return "its brightness varies far more than its noise explains"
    low = power @ (band(1, 3) / np.maximum(mean, np.finfo(float).tiny))
    if low.mean() > (_BUSY + 1 / math.sqrt(len(low))) * np.median(low):
        return "it has edges or spots"
    return None


def _warn_of_other_levels(stack: Stack, piece: Piece, options: Options, level: float) -> None:
    """Warn if the whole picture suggests that the noise is much weaker at other brightnesses than at this `level`."""
    values = read_excerpt(stack, Place(piece, Box.of(stack.shape)), options, VALUES).mosaic.values
    sample, _ = patches_of(HeldPiece(values, options).sampler, options)
    transform = recognise(sample, options)[0].transform
    if transform is None:
        return
    variances = transform.variance(np.nanquantile(values, [0.1, 0.9]))
    if variances.min() * _OTHER_LEVEL**2 < transform.variance(np.array(level)):
        warnings.warn(
            f"the noise of {stack.name} seems to change with brightness, and a flat region shows it only at its own, "
            f"{level:.4g}; other parts would be smoothed too much. Two exposures measure it at all brightnesses",
            stacklevel=1,
        )
