"""The spectrum of a volume's noise along z. Detectors blur both ways, and phase retrieval does more so.

The DCT along z turns cubes of 8 x 8 x 8 into patches for each of eight frequencies. `rings.py` tells the noise from the
picture in each of those sets. That gives the course along z, while the level stays that of the slices' own patches.

Noise that is blurred over several voxels looks like texture in a patch, so that level is often too low. But if the
cubes show wide flat ground, in a picture whose contrast is far greater, what lies on that ground is taken for noise.
"""

from dataclasses import dataclass

import numpy as np

from tvstokes_mpi.noise import rings
from tvstokes_mpi.noise.patches import PATCH, Patches, dct_matrix
from tvstokes_mpi.workspace import Array

_FEWEST = 48  # cubes
_INDEPENDENT = 0.15  # a fall in the logarithm of the power, up to which the slices' noise is taken as independent
_WITNESS = 2  # the first ring with so little picture that it can show a fall, or flat ground
_LOW, _HIGH = slice(1, 3), slice(5, None)  # frequencies along z
_EVEN = 1.35  # the most power in the third calmest group of patches over that in the calmest, on flat ground
_FAINT = 0.1  # the most of the picture's variance that the flat ground's may be
_LEAST_GAIN, _MOST_GAIN = 2.0, 8.0  # of a ring's power; less comes from the picture's own edges


@dataclass(frozen=True)
class AlongZ:
    """What the cubes add to the spectrum of a patch."""

    shares: Array  # for each frequency along z, by row, and each coefficient: its power over the mean along z
    gains: Array | None  # if there is flat ground: for each coefficient, the factor on its power that it calls for


def measure(cubes: Array) -> AlongZ | None:
    """Measure cubes whose noise is even. None stands for noise that is independent from slice to slice."""
    cubes = _usable(cubes)
    if len(cubes) < _FEWEST:
        return None
    along_z = dct_matrix(PATCH).astype(cubes.dtype) @ (cubes - cubes[:, :1, :1])
    sets = [Patches(along_z[:, frequency]) for frequency in range(PATCH)]
    if not all(each.varying.mean() > 0.5 for each in sets):  # as in copies of one slice
        return None
    found = rings.measure_each([each.power for each in sets])
    logarithms = np.array([each.power for each in found])  # by frequency along z, and by ring
    errors = np.array([each.error for each in found])
    fall = logarithms[_LOW].mean(axis=0) - logarithms[_HIGH].mean(axis=0)
    doubt = errors[_LOW].mean(axis=0) + errors[_HIGH].mean(axis=0)
    if (fall - doubt)[_WITNESS:].max() < _INDEPENDENT:
        return None

    likely = np.exp(logarithms)
    groups = np.array([each.groups for each in found])
    on_flat_ground = _power_on_flat_ground(groups, likely, float(cubes.var(dtype=np.float64)))
    power = likely.copy() if on_flat_ground is None else on_flat_ground
    # What is the same in all slices is picture, or a fixed pattern. Noise rises no faster there than just before.
    power[0] = np.clip(power[0], power[1], power[1] * np.maximum(power[1] / power[2], 1))
    shares = np.maximum(power / power.mean(axis=0), 1e-6)[:, rings.RING_OF]
    if on_flat_ground is None:
        return AlongZ(shares, None)
    return AlongZ(shares, np.maximum(power.mean(axis=0) / likely.mean(axis=0), 1)[rings.RING_OF])


def _power_on_flat_ground(groups: Array, likely: Array, variance: float) -> Array | None:
    """Return the power of the calmest patches, if they lie on flat ground and have clearly more than was `likely`."""
    calmest = (groups[:, 0] + 2 * groups[:, 1]) / 3
    is_even = groups[:, 2, _WITNESS].sum() < _EVEN * groups[:, 0, _WITNESS].sum()
    is_faint = calmest.mean(axis=0) @ rings.SHARES < _FAINT * variance
    if not (is_even and is_faint and calmest[:, 1].sum() > _LEAST_GAIN * likely[:, 1].sum()):
        return None
    gains = np.clip(calmest / likely, 1, _MOST_GAIN)
    gains[:, 0] = gains[:, 1]  # the first ring holds the picture's slopes
    return np.asarray(likely * gains)


def _usable(cubes: Array) -> Array:
    """Return the cubes that lack no voxel and have no padding, with a row for each slice."""
    cubes = cubes[np.isfinite(cubes).all(axis=(1, 2, 3))].reshape(-1, PATCH, PATCH**2)
    if not len(cubes):
        return cubes
    patches = Patches(cubes.reshape(-1, PATCH**2))
    return cubes[(patches.varying & patches.unmasked).reshape(-1, PATCH).all(axis=1)]
