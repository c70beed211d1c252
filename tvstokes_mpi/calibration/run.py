"""A calibration from its opened inputs to its result, on one rank."""

import math
import warnings
from dataclasses import replace

import numpy as np

from tvstokes_mpi.calibration import flat, pair
from tvstokes_mpi.calibration.pair import PairFindings
from tvstokes_mpi.calibration.result import Calibration, ChannelCalibration
from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.model.parameters import DEFAULT_VARIANT, Parameters
from tvstokes_mpi.model.record import PlaneRecord
from tvstokes_mpi.model.report import PlaneReport
from tvstokes_mpi.noise import stored
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.noise.patches import PATCH
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.planning.pieces import piece_at, pieces_by_channel, pieces_of, with_colour_chosen
from tvstokes_mpi.run import region
from tvstokes_mpi.run.report import entry_of_plane
from tvstokes_mpi.run.summary import noise_in_words
from tvstokes_mpi.run.warmup import compiling_shown
from tvstokes_mpi.system.blas import with_one_blas_thread

_UNEQUAL = 1.15  # a ratio of two exposures' noise that is worth a word


def check_request(has_second: bool, flat_region: object, for_mean: bool) -> None:
    """Refuse a calibration that has neither two exposures nor a flat region, or has both."""
    if has_second == (flat_region is not None):
        raise InputError("give two exposures, or one image and --flat REGION")
    if for_mean and not has_second:
        raise InputError("--for mean needs two exposures; with --flat, measure the mean itself")


@with_one_blas_thread
def from_pair(first: Stack, second: Stack, options: Options, for_mean: bool) -> tuple[Calibration, list[PairFindings]]:
    """Calibrate from two exposures. Also return all that was found in each channel."""
    pair.check_shapes(first, second)
    if min(first.shape) < PATCH:
        raise InputError(f"{first.name} has planes of {first.shape}, and calibrating takes {PATCH} x {PATCH} pixels")
    options = with_colour_chosen(options, first)
    pieces = pieces_of(first, options)
    findings = []
    with compiling_shown(options):
        for numbers in pieces_by_channel(first, pieces).values():
            findings.append(pair.calibrate_channel(first, second, [pieces[n] for n in numbers], options, for_mean))
    for share in {round(found.share, 2) for found in findings}:
        if not 1 / _UNEQUAL < math.sqrt((1 - share) / share) < _UNEQUAL:
            warnings.warn(
                f"{second.name} has {math.sqrt((1 - share) / share):.2g} times the noise of {first.name}; "
                "that is allowed for, but the gain is less sure than stated",
                stacklevel=1,
            )
    channels = [_of_pair(found, options) for found in findings]
    return Calibration(_document([found.models for found in findings], options), channels), findings


@with_one_blas_thread
def from_flat_region(stack: Stack, text: str, options: Options) -> Calibration:
    """Calibrate from the region that this `text` names, in each channel."""
    options = with_colour_chosen(options, stack)
    requested = region.parse("--flat", text, stack, options)
    position = region.middle(stack) | requested.position
    models = []
    for channel in pieces_by_channel(stack, pieces_of(stack, options)):
        if stack.axes.channel is not None:
            position[stack.axes.channel] = channel
        piece = piece_at(stack, options, position)
        models.append(flat.calibrate_region(stack, piece, requested, options, f"the region {text} of {stack.name}"))
    channels = []
    for own in models:
        level = math.sqrt(np.mean([model.sigma**2 for model in own]))
        channels.append(ChannelCalibration(_in_words(own[0], options), level))
    return Calibration(_document(models, options), channels)


def entry_of(model: Noise, options: Options) -> PlaneReport:
    """Return a model as a report has it."""
    parameters = Parameters(DEFAULT_VARIANT, model.sigma, 1.0, 1.0, 1.0, 1.0)
    return entry_of_plane(PlaneRecord(model, parameters), options)


def _in_words(model: Noise, options: Options) -> str:
    return noise_in_words(entry_of(model, options), "measured")


def _of_pair(found: PairFindings, options: Options) -> ChannelCalibration:
    score = found.score
    after = max(score.after, score.uncertainty)
    return ChannelCalibration(
        noise=_in_words(found.models[0], options),
        noise_before=math.sqrt(score.before),
        strength=found.models[0].strength,
        error_after=math.sqrt(after),
        gain=score.gain,
        gain_uncertainty=10 * math.log10(1 + 2 * score.uncertainty / after),
        blind_gain=found.blind.gain,
    )


def _document(models: list[list[Noise]], options: Options) -> dict[str, object]:
    modes = stored.modes_of(options)
    return stored.to_document([[replace(model, calibrated=modes) for model in own] for own in models])
