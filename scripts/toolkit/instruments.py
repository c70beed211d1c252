"""Simulated specimens and instruments. Each instrument returns a noisy picture and the truth to score it against."""

import io

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import transform

from tvstokes_mpi.workspace import Array, Shape

Pair = tuple[Array, Array]

SPECIMENS = ("filaments", "spots", "membranes", "nuclei")


def specimen(kind: str, shape: Shape, blur: float, seed: int) -> Array:
    """Fluorescence in [0, 1], behind a lens whose spot has a standard deviation of `blur` pixels."""
    random = np.random.default_rng(seed)

    def field(scale: float) -> Array:
        values = ndimage.gaussian_filter(random.standard_normal(shape), scale)
        return values / values.std()

    cells = ndimage.gaussian_filter(1.0 * (field(35) > random.uniform(-0.8, 0.3)), 2)
    if kind == "filaments":
        light = np.zeros(shape)
        for _ in range(light.size // 900):
            heading = random.uniform(0, 2 * np.pi) + random.normal(0, 0.03, 300).cumsum()
            y, x = (
                (random.uniform(0, n) + f(heading).cumsum() / 2) % n
                for n, f in zip(shape, (np.sin, np.cos), strict=True)
            )
            np.add.at(light, (y.astype(int), x.astype(int)), random.lognormal(0, 0.6))
    elif kind == "spots":
        light = (random.random(shape) < 0.004) * random.lognormal(0, 0.6, shape)
    elif kind == "membranes":
        light = np.exp(-((field(7) / 0.12) ** 2) + 0.4 * field(10))
    else:
        light = (field(10) > 0.6) * np.exp(0.3 * field(2) + 0.3 * field(30))
    light = light * cells
    haze = random.uniform(0, 2) * ndimage.gaussian_filter(light, 12)  # from other depths
    light = ndimage.gaussian_filter(light, blur) + haze
    return light / light.max()


def photons(clean: Array, peak: float, read: float = 0.0, crosstalk: float = 0.0, seed: int = 0) -> Pair:
    """Counts of up to `peak`, with read noise in photons. A scanning detector passes `crosstalk` on along the row."""
    random = np.random.default_rng(seed)
    noisy = random.poisson(peak * clean) + read * random.standard_normal(clean.shape)
    trail = [0, 1 - crosstalk, crosstalk]
    return ndimage.convolve1d(noisy, trail) / peak, ndimage.convolve1d(clean, trail)


def back_projected(clean: Array, window: str, sigma: float, seed: int = 0) -> Pair:
    """A transmission scan of the picture's central disc. The truth is the reconstruction of the scan without noise."""
    side = min(clean.shape)
    y, x = np.ogrid[:side, :side]
    disc = np.hypot(y - side // 2, x - side // 2) < 0.45 * side
    angles = np.linspace(0, 180, side, endpoint=False)
    scan = transform.radon(clean[:side, :side] * disc, angles)
    # Fewer photons get through the thick parts.
    noise = np.random.default_rng(seed).standard_normal(scan.shape) * np.exp(scan / scan.max())
    truth, noise = (transform.iradon(each, angles, filter_name=window) for each in (scan, noise))
    return truth + noise * (sigma / noise[disc].std()), truth


def demosaiced(clean: Array, sigma: float, seed: int = 0) -> Pair:
    """Colour from a Bayer sensor: green is interpolated, and then the other colours' differences from it."""
    y, x = np.indices(clean.shape[:2])
    sites = np.array([[0, 1], [1, 2]])[y % 2, x % 2]
    raw = np.take_along_axis(clean, sites[..., None], 2)[..., 0]

    def develop(raw: Array) -> Array:
        cross, square = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 4, np.outer([1, 2, 1], [1, 2, 1]) / 4
        green = ndimage.convolve(raw * (sites == 1), cross, mode="mirror")
        red, blue = (green + ndimage.convolve((raw - green) * (sites == n), square, mode="mirror") for n in (0, 2))
        return np.dstack([red, green, blue])

    return develop(raw + np.random.default_rng(seed).normal(0, sigma, raw.shape)), develop(raw)


def compressed(pair: Pair, quality: int) -> Pair:
    """The noisy picture as a JPEG."""
    Image.fromarray(np.rint(pair[0].clip(0, 1) * 255).astype("u1")).save(file := io.BytesIO(), "jpeg", quality=quality)
    return np.asarray(Image.open(file)) / 255, pair[1]


def resampled(pair: Pair, zoom: tuple[float, float], degrees: float = 0.0, order: int = 1) -> Pair:
    """Enlarged along y and x and turned, as in stitching and registration. The frame keeps its shape."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    matrix, centre = np.array([[cos, -sin], [sin, cos]]) / zoom, np.array(pair[0].shape) / 2
    offset = centre - matrix @ centre + 0.3
    noisy, truth = (ndimage.affine_transform(each, matrix, offset, order=order, mode="reflect") for each in pair)
    return noisy, truth


def with_hot_pixels(noisy: Array, share: float = 0.001, seed: int = 0) -> Array:
    """Up to ten times the range too bright. A tenth of them are dead instead, and a fifth lie in pairs."""
    random, result = np.random.default_rng(seed), noisy.copy()
    count = max(round(share * noisy.size), 3)
    y, x = (random.integers(0, size - 1, count) for size in noisy.shape)
    paired = max(count // 10, 1)
    y[:paired], x[:paired] = y[-paired:] + np.arange(paired) % 2, x[-paired:] + (np.arange(paired) % 4 != 1)
    result[y, x] += np.exp(random.uniform(np.log(0.1), np.log(10), count))
    result[y[paired : 2 * paired], x[paired : 2 * paired]] = 0
    return result


def filtered(clean: Array, sigma: float, blur: tuple[float, float], seed: int = 0) -> Pair:
    """Eight bits of a sharp picture with blurred noise, as a scintillator or a camera's own noise filter leaves it."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(clean.shape), blur)
    return np.rint((clean + noise * (sigma / noise.std())) * 255) / 255, clean


def parts(shape: Shape, seed: int) -> Array:
    """A few even materials with sharp borders and pores, in [0, 1], as in a machine part or a rock."""
    random = np.random.default_rng(seed)
    fields = [ndimage.gaussian_filter(random.standard_normal(shape), random.uniform(*r)) for r in ((15, 40), (4, 12))]
    regions, pores = (field / field.std() for field in fields)
    densities = random.uniform(0.1, 1, 4)[np.digitize(regions, (-0.8, 0, 1))]
    return ndimage.gaussian_filter(densities * (pores < random.uniform(1, 2.5)), 0.5)


VOLUMES = ("rock", "tissue", "vessels", "nuclei", "foam")


def volume(kind: str, shape: tuple[int, int, int], seed: int, spacing: tuple[int, int, int] = (1, 1, 1)) -> Array:
    """A specimen in [0, 1]. Each voxel is the mean over as many of a finer grid as its spacing says."""
    random, fine = np.random.default_rng(seed), tuple(np.multiply(shape, spacing))

    def field(scale: float) -> Array:
        values = ndimage.gaussian_filter(random.standard_normal(fine, np.float32), scale, mode="wrap", truncate=3)
        return values / values.std()

    if kind == "rock":
        values = random.uniform(0.1, 1, 4)[np.digitize(field(8), (-0.8, 0, 1))] * (field(3) < 1.3)
    elif kind == "tissue":  # layers around a body, with soft shading and a little grain
        depth = field(12) + 0.15 * field(3)
        values = np.interp(depth, (-0.5, -0.4, -0.1, 0, 0.15, 0.25, 1, 2), (0, 0.35, 0.4, 1, 0.9, 0.45, 0.55, 0.7))
        values *= 1 + 0.04 * field(1.5)
    elif kind == "vessels":
        values = np.exp(-(field(5) ** 2 + field(5) ** 2) / 0.04) + 0.1 * (field(10) > 0) + 0.02 * field(2)
    elif kind == "nuclei":
        values = (field(5) > 0.9) * np.exp(0.25 * field(1.2) + 0.3 * field(12))
    else:
        values = np.exp(-((field(4) / 0.3) ** 2))
    values = ndimage.gaussian_filter(values, random.uniform(0.5, 1.1))
    values = values.reshape(shape[0], spacing[0], shape[1], spacing[1], shape[2], spacing[2]).mean(axis=(1, 3, 5))
    return (values - values.min()) / np.ptp(values)


def scanned(clean: Array, window: str, sigma: float, seed: int = 0) -> Pair:
    """A volume by `back_projected`, each slice from a scan of its own."""
    noisy, truth = zip(*(back_projected(each, window, sigma, seed + n) for n, each in enumerate(clean)), strict=True)
    return np.array(noisy), np.array(truth)
