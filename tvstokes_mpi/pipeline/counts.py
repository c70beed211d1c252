"""Stabilising the noise's variance, and undoing that without losing photons.

Smoothing lowers peaks, and the way back is convex, so even an unbiased inverse loses light where there is detail.
The result is therefore scaled to hold as much light as the input, around each node of a coarse grid. The nodes'
weights are hat functions that add up to 1, so the scaling is smooth and the total exact.
"""

import functools

import numpy as np

from tvstokes_mpi.noise.model import Transform
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.pipeline.needs import Needs
from tvstokes_mpi.pipeline.steps import Steps
from tvstokes_mpi.workspace import Array

# By the number of axes: the pixels between nodes, and the size of the parts that are handled at once.
_SPACING = {2: 12, 3: 6}  # closer nodes would bring back noise on flat ground
_PART = {2: (264, 264), 3: (24, 48, 96)}
_TRACE = 1e-3  # of a photon, counted in every pixel, so that light can be given back where none is left


def needs(axes: int) -> Needs:
    """Return what the stage needs for an image with so many axes."""
    return Needs(period=_SPACING[axes])


class Counts:
    """Creating one stabilises `values`, which are in the units of `steps.image`. That and `restore` are collective."""

    def __init__(self, steps: Steps, values: Array, transform: Transform, lowest: float) -> None:
        self._domain = steps.domain
        self._threads = steps.workspace.threads
        self._transform = transform.in_units(steps.offset, steps.scale)
        self._floor = (lowest - steps.offset) / steps.scale
        self._spacing = _SPACING[values.ndim]
        self._parts = list(self._domain.block.cut(_PART[values.ndim]))
        self._nodes = self._nodes_of(self._domain.block)
        self._light = self._node_sums(values)
        views = map(self._domain.reader(values), self._domain.frame.tiles())
        self._threads.map(lambda view: np.copyto(view, self._transform.stabilise(view)), list(views))

    def restore(self, values: Array) -> None:
        """Turn the block of stabilised `values` into what they stand for. None ends below the input's lowest."""
        floor = self._floor
        read = self._domain.reader(values)
        views = list(map(read, self._domain.block.tiles()))
        self._threads.map(lambda view: np.maximum(self._transform.expectation(view), floor, out=view), views)
        factors, traces = (each.astype(values.dtype) for each in self._missing_light(values))

        def give_back(part: Box) -> None:
            view = read(part)
            nodes = self._nodes_of(part).within(self._nodes)
            to_pixels = [hats.T for hats in self._hats(part, values)]
            gained = _along_each_axis(factors[nodes], to_pixels)
            gained *= view - floor
            gained += _along_each_axis(traces[nodes], to_pixels)
            view += gained
            np.maximum(view, floor, out=view)

        self._threads.map(give_back, self._parts)

    def _missing_light(self, values: Array) -> tuple[Array, Array]:
        """Return what gives each node the input's light: a factor on each pixel's height above the floor, and a trace.

        A node that has too much takes no trace away, so that no pixel falls below the floor.
        """
        light = self._node_sums(values)
        areas = self._areas()
        trace = _TRACE * self._transform.quantum
        traces = np.where(self._light > light, trace, 0)
        heights = np.maximum(light - (self._floor - traces) * areas, trace * areas)
        factors = np.divide(self._light - light, heights, out=np.zeros(areas.shape), where=areas > 0)
        return factors, factors * traces

    def _node_sums(self, values: Array) -> Array:
        """Collective: return the whole image's weighted sums, at the nodes of this rank's block."""
        read = self._domain.reader(values)
        sums = np.zeros(self._nodes.shape)
        for part in self._parts:
            sums[self._nodes_of(part).within(self._nodes)] += _along_each_axis(read(part), self._hats(part, values))
        return self._domain.add_overlaps(sums, self._nodes_along)

    def _areas(self) -> Array:
        """Return the node sums of an image of ones."""
        steps = np.arange(-self._spacing, self._spacing)
        hat = 1 - np.abs(steps) / self._spacing
        areas = np.ones(())
        for nodes, span in zip(self._nodes, self._domain.whole, strict=True):
            pixels = np.array(nodes)[:, None] * self._spacing + steps
            areas = np.multiply.outer(areas, ((pixels >= span.start) & (pixels < span.stop)) @ hat)
        return areas

    def _nodes_along(self, span: range) -> range:
        """Return the nodes whose hats reach into a span. They count from the image's corner, so that no cut shows."""
        return range(span.start // self._spacing, (span.stop - 1) // self._spacing + 2)

    def _nodes_of(self, box: Box) -> Box:
        return Box(*map(self._nodes_along, box))

    def _hats(self, box: Box, like: Array) -> list[Array]:
        return [_hats(span.start % self._spacing, len(span), self._spacing, like.dtype) for span in box]


@functools.lru_cache(maxsize=32)
def _hats(start: int, length: int, spacing: int, dtype: np.dtype[np.floating]) -> Array:
    """Return the weight of each node, by column, in each of so many pixels, by row."""
    places = np.arange(start, start + length) / spacing
    nodes = np.arange((start + length - 1) // spacing + 2)
    return np.maximum(1 - np.abs(places[:, None] - nodes), 0).astype(dtype)


def _along_each_axis(values: Array, matrices: list[Array]) -> Array:
    """Multiply an array by a matrix along each of its axes."""
    for matrix in matrices:
        others = values.shape[1:]
        values = (values.reshape(len(matrix), -1).T @ matrix).reshape(*others, -1)  # the first axis becomes the last
    return values
