"""Random scenes, and random noise that is a little of everything, to fit the noise estimate on."""

import io
from dataclasses import dataclass
from functools import cache

import numpy as np
from PIL import Image
from scipy import fft, ndimage

from toolkit import instruments
from toolkit.common import CALIBRATION, picture
from tvstokes_mpi.workspace import Array

SIDE = 320

Random = np.random.Generator


@dataclass(frozen=True)
class Frame:
    noisy: Array
    clean: Array
    follows_brightness: bool  # whether the noise's level does


def spread(random: Random, low: float, high: float) -> float:
    """Even in its logarithm."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def scene(random: Random) -> Array:
    """In [0, 1]."""
    makers = _photograph, _dead_leaves, _specimen, _body
    values = makers[random.choice(len(makers), p=(0.45, 0.15, 0.25, 0.15))](random)
    return (values - values.min()) / (np.ptp(values) or 1)


@cache
def _picture(name: str) -> Array:
    return picture(name)


def _photograph(random: Random) -> Array:
    """Shrunk, which also takes its own grain away, or as it is, or enlarged."""
    image = _picture(random.choice([*CALIBRATION, "grass", "gravel", "stereo_motorcycle"]))
    zoom = random.choice([spread(random, 0.35, 1), 1, spread(random, 1, 4)], p=(0.4, 0.25, 0.35))
    side = round(SIDE / zoom)
    image = np.pad(image, [(0, max(side - size, 0)) for size in image.shape], "symmetric")
    top, left = (random.integers(size - side + 1) for size in image.shape)
    crop = Image.fromarray(image[top : top + side, left : left + side].astype("f4"))
    return np.rot90(np.asarray(crop.resize((SIDE, SIDE), Image.Resampling.BICUBIC), float), random.integers(4))


def _field(random: Random, slope: float, blur: float = 0.0) -> Array:
    """Gaussian, with an amplitude that falls as that power of the frequency."""
    radius = np.hypot(fft.fftfreq(SIDE)[:, None], fft.rfftfreq(SIDE))
    amplitude = (radius + 1 / SIDE) ** -slope * np.exp(-2 * (np.pi * blur * radius) ** 2)
    values = fft.irfft2(fft.rfft2(random.standard_normal((SIDE, SIDE))) * amplitude)
    return (values - values.mean()) / values.std()


def _dead_leaves(random: Random) -> Array:
    """Discs of all sizes that hide each other, some of them with a texture."""
    values, rough = np.full((SIDE, SIDE), 0.5), np.zeros((SIDE, SIDE))
    smallest = spread(random, 1.5, 15)
    for _ in range(int(min(40_000 / smallest**2, 2500))):
        radius = min(smallest / np.sqrt(random.uniform()), SIDE / 3)
        y, x = random.uniform(0, SIDE, 2)
        box = tuple(slice(max(int(n - radius), 0), min(int(n + radius) + 1, SIDE)) for n in (y, x))
        rows, columns = np.ogrid[box]
        disc = np.hypot(rows - y, columns - x) < radius
        values[box][disc] = random.uniform()
        rough[box][disc] = random.uniform() ** 3
    texture = rough * spread(random, 0.003, 0.2) * _field(random, random.uniform(0.6, 1.5))
    return ndimage.gaussian_filter(values + texture + 0.05 * _field(random, 2), spread(random, 0.4, 2.5))


def _specimen(random: Random) -> Array:
    kind = random.choice(instruments.SPECIMENS)
    return instruments.specimen(kind, (SIDE, SIDE), spread(random, 0.6, 3), random.integers(1 << 30))


def _body(random: Random) -> Array:
    """Even materials with a little structure, often in empty space, as a scanner shows them."""
    values = instruments.parts((SIDE, SIDE), random.integers(1 << 30))
    values *= 1 + spread(random, 0.002, 0.15) * _field(random, random.uniform(1, 1.8))
    if random.uniform() < 0.6:
        values = (values + random.uniform(0, 2)) * (_field(random, 2.5) > random.uniform(-1, 0.5))
    return ndimage.gaussian_filter(values, spread(random, 0.4, 2))


def noisy_frame(random: Random, clean: Array) -> Frame:
    if random.uniform() < 0.12:
        return _counted(random, clean)
    level = spread(random, 0.006, 0.3)
    noise = _shaped(random, _draws(random, clean.shape))
    if random.uniform() < 0.25:
        noise *= np.exp(random.uniform(0.05, 0.35) * _field(random, 2.5)[: len(clean), : clean.shape[1]])
    follows_brightness = random.uniform() < 0.3
    if follows_brightness:
        curve = (clean + spread(random, 0.02, 0.5)) ** random.uniform(-0.4, 1)
        noise *= curve / curve.mean()
    noisy = clean + level * noise
    ending = random.uniform()
    if ending < 0.15 and level < 0.1:
        noisy = _as_jpeg(noisy, int(random.integers(70, 99)))
    elif ending < 0.35:
        noisy = np.rint(noisy * 255) / 255
    return Frame(noisy, clean, follows_brightness)


def _counted(random: Random, clean: Array) -> Frame:
    clean = clean + random.choice([0, spread(random, 0.01, 0.5)])
    read = random.choice([0, spread(random, 0.2, 3)])
    crosstalk = random.choice([0, random.uniform(0, 0.25)])
    noisy, truth = instruments.photons(clean, spread(random, 2, 2000), read, crosstalk, random.integers(1 << 30))
    return Frame(noisy, truth, follows_brightness=True)


def _draws(random: Random, shape: tuple[int, ...]) -> Array:
    """Independent, and mostly Gaussian."""
    kind = random.uniform()
    if kind < 0.05:
        return random.standard_t(random.uniform(3.5, 8), shape)
    if kind < 0.1:  # speckle, on a logarithmic scale
        return np.log(random.gamma(random.integers(1, 4), size=shape))
    if kind < 0.14:  # a sensor's uneven pixels
        spikes = (random.random(shape) < spread(random, 0.003, 0.05)) * random.exponential(3, shape)
        return random.standard_normal(shape) + random.choice([-1, 1]) * spikes
    return random.standard_normal(shape)


def _shaped(random: Random, draws: Array) -> Array:
    """With a variance of 1, and a spectrum: flat, blurred, from back-projection, or with a coarser grain in it."""
    y, x = fft.fftfreq(draws.shape[0])[:, None], fft.rfftfreq(draws.shape[1])
    radius = np.hypot(y, x)

    def blur(along_y: float, along_x: float) -> Array:
        return np.exp(-2 * np.pi**2 * ((along_y * y) ** 2 + (along_x * x) ** 2))

    kind = random.choice(["flat", "blurred", "scanned", "grainy"], p=(0.4, 0.3, 0.14, 0.16))
    if kind == "flat":
        return (draws - draws.mean()) / draws.std()
    if kind == "blurred":
        first = spread(random, 0.25, 1.5)
        second = random.choice([first, spread(random, 0.15, 1.5)])
        amplitude = np.hypot(blur(*random.permutation([first, second])), spread(random, 0.001, 0.1))
    elif kind == "scanned":
        width = random.uniform(0.25, 1.1)
        streaks = 1 + random.uniform(0, 0.6) * np.cos(2 * (np.arctan2(y, x) - random.uniform(0, np.pi)))
        amplitude = np.sqrt((radius + 0.01) * streaks) * np.hypot(blur(width, width), spread(random, 0.002, 0.05))
    else:
        fine, coarse = random.choice([0, random.uniform(0, 0.6)]), spread(random, 0.6, 2)
        amplitude = np.hypot(blur(fine, fine), spread(random, 0.5, 4) * blur(coarse, coarse))
    noise = fft.irfft2(fft.rfft2(draws - draws.mean()) * amplitude, draws.shape)
    return noise / noise.std()


def _as_jpeg(image: Array, quality: int) -> Array:
    """With room for the noise at both ends of the range."""
    file = io.BytesIO()
    Image.fromarray(np.rint(image * 200 + 28).clip(0, 255).astype("u1")).save(file, "jpeg", quality=quality)
    return (np.asarray(Image.open(file), float) - 28) / 200
