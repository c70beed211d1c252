"""Settling a plane's parameters from the options, the noise level and, on request, trial runs."""

from dataclasses import replace

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.model.parameters import DEFAULT_VARIANT, MULTIPLES, Parameters
from tvstokes_mpi.steps import Steps
from tvstokes_mpi.tuning import tune

_MOST_CONTRAST = {"float32": 1e15, "float64": 1e100}  # F, whose squares times the step size must stay finite


def choose_parameters(steps: Steps, sigma: float, default_range: float) -> Parameters | None:
    """Collective: what the options give, and the rest from `sigma`. None if there is nothing to remove."""
    options = steps.options
    data_range, variant = options.data_range or default_range, options.variant or DEFAULT_VARIANT
    given = {name: value for name in ("delta", "alpha", "epsilon") if (value := getattr(options, name))}
    implied = options.delta or (1 / options.alpha if options.alpha else 0.0)
    level = sigma or implied * data_range
    if level == 0:
        return None
    if not 1e-150 < level / data_range < 1e150:
        raise InputError(
            f"a noise level of {level:.3g} is out of reach for a data range of {data_range:g}; set --data-range"
        )
    parameters = replace(Parameters.scaled(variant, level, data_range, MULTIPLES[variant]), sigma=sigma, **given)
    weights = parameters.delta, 1 / parameters.alpha
    contrasts = [steps.scale / data_range / weight for weight in weights]
    if not all(1 / _MOST_CONTRAST[options.precision] < c < _MOST_CONTRAST[options.precision] for c in contrasts):
        raise InputError(
            f"the image's values span {steps.scale:.3g}, out of all proportion to delta = {weights[0]:.3g} and "
            f"1 / alpha = {weights[1]:.3g} for {options.precision}; check the parameters and --data-range, "
            "or replace marker values by NaN and pass --nan fill"
        )
    return tune(steps, parameters, set(given)) if options.tune and sigma else parameters
