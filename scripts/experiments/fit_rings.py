"""Fit the perceptron of noise/rings.py, and write its weights into the package. It takes a few minutes.

It sees simulated scenes and noise only, and none of the pictures that the benchmarks score.
"""

import argparse
import itertools
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from toolkit import simulation
from tvstokes_mpi.noise import rings
from tvstokes_mpi.noise.patches import PATCH, PATCHES, Patches, band
from tvstokes_mpi.parallel.sampling import scatter

FRAMES_PER_SCENE, BANDS_PER_FRAME = 12, 3
HIDDEN = (48, 32)
BATCH, RATE, DECAY = 256, 4e-3, 0.02


def patches_of(image: np.ndarray) -> Patches:
    top, left = scatter(image.shape, PATCH, min(PATCHES, 2 * image.size // PATCH**2))
    squares = np.lib.stride_tricks.sliding_window_view(image, (PATCH, PATCH))[top, left]
    return Patches(squares.reshape(-1, PATCH**2).astype("f4"))


def examples_of(seed: int) -> np.ndarray:
    """Rows of features and true rings, for whole frames of one scene and for bands of their brightness."""
    random = np.random.default_rng(seed)
    scene = simulation.scene(random)
    rows = []
    for _ in range(FRAMES_PER_SCENE):
        side = int(random.choice([simulation.SIDE, simulation.spread(random, 40, simulation.SIDE)]))
        top, left = random.integers(simulation.SIDE - side + 1, size=2)
        frame = simulation.noisy_frame(random, scene[top : top + side, left : left + side])
        noisy, noise = patches_of(frame.noisy), patches_of(frame.noisy - frame.clean)
        by_brightness = noisy.means.argsort()
        by_brightness = by_brightness[noisy.varying[by_brightness]]
        if len(by_brightness) < 2 * rings.FEWEST:
            continue
        sets = [] if frame.follows_brightness else [by_brightness]
        for _ in range(BANDS_PER_FRAME):
            count = int(simulation.spread(random, rings.FEWEST, max(len(by_brightness) / 4, rings.FEWEST)))
            first = int(random.beta(0.7, 0.7) * (len(by_brightness) - count))
            sets.append(by_brightness[first : first + count])
        for chosen in sets:
            level, features = rings.features_of(rings.groups_of(noisy.power[chosen]), len(chosen))
            truth = noise.power[chosen].mean(axis=0)
            rows.append(np.append(features, np.log(rings.RINGS @ truth + 1e-6 * truth @ band(1)) - level))
    return np.reshape(rows, (-1, 6 * len(rings.RINGS) + 1))


def gradients(weights: list[np.ndarray], inputs: np.ndarray, corrections: np.ndarray) -> list[np.ndarray]:
    """Of the Laplace likelihood's negative logarithm, by back-propagation."""
    ones = np.ones((len(inputs), 1), inputs.dtype)
    layers = [np.hstack([inputs, ones])]
    for layer in weights[:-1]:
        layers.append(np.hstack([np.tanh(layers[-1] @ layer), ones]))
    estimate, log_error = np.split(layers[-1] @ weights[-1], 2, axis=1)
    scaled = (estimate - corrections) * np.exp(-log_error)
    slope = np.hstack([np.sign(scaled) * np.exp(-log_error), 1 - np.abs(scaled)]) / len(inputs)
    found = []
    for layer, values in zip(weights[::-1], layers[::-1], strict=True):
        found.append(values.T @ slope)
        slope = (slope @ layer[:-1].T) * (1 - values[:, :-1] ** 2)
    return found[::-1]


def fit(features: np.ndarray, truths: np.ndarray, epochs: int) -> list[np.ndarray]:
    """By Adam, with a falling rate and a decay of the weights."""
    random = np.random.default_rng(0)
    inputs = rings.squashed(features).astype("f4")
    corrections = (truths - rings.calmest(features)).astype("f4")
    sizes = inputs.shape[1], *HIDDEN, 2 * truths.shape[1]
    weights = [random.normal(0, 0.5 / np.sqrt(n), (n + 1, m)).astype("f4") for n, m in itertools.pairwise(sizes)]
    means = [np.zeros_like(layer) for layer in weights]
    squares = [np.ones_like(layer) for layer in weights]
    steps = epochs * len(inputs) // BATCH
    for step in range(steps):
        batch = random.integers(len(inputs), size=BATCH)
        rate = RATE * (1 - step / steps)
        for n, gradient in enumerate(gradients(weights, inputs[batch], corrections[batch])):
            means[n] += 0.1 * (gradient - means[n])
            squares[n] += 0.01 * (gradient**2 - squares[n])
            weights[n] -= rate * (means[n] / (np.sqrt(squares[n]) + 1e-8) + DECAY * weights[n])
    return weights


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, default=1200)
    parser.add_argument("--epochs", type=int, default=300)
    parser.add_argument("--out", type=Path, default=rings.WEIGHTS)
    arguments = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        examples = np.concatenate(list(pool.map(examples_of, range(arguments.scenes), chunksize=10)))
    features, truths = np.split(examples, [-len(rings.RINGS)], axis=1)
    held_out = len(examples) // 10
    weights = fit(features[held_out:], truths[held_out:], arguments.epochs)
    np.savez(arguments.out, *weights)

    features, truths = features[:held_out], truths[:held_out]
    estimate, error = rings.perceptron(features, weights)
    print(f"{len(examples)} sets of patches. On the tenth that was held out, for each ring, in nepers of variance:")
    print("mean error of the calmest patches:", np.abs(rings.calmest(features) - truths).mean(axis=0).round(2))
    print("mean error of the perceptron:     ", np.abs(estimate - truths).mean(axis=0).round(2))
    print("the error that it expects:        ", error.mean(axis=0).round(2))


if __name__ == "__main__":
    main()
