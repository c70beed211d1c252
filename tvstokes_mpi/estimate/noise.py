"""The noise of a piece, from its patches."""

from collections.abc import Sequence

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.estimate.sampler import Sampler
from tvstokes_mpi.noise.agreement import agrees
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.noise.patches import PATCH
from tvstokes_mpi.noise.picture import for_picture
from tvstokes_mpi.noise.recognition import recognise
from tvstokes_mpi.noise.sample import Sample
from tvstokes_mpi.noise.spikes import without_spikes
from tvstokes_mpi.noise.stored import check_suits
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.pipeline.outliers import Rule, Scatter, mend_alone
from tvstokes_mpi.workspace import Array, Shape


def check_size(shape: Shape, options: Options) -> None:
    """Refuse a model that was named but could not be estimated."""
    if options.noise_from:
        return
    if options.noise_model not in ("auto", "white") and options.gain is None and min(shape) < 3 * PATCH:
        remedy = "give --gain" if options.noise_model == "poisson" else "use --noise white"
        raise InputError(
            f"a {shape[0]} x {shape[1]} image is too small to estimate {options.noise_model} noise from, "
            f"which takes {3 * PATCH} x {3 * PATCH} pixels; {remedy}"
        )


def patches_of(sampler: Sampler, options: Options) -> tuple[Sample, list[Noise]]:
    """Collective: return a piece's patches, and each channel's noise by which any hot pixels were removed from them."""
    sample = sampler.sample()
    if options.hot_pixels == "keep":
        return without_spikes(sample), []
    source = sampler.source
    rough = []
    for n in range(len(sample.lattice)):
        # With no regard to the other options, so that any run on this image finds the same pixels.
        rough += noises_in(source.ranks, without_spikes(sample.of_channel(n)), Options())
    del sample

    def remove_hot_pixels(channel: int, patches: Array) -> None:
        column = patches.reshape(-1, patches.shape[2])  # their context keeps them apart
        scatter = Scatter.of(rough[channel], source.found.offset, source.found.scale)
        mend_alone(column, scatter, Rule.for_removing(rough[channel]))

    return without_spikes(sampler.sample(remove_hot_pixels)), rough


def noises_in(ranks: Ranks, patches: Sample, options: Options, shared: Sequence[Noise] = ()) -> list[Noise]:
    """Collective: return the noise of each component: the `shared` models of the piece's channel, or its own.

    One rank decides, since processors that round differently might not agree.
    """
    noises = []
    with ranks.together():
        if ranks.rank == 0:
            noises = for_picture(models_for(patches, shared, options), patches, options)
    return ranks.share(noises)


def models_for(patches: Sample, shared: Sequence[Noise], options: Options) -> list[Noise]:
    """Return the `shared` models if they must or may serve for these patches, and else the patches' own."""
    if shared and options.noise_from:
        check_suits(list(shared), patches)
    if shared and (options.sharing == "shared" or agrees(shared[0], patches, options)):
        return list(shared)
    return recognise(patches, options)
