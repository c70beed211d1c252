"""How often a result is worse than its input, on random scenes that are easily taken for noise."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np

from toolkit import hard_scenes
from toolkit.common import table
from tvstokes_mpi import denoise


@dataclass(frozen=True)
class Outcome:
    has_noise: bool
    gain: float  # of --best, in decibels
    is_harmed: bool  # by over a decibel, with --best or without
    is_warned: bool


def outcome_of(seed: int) -> Outcome:
    case = hard_scenes.case(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = [denoise(case.noisy, best=best, volume=case.noisy.ndim == 3).image for best in (False, True)]
    gains = [hard_scenes.gain(case, each) for each in results]
    is_warned = any(hard_scenes.is_doubt(str(each.message)) for each in caught)
    return Outcome(not case.is_clean, gains[1], min(gains) < -1, is_warned)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=1600)
    parser.add_argument("--first", type=int, default=10_000, help="the first seed")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.cases)
    with ProcessPoolExecutor() as pool:
        outcomes = list(pool.map(outcome_of, seeds))
    rows = []
    for number, scene in enumerate(hard_scenes.SCENES):
        own = [each for seed, each in zip(seeds, outcomes, strict=True) if seed % len(hard_scenes.SCENES) == number]
        gain = np.median([each.gain for each in own if each.has_noise])
        warned = sum(each.is_warned for each in own)
        harmed = sum(each.is_harmed for each in own)
        silently = sum(each.is_harmed and not each.is_warned for each in own)
        rows.append([scene, len(own), f"{gain:+.1f}", warned, harmed, silently])
    print(table(["scene", "cases", "median gain, dB", "warned", "harmed", "harmed with no warning"], rows))


if __name__ == "__main__":
    main()
