"""Settling a plane's parameters from the options, the noise and, on request, trial runs."""

from dataclasses import replace
from typing import Any

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.model.parameters import DEFAULT_VARIANT, Parameters
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.options import VARIANTS, Options
from tvstokes_mpi.plane.risk import Trials
from tvstokes_mpi.plane.steps import Steps
from tvstokes_mpi.plane.tuning import search

_MOST_CONTRAST = {"float32": 1e15, "float64": 1e100}  # F, whose squares times the step size must stay finite


def choose_parameters(steps: Steps, noise: Noise, default_range: float) -> Parameters | None:
    """Collective: what the options give, and the rest from the noise. None if there is nothing to remove."""
    options, given = steps.options, given_parameters(steps.options)
    parameters = by_default(options, steps.scale, noise, default_range, options.variant or DEFAULT_VARIANT)
    if parameters and options.tune and noise.sigma:
        variants = [options.variant] if options.variant else [n for n in VARIANTS if n != "irv2" or steps.is_whole]
        starts = [each for name in variants if (each := by_default(options, steps.scale, noise, default_range, name))]
        parameters = search(Trials(steps, noise, starts[0]), starts, set(given))
    return parameters and parameters.stronger(options.strength, given)


def given_parameters(options: Options) -> dict[str, Any]:
    return {name: value for name in ("delta", "alpha", "epsilon") if (value := getattr(options, name))}


def by_default(
    options: Options, scale: float, noise: Noise, default_range: float, variant: str, weights: tuple[float, ...] = ()
) -> Parameters | None:
    """Before tuning and the strength, for values that span `scale`. `weights` are those of a volume's axes."""
    data_range = options.data_range or default_range
    level = noise.sigma or data_range * (options.delta or (1 / options.alpha if options.alpha else 0))
    if level == 0:
        return None
    if not 1e-150 < level / data_range < 1e150:
        raise InputError(f"a noise level of {level:.3g} is out of proportion to the data range; set --data-range")
    derived = Parameters.default(variant, replace(noise, sigma=level), data_range, weights)
    parameters, most = (
        replace(derived, sigma=noise.sigma, **given_parameters(options)),
        _MOST_CONTRAST[options.precision],
    )
    lengths = parameters.delta, 1 / parameters.alpha
    if not all(1 / most < scale / data_range / length < most for length in lengths):
        raise InputError(
            f"the image's values span {scale:.3g}, out of all proportion to delta = {lengths[0]:.3g} and "
            f"1 / alpha = {lengths[1]:.3g} for {options.precision}; check the parameters and --data-range, "
            "or name marker values with --missing"
        )
    return parameters
