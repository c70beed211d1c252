"""Whether an image holds so few photons that whole numbers could not hold its result."""

from tvstokes_mpi.model.survey import Survey
from tvstokes_mpi.noise.model import Noise

_MOST_ASKED = 8  # planes
_FAINT_NOISE = 1.5  # grey levels; below this, rounding adds about as much error as the solve leaves


def dimmest(surveys: list[Survey]) -> list[int]:
    """Return the numbers of the few planes whose noise is worth measuring for this."""
    dim = [n for n, found in enumerate(surveys) if found.is_dim]
    return sorted(dim, key=lambda n: surveys[n].bright)[:_MOST_ASKED]


def seems_faint(noise: Noise, found: Survey) -> bool:
    """Return whether a plane with this noise holds counts, and only a few."""
    if noise.sigma >= _FAINT_NOISE:
        return False
    if noise.name == "poisson":
        return True
    return found.low == 0 and noise.sigma > 0  # an even plane cannot show its gain
