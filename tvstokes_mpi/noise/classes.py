"""Telling a map of a few classes, such as a segmentation, from a picture of intensities."""

import numpy as np

from tvstokes_mpi.noise.sample import Sample

_MOST = 16
_GLIMPSE = 61  # pixels that are looked at first
_ROUNDING = 0.01
_IN_AREAS = 0.4  # of the way from chance to always, that neighbours are equal


def count_classes(sample: Sample) -> int | None:
    """Return how many whole numbers the first channel has, if they are few and lie in areas.

    An image of a few photons has few values too, but apart from its dark ground, neighbours are seldom equal.
    """
    patches = sample.lattice[0]
    pixels = patches.ravel()
    glimpse = pixels[:: len(pixels) // _GLIMPSE | 1]
    if len(set(glimpse[np.isfinite(glimpse)].tolist())) > _MOST or patches.shape[2] < 2:
        return None
    values, counts = np.unique(pixels[np.isfinite(pixels)], return_counts=True)
    levels = values.astype(float) * sample.scale + sample.offset
    if not 1 < len(levels) <= _MOST or np.abs(levels - np.rint(levels)).max() > _ROUNDING:
        return None
    others = np.delete(counts, counts.argmax())
    by_chance = (others @ others) / others.sum() / counts.sum()
    left, right = patches[:, :, :-1], patches[:, :, 1:]
    are_equal = (left == right)[np.isfinite(left + right) & (left != values[counts.argmax()])]
    if are_equal.size and are_equal.mean() - by_chance > _IN_AREAS * (1 - by_chance):
        return len(levels)
    return None
