"""Pictures and small tools shared by the benchmarks and experiments."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import h5py
import numpy as np
from skimage import color, data, transform, util

from tvstokes_mpi.estimate.noise import noises_in, patches_of
from tvstokes_mpi.estimate.sampler import Sampler
from tvstokes_mpi.estimate.sources import InMemory
from tvstokes_mpi.model.metrics import Comparison
from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.model.survey import Survey
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.geometry import Partition
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import alone
from tvstokes_mpi.pipeline.plane_steps import PlaneSteps
from tvstokes_mpi.run.arrays import run_arrays
from tvstokes_mpi.solvers.driver import finished
from tvstokes_mpi.workspace import Array, Shape, Workspace

# All ship inside scikit-image, which names their makers and licences. No picture is in both sets.
SCORED = (
    "astronaut",
    "brick",
    "camera",
    "chelsea",
    "coffee",
    "coins",
    "immunohistochemistry",
    "moon",
    "rocket",
    "text",
)
PHOTOGRAPHS = ("astronaut", "chelsea", "coffee", "immunohistochemistry", "rocket")  # for timing
CALIBRATION = ("cell", "clock", "grass", "gravel", "hubble_deep_field", "page", "retina", "stereo_motorcycle")


def grey(image: Array) -> Array:
    """In [0, 1]."""
    image = util.img_as_float64(image)
    return image if image.ndim == 2 else color.rgb2gray(image[..., :3]) if image.shape[2] > 2 else image[..., 0]


def picture(name: str, shape: Shape | None = None) -> Array:
    """One of scikit-image's, or one of the phantoms `ramps` and `shapes`. With a shape, scaled and cropped to it."""
    if name in ("ramps", "shapes"):
        return _phantom(name, shape or (512, 512))
    image = getattr(data, name)()
    image = grey(image[0] if isinstance(image, tuple) else image)
    if shape is None:
        return image
    factor = max(wanted / size for wanted, size in zip(shape, image.shape, strict=True))
    image = transform.resize(image, [round(size * factor) for size in image.shape])
    top, left = ((size - wanted) // 2 for wanted, size in zip(shape, image.shape, strict=True))
    return image[top : top + shape[0], left : left + shape[1]]


def colour_picture(name: str) -> Array:
    """One of scikit-image's, in [0, 1], with three channels even if it is grey."""
    image = getattr(data, name)()
    image = util.img_as_float64(image[0] if isinstance(image, tuple) else image)
    return color.gray2rgb(image) if image.ndim == 2 else image[..., :3]


def centre(image: Array, side: int) -> Array:
    """At most `side` rows and columns."""
    return image[max((len(image) - side) // 2, 0) :, max((image.shape[1] - side) // 2, 0) :][:side, :side]


def _phantom(name: str, shape: Shape) -> Array:
    y, x = np.meshgrid(*(np.linspace(0, 1, size) for size in shape), indexing="ij")
    radius, diamond = np.hypot(y - 0.35, x - 0.3), np.abs(y - 0.65) + np.abs(x - 0.7)
    if name == "shapes":
        return 0.2 + 0.5 * (radius < 0.22) + 0.7 * (diamond < 0.25) + 0.25 * ((y > 0.75) & (x < 0.4))
    return np.select(
        [radius < 0.22, diamond < 0.25], [0.95 - 10 * radius**2, 0.05 + 2 * diamond], 0.15 + 0.4 * x + 0.2 * y
    )


@cache
def _mirrored_camera() -> Array:
    return np.pad(picture("camera"), ((0, 512), (0, 512)), mode="symmetric")


def photograph(shape: Shape, top: int = 0, left: int = 0) -> Array:
    """`camera` mirrored over any shape, from a given corner on, so that detail per pixel is the same at every size."""
    return _mirrored_camera()[np.ix_((top + np.arange(shape[0])) % 1024, (left + np.arange(shape[1])) % 1024)]


def mirrored(name: str, side: int) -> Array:
    """The centre of a picture, which is mirrored as far as needed."""
    image = picture(name)
    return centre(np.pad(image, [(0, max(side - size, 0)) for size in image.shape], "symmetric"), side)


def add_noise(image: Array, sigma: float, seed: int = 0) -> Array:
    """Gaussian, and not clipped."""
    return image + sigma * np.random.default_rng(seed).standard_normal(image.shape)


def save_noisy_photograph(path: Path, shape: Shape) -> Path:
    """With noise 0.1, in float32, a strip at a time."""
    with h5py.File(path, "w") as file:
        image = file.create_dataset("image", shape, "f4")
        for top in range(0, shape[0], 256):
            image[top : top + 256] = add_noise(photograph((min(256, shape[0] - top), shape[1]), top), 0.1, top)
    return path


def denoise_photograph(ranks: Ranks, partition: Partition) -> dict:
    """Collective: the report of a default run on the noisy photograph, each rank making its own block."""
    block = partition.block(ranks.rank)
    noisy = np.empty(block.shape, np.float32)
    for tile in block.tiles():
        top, left = tile.rows.start, tile.columns.start
        noisy[tile.within(block)] = add_noise(photograph(tile.shape, top, left), 0.1, top * partition.shape[1] + left)
    return run_arrays(noisy, Options(grid=partition.grid), ranks).report


def psnr(a: Array, b: Array) -> float:
    return Comparison(1.0).add_pixels(a, b).psnr


def best_times(runs: list[Callable[[], object]], rounds: int) -> Array:
    """The least seconds of each, taken in turns so that all see the same machine. A run may return its own time."""

    def timed(run: Callable[[], object]) -> float:
        began, result = time.perf_counter(), run()
        return result if isinstance(result, float) else time.perf_counter() - began

    return np.min([[timed(run) for run in runs] for _ in range(rounds)], axis=0)


def table(header: list[str], rows: list[list[object]]) -> str:
    """In Markdown."""
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows]) + "\n"


def noises_of(channels: Sequence[Array], options: Options) -> list[Noise]:
    """Return the noise that a run finds in each component of a picture whose values lie near 0 to 1."""
    found = Survey(0.0, 1.0, 0.0)
    sampler = Sampler(InMemory(alone(channels[0].shape), tuple(channels), found), options)
    return noises_in(Ranks(), patches_of(sampler, options)[0], options)


class Trial:
    """One small noisy picture, for running step 2 many times on one field of any variant."""

    def __init__(self, noisy: Array, **options: object) -> None:
        checked = Options.check(options)
        self.steps = PlaneSteps(alone(noisy.shape), checked, Workspace(checked.precision))
        self.steps.image[:] = noisy
        self._tangents = self.steps.workspace.planes(self.steps.field.shape, 2)
        self._parameters = Parameters("irv1", 0.0, 1.0, 1.0, 1.0, 1.0)

    def smooth(self, delta: float) -> None:
        """Do step 1, and keep its field."""
        self._parameters = replace(self._parameters, delta=delta)
        with self.steps.workspace.scope():
            tangents, _ = finished(self.steps.smooth_field(self._parameters))
            self._tangents[0][:], self._tangents[1][:] = tangents

    def reconstruct(self, variant: str, alpha: float, epsilon: float = 1.0) -> Array:
        """Do step 2, and return the image. Before any `smooth`, IRV1 is plain total variation."""
        parameters = replace(self._parameters, variant=variant, alpha=alpha, epsilon=epsilon)
        with self.steps.workspace.scope():
            image, _ = finished(self.steps.reconstruct(self._tangents, parameters))
            return image.astype(np.float64)
