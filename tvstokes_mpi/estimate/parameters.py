"""Choosing the parameters from the options, the noise and, on request, trial runs."""

from dataclasses import replace

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.estimate.risk import Trials
from tvstokes_mpi.estimate.tuning import best_alpha, search
from tvstokes_mpi.model.parameters import DEFAULT_VARIANT, Parameters
from tvstokes_mpi.noise.blocks import SMALL
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.options.options import GRADIENT, VARIANTS, Options
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.workspace import Array

_FEWEST_VOXELS = 8000  # from which an estimate of the error is any use
_MOST_CONTRAST = {"float32": 1e15, "float64": 1e100}  # F, whose squares times the step size must stay finite


def defaults_for(options: Options, scale: float, noise: Noise) -> Parameters | None:
    """Return what the options give, and the rest from the noise. None if there is nothing to remove."""
    parameters = by_default(options, scale, noise, options.variant or DEFAULT_VARIANT)
    return parameters and parameters.stronger(options.strength * noise.strength, given_parameters(options))


def tuned_for(sample: Steps, noise: Noise, is_clear: Array, in_tiles: bool) -> Parameters:
    """Return the parameters with the least estimated error on a mosaic, where that `is_clear` of its seams."""
    options = sample.options
    variants = [options.variant] if options.variant else list(VARIANTS)
    if in_tiles:
        variants = [name for name in variants if name != "irv2"]
    starts = list(filter(None, (by_default(options, sample.scale, noise, variant) for variant in variants)))
    given = given_parameters(options)
    best = search(Trials(sample, noise, starts[0], is_clear), starts, set(given))
    return best.stronger(options.strength * noise.strength, given)


def chosen_for_volume(
    sample: Steps, noise: Noise, scored: Array, weights: tuple[float, ...]
) -> tuple[Parameters | None, int]:
    """Return a volume's parameters, and the side of its refinement's blocks, by trials on a prepared mosaic.

    The best alpha depends on what a volume shows far more than a plane's does, so it is always searched for. So is the
    size of the blocks, which the slices alone do not tell.
    """
    options = sample.options
    given = given_parameters(options)
    parameters = by_default(options, sample.scale, noise, GRADIENT, weights)
    block = SMALL
    if parameters is None:
        return None, block
    has_choices = options.tune or options.refine or "alpha" not in given
    if noise.sigma and has_choices and scored.sum() >= _FEWEST_VOXELS:
        trials = Trials(sample, replace(noise, block=block), parameters, scored)
        if "alpha" not in given:
            parameters = best_alpha(trials, parameters)
        if options.tune:
            parameters = search(trials, [parameters], set(given))
        if options.refine and not noise.along_z:
            block = trials.best_block(parameters)
    return parameters.stronger(options.strength * noise.strength, given), block


def given_parameters(options: Options) -> dict[str, float]:
    """Return those of the paper's three parameters that the user gave."""
    given = {"delta": options.delta, "alpha": options.alpha, "epsilon": options.epsilon}
    return {name: value for name, value in given.items() if value}


def by_default(
    options: Options, scale: float, noise: Noise, variant: str, weights: tuple[float, ...] = ()
) -> Parameters | None:
    """Return the parameters before tuning and the strength, or None if there is nothing to remove.

    The image's values span `scale`. `weights` are those of a volume's axes.
    """
    data_range = options.data_range or 1.0
    level = noise.sigma or data_range * _level_implied_by(options)
    if level == 0:
        return None
    if not 1e-150 < level / data_range < 1e150:
        raise InputError(f"a noise level of {level:.3g} is out of proportion to the data range; set --data-range")
    derived = Parameters.default(variant, replace(noise, sigma=level), data_range, weights)
    parameters = replace(derived, sigma=noise.sigma).with_values(given_parameters(options))
    most = _MOST_CONTRAST[options.precision]
    lengths = parameters.delta, 1 / parameters.alpha
    if not all(1 / most < scale / data_range / length < most for length in lengths):
        raise InputError(
            f"the image's values span {scale:.3g}, out of all proportion to delta = {lengths[0]:.3g} and "
            f"1 / alpha = {lengths[1]:.3g} for {options.precision}; check the parameters and --data-range, "
            "or name marker values with --missing"
        )
    return parameters


def _level_implied_by(options: Options) -> float:
    """Where no noise shows, a parameter that the user gave stands in for its level."""
    if options.delta:
        return options.delta
    if options.alpha:
        return 1 / options.alpha
    return 0.0
