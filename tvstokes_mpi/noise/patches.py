"""Small squares of an image and their DCTs, from which all statistics of the noise come."""

from functools import cache, cached_property

import numpy as np

from tvstokes_mpi.workspace import Array

PATCH = 8
PATCHES = 4096
ROUNDING = 4 * float(np.finfo(np.float32).eps)  # relative noise below this is none

ALONG_Y, ALONG_X = np.divmod(np.arange(PATCH**2), PATCH)  # the frequencies of each coefficient of a patch
FREQUENCY = ALONG_Y + ALONG_X


@cache
def band(lowest: int, highest: int = 2 * PATCH) -> Array:
    """Weights that take the mean over the coefficients whose two frequencies add up to something in this range."""
    inside = (lowest <= FREQUENCY) & (highest >= FREQUENCY)
    return inside / inside.sum()


def dct_matrix(size: int) -> Array:
    """The orthonormal DCT-II."""
    k = np.arange(size)[:, None]
    return np.cos(np.pi * k * (k.T + 0.5) / size) * np.sqrt(np.where(k == 0, 1, 2) / size)


_BASIS = np.kron(dct_matrix(PATCH), dct_matrix(PATCH)).T.astype(np.float32)


class Patches:
    """`values` has a row of 64 pixels for each patch."""

    def __init__(self, values: Array) -> None:
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def means(self) -> Array:
        return self.values.mean(axis=1, dtype=np.float64)

    @cached_property
    def power(self) -> Array:
        """The squares of the DCT coefficients, but 0 for the constant one. White noise gives each its variance."""
        power = (self.values - self.values[:, :1]) @ _BASIS
        power[:, 0] = 0
        return np.square(power, dtype=np.float64)

    @cached_property
    def varying(self) -> Array:
        return self.power @ band(1) > 0

    def only(self, wanted: Array) -> "Patches":
        if wanted.all():
            return self
        chosen = Patches(self.values[wanted])
        chosen.power = self.power[wanted]
        return chosen

    def unmasked(self) -> Array:
        """Those without padding, mask or saturation: a row's worth of pixels at an extreme or a common blank."""
        marks = {self.values.min(), self.values.max()}
        blanks, counts = np.unique(self.values[~self.varying, 0], return_counts=True)
        marks.update(blanks[counts > max(counts.sum() / 4, len(self) / 200)])
        return np.logical_and.reduce([np.count_nonzero(self.values == mark, axis=1) < PATCH for mark in marks])


def count_clipped(channels: list[Array]) -> Array:
    """How many pixels of each patch lie at the sample's extremes, in the mean over the channels."""
    low, high = (end.reduce([end.reduce(each, axis=None) for each in channels]) for end in (np.fmin, np.fmax))
    counts = [((each == low) | (each == high)).reshape(len(each), -1).sum(axis=1) for each in channels]
    return np.sum(counts, axis=0) // len(channels)


def least_clipped(clipped: Array) -> Array:
    """Which patches to believe, given the count of each one's pixels at an extreme, where clipping hides the noise."""
    return clipped <= max(np.sort(clipped)[len(clipped) // 4], 1)
