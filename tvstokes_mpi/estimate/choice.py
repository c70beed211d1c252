"""Choosing a plane's parameters from the options, the noise and, on request, trial runs."""

from dataclasses import replace

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.estimate.risk import Trials
from tvstokes_mpi.estimate.tuning import search
from tvstokes_mpi.model.parameters import DEFAULT_VARIANT, Parameters
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.options.options import VARIANTS, Options
from tvstokes_mpi.pipeline.steps import Steps

_MOST_CONTRAST = {"float32": 1e15, "float64": 1e100}  # F, whose squares times the step size must stay finite


def choose_parameters(steps: Steps, noise: Noise, default_range: float) -> Parameters | None:
    """Collective: what the options give, and the rest from the noise. None if there is nothing to remove."""
    options = steps.options
    given = given_parameters(options)
    parameters = by_default(options, steps.scale, noise, default_range, options.variant or DEFAULT_VARIANT)
    if parameters is None:
        return None
    if options.tune and noise.sigma:
        starts = []
        for variant in _variants_to_try(steps):
            if start := by_default(options, steps.scale, noise, default_range, variant):
                starts.append(start)
        parameters = search(Trials(steps, noise, starts[0]), starts, set(given))
    return parameters.stronger(options.strength, given)


def _variants_to_try(steps: Steps) -> list[str]:
    if steps.options.variant:
        return [steps.options.variant]
    if steps.is_whole:
        return list(VARIANTS)
    return [name for name in VARIANTS if name != "irv2"]  # which cannot go in tiles


def given_parameters(options: Options) -> dict[str, float]:
    """Those of the paper's three parameters that the user gave."""
    given = {"delta": options.delta, "alpha": options.alpha, "epsilon": options.epsilon}
    return {name: value for name, value in given.items() if value}


def by_default(
    options: Options, scale: float, noise: Noise, default_range: float, variant: str, weights: tuple[float, ...] = ()
) -> Parameters | None:
    """The parameters before tuning and the strength, or None if there is nothing to remove.

    The image's values span `scale`. `weights` are those of a volume's axes.
    """
    data_range = options.data_range or default_range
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
