"""From the samples of a piece to its settings. Every run does this first, whether it solves whole or in tiles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tvstokes_mpi.estimate.noise import models_for, noises_in, patches_of
from tvstokes_mpi.estimate.parameters import chosen_for_volume, defaults_for, given_parameters, tuned_for
from tvstokes_mpi.estimate.sampler import Mosaic, Sampler
from tvstokes_mpi.model.survey import Survey
from tvstokes_mpi.noise.colour import to_opponents
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.noise.picture import for_picture
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.pipeline.colours import mix
from tvstokes_mpi.pipeline.pieces import Block, denoise_piece, prepare, steps_alone
from tvstokes_mpi.pipeline.settings import Settings
from tvstokes_mpi.solvers.driver import finished
from tvstokes_mpi.system.threads import ALONE, Threads
from tvstokes_mpi.workspace import Array, Workspace


@dataclass(frozen=True)
class Estimator:
    """Chooses the settings of a run's pieces. The `options` must give the data range."""

    options: Options
    in_tiles: bool = False
    weights: tuple[float, ...] = ()  # of a volume's axes
    threads: Threads = ALONE

    def estimate(self, sampler: Sampler, shared: Sequence[Noise] = (), begun: Settings | None = None) -> Settings:
        """Collective: return a piece's settings. All ranks take the samples, and rank 0 decides.

        `shared` are the noise models of the piece's channel, if it has any. A stopped run keeps the noises that it has
        `begun` with, and the parameters of the components that it had come to.
        """
        options = self.options
        ranks, found = sampler.source.ranks, sampler.source.found
        begun = begun or Settings([], [])
        patches, rough = patches_of(sampler, options)
        settings = Settings(begun.noises or noises_in(ranks, patches, options, shared), begun.parameters, rough)
        scale = patches.scale  # without any spikes
        del patches
        if len(settings.parameters) == len(settings.noises):
            return settings
        mosaic = None
        if options.volume or options.tune:
            mosaic = sampler.mosaic
        with ranks.together():
            if ranks.rank == 0 and mosaic and options.volume:
                settings = self._for_volume(mosaic, found, settings)
            elif ranks.rank == 0:
                settings = self._for_planes(mosaic, found, settings, scale)
        return ranks.share(settings)

    def estimate_deck(self, samplers: list[Sampler], shared: list[list[Noise]]) -> list[Settings]:
        """Return what `estimate` gives for each plane of a deck, which is neither tuned nor resumed.

        All planes go through one stage before the next, so that its code stays in the processor's caches.
        """
        options = self.options
        taken = [patches_of(sampler, options) for sampler in samplers]
        samples = [sample for sample, _ in taken]
        models = list(map(partial(models_for, options=options), samples, shared))
        noises = list(map(partial(for_picture, options=options), models, samples))
        settings = []
        for (sample, rough), (noise,) in zip(taken, noises, strict=True):
            settings.append(Settings([noise], [defaults_for(options, sample.scale, noise)], rough))
        return settings

    def denoised(self, values: Array, found: Survey, settings: Settings) -> Array:
        """Denoise a mosaic's `values`, and return the result in the input's units. Missing pixels stay NaN."""
        block = self._as_block(values, found)
        solutions = finished(denoise_piece(block, settings))
        whole = block.steps.domain.block
        result = np.reshape([solution.image(whole) for solution in solutions], values.shape)
        is_untouched = np.reshape([solution.untouched.read(whole) for solution in solutions], values.shape)
        return np.where(is_untouched | np.isnan(values), values * np.float64(found.scale) + found.offset, result)

    def _for_planes(self, mosaic: Mosaic | None, found: Survey, settings: Settings, scale: float) -> Settings:
        """Complete the parameters: by trials on a mosaic, if there is one, and else by the defaults."""
        parameters = list(settings.parameters)
        if mosaic:
            block = self._as_block(mosaic.values, found)
            prepare(block, settings)
            if len(block.channels) > 1:
                mix(block.channels, to_opponents)
        for n in range(len(parameters), len(settings.noises)):
            noise = settings.noises[n]
            if mosaic and noise.sigma:
                block.steps.image[:] = block.channels[n]
                parameters.append(tuned_for(block.steps, noise, mosaic.is_clear, self.in_tiles))
            else:
                parameters.append(defaults_for(self.options, scale, noise))
        return replace(settings, parameters=parameters)

    def _for_volume(self, mosaic: Mosaic, found: Survey, settings: Settings) -> Settings:
        block = self._as_block(mosaic.values, found)
        prepare(block, settings)
        (noise,) = settings.noises
        scored = mosaic.is_clear & ~np.isnan(mosaic.values)
        parameters, side = chosen_for_volume(block.steps, noise, scored, self.weights)
        return replace(settings, noises=[replace(noise, block=side)], parameters=[parameters])

    def _as_block(self, mosaic: Array, found: Survey) -> Block:
        channels = mosaic[None] if self.options.volume else mosaic
        workspace = Workspace(self.options.precision, threads=self.threads)
        steps = steps_alone(Box.of(channels.shape[1:]), self.weights, self.options, workspace, found)
        block = Block.empty(steps, len(channels), found)
        for channel, values in zip(block.channels, channels, strict=True):
            channel[:] = values
        return block


def stronger(settings: Settings, strength: float, options: Options) -> Settings:
    """Return the settings for so many times the strength. Parameters that the options give stay as they are."""
    given = given_parameters(options)
    parameters = list(settings.parameters)
    for n, each in enumerate(parameters):
        if each:
            parameters[n] = each.stronger(strength, given)
    return replace(settings, parameters=parameters)
