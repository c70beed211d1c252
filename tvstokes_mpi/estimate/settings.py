"""The noise model and the parameters that all tiles of an image share, from samples of the whole."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tvstokes_mpi.estimate.assessment import decide
from tvstokes_mpi.estimate.risk import away_from_seams, sampled_runs
from tvstokes_mpi.estimate.sampler import PatchPlaces, Patchwork
from tvstokes_mpi.estimate.volume_tuning import choose_for_volume
from tvstokes_mpi.io.image.description import Description, by_roles
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.image.stored import Stored
from tvstokes_mpi.io.reading.gathering import Gatherer
from tvstokes_mpi.io.writing.conversion import rounding_moves_light
from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.noise.sample import Sample
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.geometry import Place
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.rectangles import Rectangles
from tvstokes_mpi.parallel.sampling import runs
from tvstokes_mpi.parallel.subdomain import Reader, alone
from tvstokes_mpi.pipeline.hooks import Hooks
from tvstokes_mpi.pipeline.intake import Survey
from tvstokes_mpi.pipeline.planes import denoise_piece
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.pipeline.volume.bricks import denoise_brick, prepare
from tvstokes_mpi.pipeline.volume.steps import VolumeSteps
from tvstokes_mpi.planning.tiling import TYPICAL_REACH, Tiling
from tvstokes_mpi.system.threads import Threads
from tvstokes_mpi.workspace import Array, Workspace

_CUBE, _CUBES = 24, 3  # the side of the cubes that make up a volume's sample, and their number along each axis


@dataclass
class Settings:
    """The noise and the parameters of one piece, which all its tiles share.

    Lists have an entry for each component: one, or three opponent colours. `rough` is by channel, for hot pixels.
    """

    noises: list[Noise]
    parameters: list[Parameters | None]
    rough: list[Noise] = field(default_factory=list)
    dithers: bool = False  # whether rounding to whole numbers would change the amount of light

    @property
    def reach(self) -> float:
        """The larger of delta and 1 / alpha, in units of the noise."""
        lengths = [0.0]
        for noise, each in zip(self.noises, self.parameters, strict=True):
            if each and noise.sigma:
                lengths.append(max(each.delta, 1 / each.alpha) * each.data_range / noise.sigma)
            elif each:
                lengths.append(TYPICAL_REACH)
        return max(lengths)

    @property
    def block(self) -> int:
        """The side of the refinement's largest blocks."""
        return max(noise.block for noise in self.noises)


def reach_of(settings: list[Settings]) -> float:
    """The reach of the piece that is smoothed most."""
    return max(each.reach for each in settings)


def largest_block(settings: list[Settings]) -> int:
    """The side of the largest blocks in any piece's refinement."""
    return max(each.block for each in settings)


@dataclass(frozen=True)
class TilePlan:
    """The cut into tiles, and the settings of each piece. A run that is taken up keeps those that it began with."""

    tiling: Tiling
    settings: list[Settings]
    shared: list[list[Noise]] = field(default_factory=list)  # the noise models of each channel


class GivenSettings(Hooks):
    """Gives a pipeline the settings, in place of its own estimates. Parameters that are None it chooses."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._component = -1

    def known_rough_noise(self, channel: int) -> Noise | None:
        return self._settings.rough[channel] if self._settings.rough else None

    def known_noises(self) -> list[Noise]:
        return self._settings.noises

    def known_parameters(self) -> Parameters | None:
        self._component += 1
        return self._settings.parameters[self._component]

    def on_parameters(self, parameters: Parameters) -> None:
        self._settings.parameters[self._component] = parameters


def sample_piece(
    gatherer: Gatherer, piece: Sequence[int], found: Survey, options: Options
) -> tuple[Sample, list[Noise]]:
    """Collective: its patches, and each channel's noise by which any hot pixels were removed from them."""
    patches = Patchwork(gatherer, piece, found, options)
    rough = patches.remove_hot_pixels() if options.hot_pixels == "remove" else []
    return patches.sample(), rough


def _mosaic_runs(stack: Stack, piece: Sequence[int], options: Options) -> list[Array]:
    """Along each axis of a piece, the `runs` that make up the sample on which parameters are tried."""
    if not options.volume:
        return sampled_runs(stack.shape)
    spans = []
    for size in (len(piece), *stack.shape):
        spans.append(runs(size, _CUBE, _CUBES) if size > _CUBE * _CUBES else np.arange(size)[None])
    return spans


def _mosaic_rectangles(piece: Sequence[int], spans: list[Array]) -> list[Rectangles]:
    if len(spans) == 2:
        return [Rectangles.at_crossings([plane], *spans) for plane in piece]
    return [Rectangles.at_crossings([piece[n] for n in spans[0].ravel().tolist()], *spans[1:])]


def _mosaic(gatherer: Gatherer, piece: Sequence[int], spans: list[Array]) -> Array:
    """By plane, row and column."""
    rows, columns = spans[-2:]
    squares = np.concatenate([gatherer.take(each) for each in _mosaic_rectangles(piece, spans)])
    by_place = squares.reshape(-1, len(rows), len(columns), *squares.shape[1:])
    return by_place.swapaxes(2, 3).reshape(-1, rows.size, columns.size)


def rectangles_for(stack: Stack, piece: Sequence[int], options: Options) -> list[Rectangles]:
    """The rectangles that `choose_settings` reads, unless the piece is mostly blank."""
    places = PatchPlaces(stack, piece, options)
    return places.rectangles(places.corners) + _mosaic_rectangles(piece, _mosaic_runs(stack, piece, options))


def choose_settings(
    gatherer: Gatherer,
    piece: Sequence[int],
    found: Survey,
    options: Options,
    weights: tuple[float, ...],
    threads: Threads,
    shared: Sequence[Noise] = (),
) -> Settings:
    """Collective: all ranks read the samples, and rank 0 decides."""
    ranks = gatherer.ranks
    stack = gatherer.stack
    if stack.is_alpha(piece[0]):
        return Settings([Noise("white", 0.0)], [None])
    patches, rough = sample_piece(gatherer, piece, found, options)
    noises = decide(ranks, patches, options, shared)
    del patches
    settings = Settings(noises, [None] * len(noises), rough)
    options = replace(options, data_range=options.data_range or stack.data_range)
    spans = _mosaic_runs(stack, piece, options)
    sample = _mosaic(gatherer, piece, spans)
    with ranks.together():
        if ranks.rank == 0:
            workspace = Workspace(options.precision, threads=threads)
            test = rounding_moves_light(stack, options, noises[0].name, found)
            small = Stack(Stored(sample, stack.name, Description(by_roles("CYX"))))
            if options.volume:
                brick = VolumeSteps(sample.shape, weights, options, workspace, found.offset, found.scale)
                readers = _try_on_brick(settings, small, found, brick, spans, needs_result=test is not None)
            else:
                readers = _try_on_planes(settings, small, found, options, workspace)
            if test and settings.parameters[0]:
                known = (read(small.held)[~np.isnan(plane)] for read, plane in zip(readers, sample, strict=True))
                settings.dithers = test(Ranks(), known)
    return ranks.share(settings)


def _try_on_planes(
    settings: Settings, sample: Stack, found: Survey, options: Options, workspace: Workspace
) -> list[Reader]:
    """Denoise the sample as if it were an image, which fills in the parameters. Returns its result."""
    options = replace(options, projection="block-dct")
    steps = Steps(alone(sample.shape), options, workspace, found.offset, found.scale, is_whole=False)
    solutions = denoise_piece(sample, range(sample.axes.count), found, steps, GivenSettings(settings))
    return [each.image for each in solutions]


def _try_on_brick(
    settings: Settings, sample: Stack, found: Survey, brick: VolumeSteps, spans: list[Array], needs_result: bool
) -> list[Reader]:
    """Fill in a volume's parameters and its refinement's blocks. Returns the sample's result if that is needed."""
    planes = range(sample.axes.count)
    given = sample, planes, found, brick, GivenSettings(settings), (planes, sample.held)
    (noise,) = settings.noises
    with brick.workspace.scope():
        prepare(*given)
        is_inside = functools.reduce(np.logical_and.outer, map(away_from_seams, spans))
        is_known = ~np.isnan(sample.read_place(Place(planes, sample.held)))
        parameters, block = choose_for_volume(brick, noise, is_inside & is_known)
    settings.parameters = [parameters]
    settings.noises = [replace(noise, block=block)]
    if not needs_result:
        return []
    result, _ = denoise_brick(*given)
    return [] if result is None else list(map(brick.reader, result))
