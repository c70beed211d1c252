"""From the samples of a piece to its settings. Every run does this first, whether it solves whole or in tiles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tvstokes_mpi.estimate.noise import noises_in, patches_of
from tvstokes_mpi.estimate.parameters import defaults_for, tuned_for
from tvstokes_mpi.estimate.sampler import Mosaic, Sampler
from tvstokes_mpi.estimate.volume_tuning import choose_for_volume
from tvstokes_mpi.model.survey import Survey
from tvstokes_mpi.noise.colour import to_opponents
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.subdomain import alone
from tvstokes_mpi.pipeline import planes
from tvstokes_mpi.pipeline.colours import mix
from tvstokes_mpi.pipeline.planes import Block
from tvstokes_mpi.pipeline.settings import Settings
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.pipeline.volume import bricks
from tvstokes_mpi.pipeline.volume.steps import VolumeSteps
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
                settings = self._for_planes(mosaic, found, settings)
        return ranks.share(settings)

    def denoised_mosaic(self, mosaic: Mosaic, found: Survey, settings: Settings) -> list[Array]:
        """Return the results for the known pixels of each of a mosaic's planes, in the input's units."""
        if self.options.volume:
            brick = self._as_brick(mosaic, found)
            result, _ = finished(bricks.denoise_brick(brick, found, settings))
            readers = list(map(brick.reader, brick.image if result is None else result))
        else:
            solutions = finished(planes.denoise_planes(self._as_block(mosaic, found), settings))
            readers = [each.image for each in solutions]
        whole = Box.of(mosaic.values.shape[1:])
        return [read(whole)[~np.isnan(plane)] for read, plane in zip(readers, mosaic.values, strict=True)]

    def _for_planes(self, mosaic: Mosaic | None, found: Survey, settings: Settings) -> Settings:
        """Complete the parameters: by trials on a mosaic, if there is one, and else by the defaults."""
        parameters = list(settings.parameters)
        if mosaic:
            block = self._as_block(mosaic, found)
            planes.prepare(block, settings)
            if len(block.channels) > 1:
                mix(block.channels, to_opponents)
        for n in range(len(parameters), len(settings.noises)):
            noise = settings.noises[n]
            if mosaic and noise.sigma:
                block.steps.image[:] = block.channels[n]
                parameters.append(tuned_for(block.steps, noise, mosaic.is_clear, self.in_tiles))
            else:
                parameters.append(defaults_for(self.options, found.scale, noise))
        return replace(settings, parameters=parameters)

    def _for_volume(self, mosaic: Mosaic, found: Survey, settings: Settings) -> Settings:
        brick = self._as_brick(mosaic, found)
        bricks.prepare(brick, found, settings)
        (noise,) = settings.noises
        parameters, side = choose_for_volume(brick, noise, mosaic.is_clear & ~np.isnan(mosaic.values))
        return replace(settings, noises=[replace(noise, block=side)], parameters=[parameters])

    def _as_block(self, mosaic: Mosaic, found: Survey) -> Block:
        workspace = Workspace(self.options.precision, threads=self.threads)
        steps = Steps(alone(mosaic.values.shape[1:]), self.options, workspace, found.offset, found.scale)
        block = Block.empty(steps, len(mosaic.values), found)
        for channel, values in zip(block.channels, mosaic.values, strict=True):
            channel[:] = values
        return block

    def _as_brick(self, mosaic: Mosaic, found: Survey) -> VolumeSteps:
        workspace = Workspace(self.options.precision, threads=self.threads)
        brick = VolumeSteps(mosaic.values.shape, self.weights, self.options, workspace, found.offset, found.scale)
        brick.image[:] = mosaic.values
        return brick
