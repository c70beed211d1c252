"""The samples of two exposures, checked for what their difference needs in order to be noise alone."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tvstokes_mpi.calibration import shift
from tvstokes_mpi.calibration.excerpts import cubes_of, parts_of
from tvstokes_mpi.errors import InputError
from tvstokes_mpi.estimate.sampler import Mosaic
from tvstokes_mpi.noise.patches import PATCH
from tvstokes_mpi.noise.pure import coefficients_of
from tvstokes_mpi.workspace import Array

FEWEST_PATCHES = 16

_SURE = 5.0  # standard errors
# A change of brightness is refused where it is above both: a share of the difference's sigma, and of the contrast.
_OF_NOISE, _OF_CONTRAST = 0.2, 0.02
_LEAST_SHARE = 0.1  # of the difference's variance, that the first exposure's noise must have


@dataclass(frozen=True)
class Exposures:
    """One channel of two images: a mosaic of each, for each of some pieces. `names` are the images'."""

    firsts: list[Mosaic]
    seconds: list[Mosaic]
    names: tuple[str, str]

    @property
    def is_volume(self) -> bool:
        return len(self.firsts[0].part) == 3

    def cubes(self) -> tuple[Array, Array]:
        """Return the cubes of each exposure by channel, without those in which pixels are missing, or all are alike."""
        first, second = (
            np.concatenate([cubes_of(each.values, self.is_volume) for each in mosaics], axis=1)
            for mosaics in (self.firsts, self.seconds)
        )
        is_known = np.isfinite(first + second).all(axis=(0, 2, 3, 4))
        is_usable = is_known & (first != second).any(axis=(0, 3, 4)).all(axis=1)
        return first[:, is_usable], second[:, is_usable]


def checked(pair: Exposures) -> Exposures:
    """Refuse exposures that are not two of one scene. Return them with any slight change of brightness undone."""
    first, second = pair.cubes()
    both = " and ".join(pair.names)
    if first[0].size < FEWEST_PATCHES * PATCH**2:
        mosaics = zip(pair.firsts, pair.seconds, strict=True)
        if all(np.array_equal(own.values, other.values, equal_nan=True) for own, other in mosaics):
            raise InputError(f"{both} are the same image wherever they were sampled; two separate exposures are needed")
        raise InputError(f"{both} are too small, or differ in too few pixels; calibrating takes 32 x 32 that do")
    _check_registration(pair)
    gain, offset = _change_of_brightness(first, second, pair.names)
    return replace(pair, seconds=[replace(each, values=(each.values - offset) / gain) for each in pair.seconds])


def _check_registration(pair: Exposures) -> None:
    firsts = [part for mosaic in pair.firsts for part in parts_of(mosaic)]
    seconds = [part for mosaic in pair.seconds for part in parts_of(mosaic)]
    found = shift.register(firsts, seconds)
    if not found.have_common_picture:
        raise InputError(
            f"{' and '.join(pair.names)} have no picture in common: they show different scenes, are shifted far, "
            "or are uniform. For a uniform one, give just that with --flat"
        )
    if found.shift:
        axes = "zyx"[-len(found.shift) :]
        along = ", ".join(f"{each:z.1f} along {axis}" for each, axis in zip(found.shift, axes, strict=True))
        raise InputError(
            f"{pair.names[1]} is shifted against {pair.names[0]}, by about {along}; register them to within "
            f"{shift.MOST} pixels. Move one by whole pixels, as interpolation changes the noise"
        )


def _change_of_brightness(first: Array, second: Array, names: tuple[str, str]) -> tuple[float, float]:
    """Return the gain and the offset that take the first exposure's brightness to the second's, if they are slight."""
    levels = (first + second).mean(axis=(2, 3, 4)).ravel() / 2
    changes = (second - first).mean(axis=(2, 3, 4)).ravel()
    middle = levels.mean()
    slope = np.sum(changes * (levels - middle)) / max(np.sum((levels - middle) ** 2), np.finfo(float).tiny)
    explained = changes.mean() + slope * (levels - middle)
    size = math.sqrt(np.mean(explained**2))
    if size <= _SURE * np.std(changes - explained) / math.sqrt(len(changes)):
        return 1.0, 0.0
    noise = math.sqrt(max(np.mean((second - first) ** 2) - size**2, 0))
    if size > _OF_NOISE * noise and size > _OF_CONTRAST * levels.std():
        raise InputError(
            f"{names[1]} has another brightness than {names[0]}: a mean of {second.mean():.4g} against "
            f"{first.mean():.4g}, and {(2 + slope) / (2 - slope):.3g} times the contrast; scale them alike first"
        )
    gain = (2 + slope) / (2 - slope)
    return float(gain), float(second.mean() - gain * first.mean())


def share_of_first(pair: Exposures) -> float:
    """Return the first exposure's share of the variance of the difference. It is 1/2 unless they surely differ.

    Only the first's own noise correlates with the difference. The picture adds chance to that, so each coefficient of
    each patch counts by how little picture it holds.
    """
    first, second = (coefficients_of(np.concatenate(cubes)).reshape(-1, PATCH**2)[:, 1:] for cubes in pair.cubes())
    differences, sums = first - second, first + second
    power = np.mean(differences**2, axis=0)
    power += 1e-9 * power.mean()
    by_coefficient = 1 / (np.mean(sums**2, axis=0) + power)
    by_patch = 1 / (1 + ((first**2 + second**2) @ by_coefficient) / len(power))
    excesses = (differences * sums) @ by_coefficient * by_patch
    totals = differences**2 @ by_coefficient * by_patch
    excess = excesses.sum() / totals.sum()
    error = np.linalg.norm(excesses - excess * totals) / totals.sum()
    if abs(excess) < _SURE * error:
        return 0.5
    share = float(1 + excess) / 2
    if share < _LEAST_SHARE:
        raise InputError(
            f"{pair.names[0]} has far less noise than {pair.names[1]}, so their difference says little of it; "
            "name the noisier one first"
        )
    return min(share, 1.0)
