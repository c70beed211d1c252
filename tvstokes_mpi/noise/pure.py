"""The noise model from samples that hold nothing but noise: the difference of two exposures, or a flat region.

With no texture to tell from the noise, plain means give the curve and the spectrum. Samples come as cubes: arrays by
cube, slice, row and column, with 8 x 8 pixels in each of up to 8 slices. Those of a plane have one slice.
"""

import math
from dataclasses import replace

import numpy as np

from tvstokes_mpi.noise import bands, detector, rings, tails
from tvstokes_mpi.noise.bands import Bands
from tvstokes_mpi.noise.colour import to_opponents
from tvstokes_mpi.noise.curve import Curve
from tvstokes_mpi.noise.model import Noise, Transform
from tvstokes_mpi.noise.patches import PATCH, PATCHES, Patches, dct_matrix, stable_order
from tvstokes_mpi.noise.photons import Photons
from tvstokes_mpi.noise.spectrum import NEGLIGIBLE
from tvstokes_mpi.workspace import Array

_MOST_IN_MEANS = 3.0  # times the power of a patch's lowest frequencies. More in its mean is flicker or shading
_LEAST_POWER = 1e-6  # of the mean, for any coefficient
_LEAST_ERROR = 0.02  # in the logarithm of a band's variance
_OFF_THE_LINE = 0.1  # likewise: how far the bands may typically lie from the line of photon noise


def of_difference(first: Array, second: Array, share: float, has_many_spikes: bool) -> list[Noise]:
    """Return each component's model, from the cubes of two exposures, by channel.

    The noise in question has this `share` of the variance of their difference.
    """
    factor = math.sqrt(share)
    pooled = _rows(first), _rows(second)
    levels = (pooled[0].mean(axis=1) + pooled[1].mean(axis=1)) / 2
    differences = (pooled[0] - pooled[1]) * factor
    found = _bands_of(levels, differences)
    curve = _flat_curve(levels, differences)
    if found:
        curve = bands.curve_through(found, float((pooled[0] + pooled[1]).max()) / 2)

    def evened(transform: Transform) -> list[Array]:
        # The transform is that of a single exposure, so what it gives is scaled afterwards.
        return [(transform.stabilise(a) - transform.stabilise(b)) * factor for a, b in zip(first, second, strict=True)]

    is_even = found is None or _is_even(found)
    photons = None
    if found and not is_even:
        photons = _photons(found, levels)
    if photons and _is_sparse(photons, levels):
        return [_with_photons(noise, photons) for noise in _components(evened(photons))]
    noises = evened(curve)
    limit = _limit_of_tails(noises, has_many_spikes)
    if photons and not limit:
        return [_with_photons(noise, photons) for noise in _components(evened(photons))]
    if is_even and not limit:
        return _components([(a - b) * factor for a, b in zip(first, second, strict=True)])
    return _with_curve(_components(noises), curve, limit)


def of_flat_region(noises: list[Array], level: float, has_many_spikes: bool) -> list[Noise]:
    """Return each component's model, from each channel's cubes of a region at this `level`, less their trend."""
    limit = _limit_of_tails(noises, has_many_spikes)
    if not limit:
        return _components(noises)
    return _with_curve(_components(noises), _flat_curve(np.array([level]), np.concatenate(noises)), limit)


def coefficients_of(cubes: Array) -> Array:
    """Return the DCT of each slice of some cubes, by cube, slice and coefficient."""
    basis = np.kron(dct_matrix(PATCH), dct_matrix(PATCH)).T
    return np.asarray(_rows(cubes) @ basis).reshape(*cubes.shape[:2], PATCH**2)


def _rows(cubes: Array) -> Array:
    return cubes.reshape(-1, PATCH**2)


def _some(rows: Array) -> Array:
    """Return as many patches as the estimate from one image has."""
    return rows[:: math.ceil(len(rows) / PATCHES) | 1]


def _bands_of(levels: Array, noise: Array) -> Bands | None:
    """Return the variance in bands of equally bright patches, or None if there are too few for two."""
    order = stable_order(levels)
    sets = np.split(order, bands.cuts(levels[order]))
    if len(sets) < 2:
        return None
    variances = np.square(noise).mean(axis=1)
    means = np.array([variances[chosen].mean() for chosen in sets])
    counts = np.array(list(map(len, sets)))
    errors = np.array([variances[chosen].std() for chosen in sets]) / means / np.sqrt(counts)
    middles = np.array([levels[chosen].mean() for chosen in sets])
    return Bands(middles, counts, np.log(means), np.hypot(errors, _LEAST_ERROR), 0.0, np.ones(len(levels), bool))


def _flat_curve(levels: Array, noise: Array) -> Curve:
    middle, sigma = float(levels.mean()), math.sqrt(np.square(noise).mean())
    return Curve([middle - sigma, middle + sigma], [sigma] * 2, sigma)


def _is_even(found: Bands) -> bool:
    """Return whether the bands differ by little more than chance."""
    mean = np.average(found.power, weights=found.counts)
    return bool(np.average((found.power - mean) ** 2 - found.error**2, weights=found.counts) < (NEGLIGIBLE / 2) ** 2)


def _photons(found: Bands, levels: Array) -> Photons | None:
    """Return the detector, if the variance rises along a straight line."""
    variances = np.exp(found.power)
    slope, intercept = np.polyfit(found.brightness, variances, 1, w=1 / (variances * found.error))
    expected = slope * found.brightness + intercept
    if slope <= 0 or expected.min() <= 0:
        return None
    if np.mean(np.log(variances / expected) ** 2 - found.error**2) > _OFF_THE_LINE**2:
        return None
    return detector.of_line(float(slope), float(-intercept / slope), levels)


def _is_sparse(photons: Photons, levels: Array) -> bool:
    """Return whether most pixels have less than a photon. Single ones then look like heavy tails."""
    return bool(photons.variance(np.median(levels)) < photons.gain**2)


def _limit_of_tails(noises: list[Array], has_many_spikes: bool) -> float | None:
    rows = _some(_rows(np.concatenate(noises)))
    return tails.limit_for(tails.weight_of(Patches(rows), float(rows.std())), has_many_spikes)


def _with_photons(noise: Noise, photons: Photons) -> Noise:
    return replace(noise, name="poisson", sigma=photons.sigma, photons=photons)


def _with_curve(noises: list[Noise], curve: Curve, limit: float | None) -> list[Noise]:
    curve = curve.at_level(noises[0].sigma)
    return [replace(noise, name="measured", curve=curve, tails=limit) for noise in noises]


def _components(noises: list[Array]) -> list[Noise]:
    """Return white or correlated noise for the only channel, or for the opponents of three."""
    return list(map(_with_spectrum, noises if len(noises) == 1 else to_opponents(noises)))


def _with_spectrum(cubes: Array) -> Noise:
    coefficients = coefficients_of(cubes)
    power = np.square(coefficients).mean(axis=(0, 1))
    power[0] = min(power[0], _MOST_IN_MEANS * max(power[1], power[PATCH]))
    if not power.any():  # as in the colour differences of a grey picture
        return Noise("white", 0.0)
    power = np.maximum(power, _LEAST_POWER * power.mean())
    along_z = _along_z(coefficients)
    by_chance = 2 / (len(cubes) * cubes.shape[1])  # the variance of a coefficient's logarithm
    if along_z is None and np.log(power[1:]).var() < (NEGLIGIBLE / 2) ** 2 + 1.5 * by_chance:
        return Noise("white", math.sqrt(power[1:].mean()))
    return Noise("correlated", math.sqrt(power.mean()), shape=(power / power.mean()).tolist(), along_z=along_z)


def _along_z(coefficients: Array) -> list[float] | None:
    """Return the spectrum along z as `depth.py` does, or None if the slices' noise is independent."""
    count, depth, _ = coefficients.shape
    if depth == 1:
        return None
    power = np.square(dct_matrix(depth) @ coefficients).mean(axis=0)
    power += _LEAST_POWER * power.mean()
    by_ring = np.log((power / power.mean(axis=0)) @ rings.RINGS.T)
    by_chance = 2 / (count * np.count_nonzero(rings.RINGS, axis=1))
    if np.mean(by_ring**2 - 1.5 * by_chance) < (NEGLIGIBLE / 2) ** 2:
        return None
    # Fewer slices give fewer frequencies, and the highest are continued along a line.
    frequencies = np.arange(depth + 1) * PATCH / depth
    by_ring = np.vstack([by_ring, by_ring[-1] + np.minimum(by_ring[-1] - by_ring[-2], 0)])
    shares = np.exp([np.interp(range(PATCH), frequencies, ring) for ring in by_ring.T]).T
    shares /= shares.mean(axis=0)
    return [float(f"{each:.4g}") for each in shares[:, rings.RING_OF].ravel()]
