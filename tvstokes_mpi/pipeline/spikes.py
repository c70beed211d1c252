"""Setting aside spikes that would spoil the other pixels, because they are many or very high.

They would take over the solver's gap and float32's digits, the refinement would keep the noise around them, and their
light would be spread over the background. So they are mended for the solve, and come back as they were. Where the
noise's tails are clipped, those that the clipping would remove do not come back.
"""

import numpy as np

from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.noise.tails import REACH, clipped
from tvstokes_mpi.parallel.domain import Domain
from tvstokes_mpi.pipeline.needs import Needs
from tvstokes_mpi.pipeline.outliers import Rule, Scatter, mend_slices
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.pipeline.untouched import Untouched
from tvstokes_mpi.workspace import Array, Planes

_ROUNDS = 2  # spikes that are neighbours by chance bear each other out until the others are gone
_CROWDED = 0.02  # of the pixels
_HARMLESS = 100  # sigmas, up to which a spot that its neighbours bear out is solved with the rest

NEEDS = Needs(halo=REACH)


def set_aside_spikes(steps: Steps, values: Array, noise: Noise, untouched: Untouched) -> None:
    """Collective: mend the spikes of an array in the units of `steps.image`, and mark those that are to come back."""
    domain = steps.domain
    scatter = Scatter.of(noise, steps.offset, steps.scale)
    # Clipping would take the flanks of a sharp star whose peak is gone. Among crowded spikes, such spots are chance.
    keeps_spots = bool(noise.tails) and (noise.spikes or 0) < _CROWDED
    with steps.workspace.scope():
        spiky = steps.new_array()
        spiky[:] = values
        mend_slices(steps, values, scatter, Rule.SPIKES)
        if noise.tails:
            for _ in range(_ROUNDS):
                _drop_specks(domain, spiky, values, scatter, noise.tails)
        for part in domain.block.tiles():
            before, after = domain.reader(spiky)(part), domain.reader(values)(part)
            is_spike = (before != after) & ~np.isnan(before)
            if keeps_spots and is_spike.any():
                ground = scatter.even(after[is_spike])
                heights = scatter.even(before[is_spike]) - ground
                highest = _HARMLESS * scatter.sigma
                after[is_spike] = scatter.uneven(ground + heights.clip(-highest, highest))
                is_spike[is_spike] = np.abs(heights) > highest
            untouched.mark(part, is_spike)
    domain.exchange([values])


def _drop_specks(domain: Domain, spiky: Array, mended: Array, scatter: Scatter, limit: float) -> None:
    """Collective: give a spike its mended value if clipping the tails would take most of its height."""
    reach = (0, REACH, REACH)[-spiky.ndim :]
    specks = []
    for part in domain.block.tiles():
        around = scatter.even(domain.mirrored(spiky, part.grown(reach), "reflect").astype(np.float64))
        around = around.reshape(around.shape[-2:])
        spike = around[REACH:-REACH, REACH:-REACH]
        height = np.abs(spike - scatter.even(domain.reader(mended)(part).astype(np.float64)))
        taken = np.abs(spike - clipped(around, scatter.sigma, limit))
        specks.append((part, np.nonzero((height > 0) & (taken > height / 2))))
    for part, index in specks:
        domain.reader(spiky)(part)[index] = domain.reader(mended)(part)[index]
    domain.exchange([spiky])


def rescale(steps: Steps, channels: Planes) -> None:
    """Collective: take the range of what is left as the new scale, so that float32 can hold the solver's numbers."""
    domain = steps.domain
    own = 0.0
    for values in channels:
        for part in domain.block.tiles():
            own = float(np.nanmax(np.abs(domain.reader(values)(part)), initial=own))
    largest = float(domain.ranks.max(np.array([own]))[0]) or 1.0
    for values in channels:
        values /= largest
    steps.scale *= largest
