"""Random scenes that are easily taken for noise, under random noise: to see that no picture is damaged in silence."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from toolkit import instruments
from toolkit.simulation import Random, spread
from tvstokes_mpi.workspace import Array, Shape

SCENES = ("periodic", "porous", "sparse", "ordinary")
NOISES = ("white", "photons", "blurred", "none")


@dataclass(frozen=True)
class Case:
    title: str
    noisy: Array
    clean: Array
    is_clean: bool  # whether no noise was added


def case(seed: int) -> Case:
    """Return a plane or, for every fifth seed, a volume. Successive seeds go through all scenes and noises."""
    random = np.random.default_rng(seed)
    scene, noise = SCENES[seed % len(SCENES)], NOISES[seed // len(SCENES) % len(NOISES)]
    shape = tuple(random.integers(70, 260, 2).tolist())
    if seed % 5 == 4 and scene != "ordinary":
        shape = (24, *random.integers(40, 72, 2).tolist())
    clean = {"periodic": periodic, "porous": porous, "sparse": sparse, "ordinary": _ordinary}[scene](random, shape)
    level = spread(random, 0.01, 0.3)
    noisy = clean
    if noise == "white":
        noisy = clean + level * random.standard_normal(shape)
    elif noise == "photons":
        noisy = random.poisson(clean / level**2) * level**2
    elif noise == "blurred":
        noisy = clean + level * field(random, shape, random.uniform(0.4, 0.9))
    return Case(f"{scene} {shape}, noise {noise} of {level:.3f}", noisy.astype(np.float32), clean, noise == "none")


def gain(case: Case, result: Array) -> float:
    """Return the decibels by which a result is better than its input. A clean one counts as 1% of its contrast off."""
    before = np.mean((case.noisy - case.clean) ** 2)
    if case.is_clean:
        before = 1e-4 * case.clean.var()
    return float(10 * np.log10(before / max(np.mean((result - case.clean) ** 2), 1e-30)))


def is_doubt(warning: str) -> bool:
    """Return whether a warning says that picture may have been taken for noise."""
    return "check the result" in warning or "lost contrast" in warning


def field(random: Random, shape: Shape, blur: float) -> Array:
    """Return blurred white noise with a variance of 1."""
    values = ndimage.gaussian_filter(random.standard_normal(shape), blur, mode="wrap")
    return values / values.std()


def periodic(random: Random, shape: Shape, period: float | None = None) -> Array:
    """Return fringes or a lattice in [0, 1], which may be bent, with a period of 3 to 8 pixels."""
    period = period or random.uniform(3, 8)
    places = np.indices(shape)
    waves = []
    for _ in range(random.integers(1, 4)):
        direction = random.standard_normal(len(shape))
        direction /= np.linalg.norm(direction)
        bend = random.choice([0, 2]) * field(random, shape, 20)
        waves.append(np.cos(2 * np.pi * np.tensordot(direction, places, 1) / period + bend))
    contrast = spread(random, 0.1, 0.4)
    return 0.5 + contrast * np.mean(waves, axis=0) + random.choice([0, 0.03]) * field(random, shape, 12).clip(-3, 3)


def porous(random: Random, shape: Shape) -> Array:
    """Return a foam in [0, 1], which fills the frame or has a little air around it."""
    solid = field(random, shape, random.uniform(1, 2.5)) > random.uniform(-0.6, 0.6)
    values = 0.3 + 0.7 * solid
    if random.uniform() < 0.5:
        y, x = np.ogrid[-1 : 1 : shape[-2] * 1j, -1 : 1 : shape[-1] * 1j]
        values = np.where(np.hypot(y, x) < random.uniform(0.7, 1.1), values, 0.05)
    return ndimage.gaussian_filter(values, random.uniform(0.5, 1.2))


def sparse(random: Random, shape: Shape) -> Array:
    """Return small spots in [0, 1] on dark ground."""
    spots = (random.random(shape) < spread(random, 0.001, 0.02)) * random.lognormal(0, 0.6, shape)
    values = ndimage.gaussian_filter(spots, random.uniform(0.7, 1.8))
    ground = random.choice([0, 0.05])
    return ground + (1 - ground) * values / values.max()


def _ordinary(random: Random, shape: Shape) -> Array:
    """Return a specimen or a machine part in [0, 1]. Photographs would bring noise of their own."""
    seed = int(random.integers(1 << 30))
    if random.uniform() < 0.5:
        return instruments.parts(shape, seed)
    whole = instruments.specimen(random.choice(instruments.SPECIMENS), (260, 260), spread(random, 0.7, 2), seed)
    return whole[: shape[0], : shape[1]]
