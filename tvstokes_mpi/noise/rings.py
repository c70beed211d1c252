"""The noise's power in six rings of frequency, told from patches that hold texture too.

The patches are ranked by how calm they are, and cut into five groups. Noise is alike in all groups, while texture
grows from each to the next and falls with frequency. A small perceptron has learnt on simulations how much of the
groups' power is noise, and how sure of that one can be. It sees just 31 numbers, so it can put nothing into a picture.
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from tvstokes_mpi.noise.patches import ALONG_X, ALONG_Y, FREQUENCY, PATCH, band
from tvstokes_mpi.workspace import Array

WEIGHTS = Path(__file__).with_name("rings.npz")  # from scripts/experiments/fit_rings.py
FEWEST = 24  # patches

_FIRST_FREQUENCIES = (1, 2, 4, 6, 8, 11)  # of each ring, as sums of the two
RING_OF = np.maximum(np.searchsorted(_FIRST_FREQUENCIES, FREQUENCY, "right") - 1, 0)  # for each coefficient
RINGS = np.array([(ring == RING_OF) & (FREQUENCY > 0) for ring in range(len(_FIRST_FREQUENCIES))], float)
SHARES = RINGS.sum(axis=1) / RINGS.sum()  # of the coefficients
RINGS /= RINGS.sum(axis=1, keepdims=True)

_CUTS = np.array([0, 0.06, 0.18, 0.4, 0.7])  # where the groups begin, as shares of the patches
_SYMMETRY = ALONG_Y % 2 * 2 + ALONG_X % 2
_KINDS = np.arange(4)
_CALM = np.diff(_CUTS)[:3] / _CUTS[3]  # the weights of the three calmest groups
_TINY = np.finfo(float).tiny
_JUDGES = (_KINDS[:, None] != _SYMMETRY) * band(1, 7)
_CAUTION = 0.35
_FLOOR = 1e-7  # of the calm patches' power, below which no ring is taken to fall


@dataclass(frozen=True)
class Rings:
    """Natural logarithms of variances, one for each ring, and what they came from."""

    power: Array  # the noise's
    error: Array  # the mean absolute error to expect of that
    calm: Array  # not a logarithm: each coefficient's variance in the calmer patches, with their texture
    groups: Array  # nor this: each ring's variance in each group of patches, from the calmest on

    @property
    def cautious(self) -> Array:
        """Less power where it is uncertain, since to take texture for noise costs more than the reverse."""
        return np.asarray(self.power - _CAUTION * self.error)


def measure(power: Array) -> Rings:
    """Measure the rings, from the `power` of at least `FEWEST` patches that vary."""
    return measure_each([power])[0]


def measure_each(sets: list[Array]) -> list[Rings]:
    """Measure the rings of several sets of patches, which the perceptron takes at once."""
    groups = np.array(list(map(groups_of, sets)))
    levels, features = features_of(groups, np.array(list(map(len, sets))))
    estimates, errors = perceptron(features, _weights())
    calm = _CALM @ groups[:, :3]
    return list(map(Rings, levels[:, None] + estimates, errors, calm, groups @ RINGS.T))


def groups_of(power: Array) -> Array:
    """Return each coefficient's mean power in each group of patches.

    Coefficients that differ in symmetry are uncorrelated under any even noise. So three of the four kinds can rank the
    patches in which the fourth is measured, without bias.
    """
    count = len(power)
    total = power @ band(1, 7).astype(power.dtype)
    middle = (count - 1) // 2
    is_typical = total <= np.partition(total, middle)[middle]
    typical = (is_typical.astype(power.dtype) @ power).astype(np.float64) / np.count_nonzero(is_typical)
    typical += _FLOOR * typical.max() + _TINY
    judges = _JUDGES / typical
    order = ((judges / judges.max()).astype(power.dtype) @ power.T).argsort()

    starts = np.maximum((_CUTS * count).astype(int), np.arange(len(_CUTS)))
    sizes = np.append(starts[1:], count) - starts
    group_by_rank = np.arange(len(_CUTS)).repeat(sizes)
    members = np.zeros((len(_KINDS), len(_CUTS), count), power.dtype)  # by kind, group and patch
    members[_KINDS[:, None], group_by_rank, order] = 1
    sums = (members.reshape(-1, count) @ power).reshape(len(_KINDS), len(_CUTS), -1)
    return np.asarray(sums[_SYMMETRY, :, np.arange(PATCH**2)].T / sizes[:, None])


def features_of(groups: Array, count: Array | int) -> tuple[Array, Array]:
    """A common level, and what the perceptron sees: the rings of each group above that level, and the count.

    The arguments may have a first axis for several sets of patches.
    """
    rings = groups @ RINGS.T
    calm = rings[..., :3, :].max(axis=(-2, -1), keepdims=True)
    logarithms = np.log(rings + _FLOOR * calm + _FLOOR**2 * rings.max(axis=(-2, -1), keepdims=True))
    level = logarithms[..., 1:3, 2:5].mean(axis=(-2, -1))
    above = logarithms.reshape(*level.shape, -1) - level[..., None]
    return level, np.concatenate([above, np.log(np.divide(count, 500))[..., None]], axis=-1)


def squashed(features: Array) -> Array:
    """Nearly the same for small numbers, and not large for any."""
    return np.asarray(2 * np.arcsinh(features / 2))


def perceptron(features: Array, weights: list[Array]) -> tuple[Array, Array]:
    """The estimate and its error, for one row of features or for many. The last row of each layer is its bias."""
    values = squashed(features)
    for layer in weights[:-1]:
        values = np.tanh(values @ layer[:-1] + layer[-1])
    outputs = values @ weights[-1][:-1] + weights[-1][-1]
    correction, log_error = np.split(outputs, 2, axis=-1)
    return calmest(features) + correction, np.exp(log_error)


def calmest(features: Array) -> Array:
    """The rings of the two calmest groups, which the perceptron corrects."""
    count = len(RINGS)
    return np.asarray(features[..., :count] + 2 * features[..., count : 2 * count]) / 3


@cache
def _weights() -> list[Array]:
    with np.load(WEIGHTS) as file:
        return [file[name].astype(float) for name in sorted(file)]
