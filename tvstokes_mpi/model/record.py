"""A plane's part of the report."""

from typing import Any

from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.options import DETECTOR, Options
from tvstokes_mpi.report import Progress


def record(options: Options, noise: Noise, parameters: Parameters | None, *steps: Progress) -> dict[str, Any]:
    """Its `parameters` are options that repeat the run. A plane that was not solved has a sigma of 0, and no delta."""
    first, second = steps or [Progress(finished=True, converged=True)] * 2
    used = dict(vars(parameters)) if parameters else dict.fromkeys(Parameters.__annotations__) | {"sigma": 0.0}
    used |= {"method": options.method, "tol": options.tolerance, "max_iter": options.cap, "stop": options.stop}
    used |= {"precision": options.precision, "tune": options.tune}
    if options.method == "schwarz":
        used |= {"inner_iter": options.inner_iter, "relaxation": options.relaxation}
    used |= {"noise": noise.name}
    used |= {name: noise.photons and getattr(noise.photons, name) for name in DETECTOR}
    used |= {name: getattr(options, name) for name in ("strength", "hot_pixels", "colour", "refine")}
    about = {
        "correlation": noise.shape and [round(each, 3) for each in noise.correlation],
        "spectrum": noise.shape and [float(f"{each:.3g}") for each in noise.shape],
        "doubt": noise.doubt,
    }
    return {
        "parameters": used,
        "noise": about,
        "hot_pixels_removed": 0,
        "seconds": first.seconds + second.seconds,
        "steps": {"tangent": first.summary(), "image": second.summary()},
    }
