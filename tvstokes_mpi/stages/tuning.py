"""Choosing the variant and parameters without a clean image, by Monte-Carlo SURE on sample tiles.

Stein's unbiased risk estimate of a denoiser `D` under white noise of level `s` is, per pixel,
`|D(y) - y|^2 + 2 s^2 div D(y) - s^2`. The divergence is taken along one random direction
(Ramani, Blu and Unser, 2008), which costs a second solve.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.geometry import Partition
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.sampling import lattice, sample
from tvstokes_mpi.parallel.subdomain import Subdomain
from tvstokes_mpi.stages.steps import Steps
from tvstokes_mpi.workspace import Array, Planes, Workspace

TILE, TILES = 64, 36

_WHOLE = 512  # an axis up to this long is taken whole
_MARGIN = 4  # pixels beside a seam of the mosaic that are not scored
_PROBE = 0.05  # in units of the noise level: well above the solver's error, and still nearly linear
_STRIDES = (math.sqrt(2), 2**0.25, 2**0.125)
_REACH = {"delta": 4.0, "alpha": 4.0, "epsilon": 1000.0}  # factors from the default that the search may go
_MOST_MOVES = 8


class _Trials:
    """Solves on a mosaic of tiles and on a perturbed copy. Every rank does the same, so all choose alike."""

    def __init__(self, steps: Steps, sigma: float) -> None:
        shape = steps.subdomain.shape
        runs = [
            np.arange(size)[None] if size <= _WHOLE else spread
            for size, spread in zip(shape, lattice(shape, TILE, TILES), strict=True)
        ]
        mosaic = sample(steps.subdomain, steps.image, *runs).astype(np.float64)
        self._scored = np.outer(*map(_away_from_seams, runs)) & _is_noisy(mosaic)
        self._sigma = sigma
        self._direction = np.random.default_rng(0).choice((-1.0, 1.0), mosaic.shape)
        self._noisy = mosaic * steps.scale
        alone = Ranks()
        whole = Subdomain(alone, (alone, alone), Partition.even((len(mosaic), len(mosaic[0])), (1, 1)), (0, 0))
        # A fixed iteration count makes the denoiser a continuous function, which the difference quotient needs.
        options = Options(precision=steps.options.precision, projection="block-dct", tol=0, max_iter=48)
        self._copies = [Steps(whole, options, Workspace(options.precision), 0.0, steps.scale) for _ in range(2)]
        self._copies[0].image[:] = mosaic
        self._copies[1].image[:] = mosaic + self._direction * (_PROBE * sigma / steps.scale)
        self._delta: float | None = None
        self._tangents: list[Planes] = [copy.workspace.planes(copy.d0.shape, 2) for copy in self._copies]
        self.risk = lru_cache(maxsize=None)(self._risk)

    def _risk(self, parameters: Parameters) -> float:
        results = []
        for copy, tangents in zip(self._copies, self._tangents, strict=True):
            with copy.workspace.scope():
                if parameters.delta != self._delta:
                    for kept, component in zip(tangents, copy.smooth_tangents(parameters)[0], strict=True):
                        kept[:] = component
                results.append(copy.reconstruct(tangents, parameters)[0](copy.subdomain.block))
        self._delta = parameters.delta
        divergence = self._direction * (results[1] - results[0]) / (_PROBE * self._sigma)
        return float((((results[0] - self._noisy) / self._sigma) ** 2 + 2 * divergence)[self._scored].sum())


def _away_from_seams(runs: Array) -> Array:
    position = np.arange(runs.shape[1])
    inside = (position >= _MARGIN) & (position < runs.shape[1] - _MARGIN)
    return np.tile(inside | (len(runs) == 1), len(runs))


def _is_noisy(mosaic: Array) -> Array:
    """False in blank and saturated areas, where the estimate's premise fails."""
    padded = np.pad(mosaic, 1, mode="edge")
    neighbours = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
    return ~np.logical_and.reduce([mosaic == neighbour for neighbour in neighbours])


def tune(steps: Steps, defaults: list[Parameters], fixed: set[str]) -> Parameters:
    """Collective: the parameters of least estimated risk, searched from each variant's defaults but for the `fixed`."""
    trials, found = _Trials(steps, defaults[0].sigma), []
    for default in defaults:
        free = [name for name in _REACH if name not in fixed and (name, default.variant) != ("epsilon", "irv2")]
        found.append((_descend(trials, default, default, free, _STRIDES[:1]), default, free))
    return _descend(trials, *min(found, key=lambda each: trials.risk(each[0])), _STRIDES[1:])


def _descend(
    trials: _Trials, best: Parameters, default: Parameters, free: list[str], strides: tuple[float, ...]
) -> Parameters:
    """Compass search on a logarithmic scale."""
    for stride in strides:
        for _ in range(_MOST_MOVES):
            before = best
            for name in free:
                factor = stride**4 if name == "epsilon" else stride
                values = (float(f"{getattr(best, name) * f:.3g}") for f in (factor, 1 / factor))
                near = (v for v in values if 1 / _REACH[name] <= v / getattr(default, name) <= _REACH[name])
                moves = (replace(best, **{name: value}) for value in near)  # type: ignore[arg-type]
                best = next((move for move in moves if trials.risk(move) < trials.risk(best)), best)
            if best == before:
                break
    return best
