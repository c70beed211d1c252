"""To even noise and back again, without losing photons.

Smoothing lowers peaks, and the way back is convex, so even an unbiased inverse loses light where there is detail.
The result is therefore scaled to hold as much light as the input, around each node of a coarse grid. The nodes'
weights are hat functions that add up to 1, so the scaling is smooth and the total exact.
"""

import numpy as np

from tvstokes_mpi.noise.model import Transform
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.parallel.subdomain import Reader, Subdomain
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.workspace import Array

SPACING = 12  # pixels between nodes; closer ones would bring back noise on flat ground

_HATS = np.array([SPACING - np.arange(SPACING), np.arange(SPACING)]) / SPACING
_TRACE = 1e-3  # of a photon, counted in every pixel, so that light can be given back where none is left


class Counts:
    """Creating one stabilises a `plane` in the units of `d0`. That and `restore` are collective."""

    def __init__(self, steps: Steps, plane: Array, transform: Transform, lowest: float) -> None:
        self._steps, self._lowest = steps, lowest
        self._transform = transform.in_units(steps.offset, steps.scale)
        read = steps.subdomain.reader(plane)
        self._light = _node_sums(steps.subdomain, read)
        tiles = [read(tile) for tile in steps.subdomain.frame.tiles()]
        steps.workspace.threads.map(lambda values: np.copyto(values, self._transform.stabilise(values)), tiles)

    def restore(self, plane: Array) -> Reader:
        """A reader of what the stabilised `plane` stands for. Nothing in it is below the input's `lowest` value."""
        steps, subdomain = self._steps, self._steps.subdomain
        read = subdomain.reader(plane)
        floor = (self._lowest - steps.offset) / steps.scale
        tiles = [read(tile) for tile in subdomain.block.tiles()]
        steps.workspace.threads.map(
            lambda values: np.maximum(self._transform.expectation(values), floor, out=values), tiles
        )

        nodes = _nodes(subdomain.block)
        whole = (_collect(np.ones((size, 1)), range(size))[:, 0] for size in subdomain.shape)
        areas = np.outer(*(sums[part] for sums, part in zip(whole, nodes.slices, strict=True)))
        shares = missed_shares(self._light, _node_sums(subdomain, read), areas, floor, self._transform.quantum)
        factors, traces = (each.astype(plane.dtype) for each in shares)

        def in_pixels(at_nodes: Array, box: Box) -> Array:
            return _spread(_spread(at_nodes[_nodes(box).within(nodes)].T, box.columns).T, box.rows)

        def restored(box: Box) -> Array:
            gained = in_pixels(factors, box)
            gained *= read(box) - floor
            gained += in_pixels(traces, box)
            gained += read(box)
            values = np.multiply(gained, steps.scale, dtype=np.float64)
            values += steps.offset
            return np.maximum(values, self._lowest, out=values)

        return restored


def missed_shares(wanted: Array, light: Array, areas: Array, floor: float, quantum: float) -> tuple[Array, Array]:
    """What gives nodes the light that is `wanted`: a multiple of each pixel's height above the floor, and a trace.

    A node that has too much takes no trace away, so that no pixel falls below the floor.
    """
    trace = _TRACE * quantum
    traces = np.where(wanted > light, trace, 0)
    heights = np.maximum(light - (floor - traces) * areas, trace * areas)
    factors = np.divide(wanted - light, heights, out=np.zeros(areas.shape), where=areas > 0)
    return factors, factors * traces


def _along(span: range) -> range:
    return range(span.start // SPACING, (span.stop - 1) // SPACING + 2)


def _nodes(box: Box) -> Box:
    """Those whose hats reach into a box."""
    return Box(*map(_along, box))


def _collect(values: Array, span: range) -> Array:
    """From the rows `span` to their nodes."""
    padding = span.start % SPACING, -span.stop % SPACING
    cells = (np.pad(values, (padding, (0, 0))) if any(padding) else values).reshape(-1, SPACING, values.shape[1])
    halves = _HATS.astype(values.dtype) @ cells
    sums = np.zeros((len(cells) + 1, values.shape[1]))
    sums[:-1] = halves[:, 0]
    sums[1:] += halves[:, 1]
    return sums


def _spread(nodes: Array, span: range) -> Array:
    """From nodes to the rows `span`, linearly."""
    cells = _HATS.T.astype(nodes.dtype) @ np.stack([nodes[:-1], nodes[1:]], axis=1)
    return cells.reshape(-1, nodes.shape[1])[span.start % SPACING :][: len(span)]


def _node_sums(subdomain: Subdomain, read: Reader) -> Array:
    """Collective: the whole image's weighted sums, at the nodes of this rank's block."""
    nodes = _nodes(subdomain.block)
    sums = np.zeros(nodes.shape)
    for tile in subdomain.block.tiles((8 * SPACING, SPACING)):
        sums[_nodes(tile).within(nodes)] += _collect(_collect(read(tile), tile.rows).T, tile.columns).T
    for ranks, spans in zip(subdomain.along, subdomain.partition, strict=True):
        sums = ranks.add_overlaps(sums, [_along(span) for span in spans]).T
    return sums
