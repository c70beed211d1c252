"""Settling a plane's parameters from the options, the noise and, on request, trial runs."""

from dataclasses import replace

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.model.parameters import DEFAULT_VARIANT, Parameters
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.options import VARIANTS
from tvstokes_mpi.stages.steps import Steps
from tvstokes_mpi.stages.tuning import tune

_MOST_CONTRAST = {"float32": 1e15, "float64": 1e100}  # F, whose squares times the step size must stay finite


def choose_parameters(steps: Steps, noise: Noise, default_range: float) -> Parameters | None:
    """Collective: what the options give, and the rest from the noise. None if there is nothing to remove."""
    options = steps.options
    data_range = options.data_range or default_range
    given = {name: value for name in ("delta", "alpha", "epsilon") if (value := getattr(options, name))}
    level = noise.sigma or data_range * (options.delta or (1 / options.alpha if options.alpha else 0))
    if level == 0:
        return None
    if not 1e-150 < level / data_range < 1e150:
        raise InputError(f"a noise level of {level:.3g} is out of proportion to the data range; set --data-range")

    def default(variant: str) -> Parameters:
        derived = Parameters.default(variant, replace(noise, sigma=level), data_range)
        return replace(derived, sigma=noise.sigma, **given)

    parameters, most = default(options.variant or DEFAULT_VARIANT), _MOST_CONTRAST[options.precision]
    weights = parameters.delta, 1 / parameters.alpha
    if not all(1 / most < steps.scale / data_range / weight < most for weight in weights):
        raise InputError(
            f"the image's values span {steps.scale:.3g}, out of all proportion to delta = {weights[0]:.3g} and "
            f"1 / alpha = {weights[1]:.3g} for {options.precision}; check the parameters and --data-range, "
            "or replace marker values by NaN and pass --nan fill"
        )
    if options.tune and noise.sigma:
        parameters = tune(steps, noise, [parameters] if options.variant else list(map(default, VARIANTS)), set(given))
    return parameters.stronger(options.strength, given)
