"""The noise models that all pieces of a channel share: from a few of them, or from a file."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.model.survey import Survey, combined
from tvstokes_mpi.noise import stored
from tvstokes_mpi.noise.agreement import agrees
from tvstokes_mpi.noise.measurement import spectrum_of
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.noise.recognition import recognise
from tvstokes_mpi.noise.sample import Sample, pool
from tvstokes_mpi.options.options import DETECTOR, Options, flag
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.planning.pieces import Piece, channel_count, pieces_by_channel, pieces_of

Shared = list[list[Noise]]  # by channel, with a model for each component; empty where there is none
# Collective: gives each sample of some pieces on one rank, with the piece's number among them.
TakeSamples = Callable[[list[Piece]], Iterator[tuple[int, Sample]]]

MOST_ASKED = 8  # pieces of a channel


def shared_models(
    stack: Stack, options: Options, surveys: list[Survey], ranks: Ranks, take_samples: TakeSamples
) -> Shared:
    """Collective: the noise models that the pieces of each channel share."""
    if options.noise_from:
        given = models_from_file(stack, options)
        if ranks.rank == 0:
            for text in _of_other_modes(given, options):
                warnings.warn(text, stacklevel=1)
        return given
    shared: Shared = [[] for _ in range(channel_count(stack))]
    if not is_shared(options):
        return shared
    pieces = pieces_of(stack, options)
    for channel, numbers in pieces_by_channel(stack, pieces).items():
        varying = [pieces[number] for number in numbers if varies(pieces[number], surveys)]
        if len(numbers) == 1 or not varying:
            continue
        asked = [varying[n] for n in asked_among(len(varying))]
        own = {}
        for n, sample in take_samples(asked):
            own[n] = sample.part(n, len(asked))
        shared[channel] = _recognise_pool(ranks, own, options)
    return shared


def varies(piece: Piece, surveys: list[Survey]) -> bool:
    """Return whether a piece has more than one value, and so may show noise."""
    found = combined([surveys[plane] for plane in piece])
    return found.high > found.low


def is_shared(options: Options) -> bool:
    """Whether the pieces of a channel get a model from several of them."""
    if options.sharing == "auto":
        return not options.gives_noise
    return options.sharing == "shared"


def asked_among(count: int) -> range:
    """The numbers of a few out of so many, spread evenly."""
    step = math.ceil(count / MOST_ASKED)
    return range((count - 1) % step // 2, count, step)


def _recognise_pool(ranks: Ranks, own: dict[int, Sample], options: Options) -> list[Noise]:
    samples = {}
    for part in ranks.collect_at_root(own):
        samples.update(part)
    models = []
    with ranks.together():
        if ranks.rank == 0:
            models = common_models([samples[n] for n in sorted(samples)], options)
    return ranks.share(models)


def common_models(samples: list[Sample], options: Options) -> list[Noise]:
    """Return the models of the pooled samples. Where the pool leaves the form in doubt, the planes settle it.

    Planes that differ much would pool into a model that suits none. Then the middle one stands for all.
    """
    pooled = pool(samples)
    models = recognise(pooled, options)
    if models[0].doubt == "correlated" and 2 * sum(map(_is_correlated, samples)) >= len(samples):
        models = recognise(pooled, replace(options, noise="correlated"))
    strict = replace(models[0], error=0.0)  # a pool of unlike planes is unsure, which is no reason to accept it
    agreeing = sum(agrees(strict, each, options) for each in samples)
    if 2 * agreeing > len(samples):
        return models
    return recognise(samples[len(samples) // 2], options)


def _is_correlated(sample: Sample) -> bool:
    found = spectrum_of(sample.components()[0])
    return found is not None and not found.is_flat


def models_from_file(stack: Stack, options: Options) -> Shared:
    """The models of --noise-from. They are refused unless they suit the image and the other options."""
    assert options.noise_from
    given = stored.from_text(options.noise_from)
    pieces = pieces_of(stack, options)
    channels = pieces_by_channel(stack, pieces)
    wanted = [len(pieces[numbers[0]]) for numbers in channels.values()]
    if options.volume:
        wanted = [1] * len(channels)
    have = list(map(len, given))
    if have != wanted:
        hint = "; see --colour" if sum(have) == sum(wanted) else ""
        raise InputError(f"the noise model is for {_in_words(have)}, but {stack.name} has {_in_words(wanted)}{hint}")
    shared: Shared = [[] for _ in range(channel_count(stack))]
    for channel, models in zip(channels, given, strict=True):
        if options.sharing == "shared":  # or else the options are for the planes that differ
            _check_options(models[0], options)
        shared[channel] = models
    return shared


def _of_other_modes(shared: Shared, options: Options) -> Iterator[str]:
    """Yield a warning if a model was calibrated for other options than these, in a way that matters."""
    for model in itertools.chain.from_iterable(shared):
        if model.calibrated is None:
            continue
        differences = set(model.calibrated) ^ set(stored.modes_of(options))
        if model.strength == 1:  # as from a flat region
            differences.discard("refine")
        if differences:
            name = max(differences)
            way = "with" if name in model.calibrated else "without"
            yield (
                f"the noise was calibrated {way} {'--best' if name == 'refine' else flag(name)}, unlike this run, "
                "so the smoothing may be off; give calibrate and denoise the same options"
            )
            return


def _in_words(components: list[int]) -> str:
    words = []
    if 3 in components:
        words.append("joint colours")
    if count := len(components) - components.count(3):
        words.append("1 channel" if count == 1 else f"{count} separate channels")
    return " and ".join(words) or "no channel"


def _check_options(model: Noise, options: Options) -> None:
    """The flags that a run prints may be given too, but nothing that says otherwise."""
    held = {"noise": model.name, "sigma": model.sigma}
    for name in DETECTOR:
        held[name] = getattr(model.photons, name, None)
    for name, value in held.items():
        given = getattr(options, name)
        if given not in (None, "auto", value):
            raise InputError(f"{flag(name)} {given} contradicts --noise-from, whose model has {value}; give only one")
