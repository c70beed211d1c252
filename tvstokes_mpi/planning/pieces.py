"""The units of a run's work. A piece is one plane, the three colours of a picture, or a volume."""

import operator
from dataclasses import replace

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.image.axes import Axes
from tvstokes_mpi.io.image.description import Axis
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options.options import Options

Piece = tuple[int, ...]  # its planes


def _colours(stack: Stack) -> list[int]:
    """The channels that may be red, green and blue."""
    if stack.is_rgb:
        return [0, 1, 2]
    count = channel_count(stack)
    if count > 4:
        return []
    return [n for n in range(count) if n not in stack.description.alpha]


def has_colours(stack: Stack) -> bool:
    """Return whether three of its channels could be solved jointly."""
    return stack.axes.z is None and len(_colours(stack)) == 3


def with_colour_chosen(options: Options, stack: Stack) -> Options:
    """The options with `colour` set.

    Only a file can tell colours from fluorescence channels, which must not leak into each other.
    """
    if options.volume:
        return replace(options, colour="separate")
    if options.colour == "joint" and len(_colours(stack)) != 3:
        message = f"--colour joint needs three colour channels, and {stack.name} has shape {stack.axes.shape}"
        if stack.axes.channel is None and stack.axes.count > 1:
            message += "; name their axis with --channel-axis"
        raise InputError(message)
    if options.colour:
        return options
    if stack.is_rgb and not options.sets_level:
        return replace(options, colour="joint")
    return replace(options, colour="separate")


def pieces_of(stack: Stack, options: Options) -> list[Piece]:
    """The planes of each piece, in the order of work. Colours come first, so that ranks get pieces of one size."""
    axes = stack.axes
    if axes.z is not None:
        return _lines_along(axes, axes.z)
    if options.colour != "joint" or axes.channel is None:
        return [(plane,) for plane in range(axes.count)]
    pictures = _lines_along(axes, axes.channel)
    colours = _colours(stack)
    pieces: list[Piece] = list(map(operator.itemgetter(*colours), pictures))
    for channel in range(channel_count(stack)):
        if channel not in colours:
            pieces += [(picture[channel],) for picture in pictures]
    return pieces


def _lines_along(axes: Axes, axis: int) -> list[Piece]:
    """The planes, in groups that differ only in their place along that axis."""
    numbers = np.arange(axes.count).reshape([axes.shape[each] for each in axes.others])
    lines = np.moveaxis(numbers, axes.others.index(axis), -1).reshape(-1, axes.shape[axis])
    return list(map(tuple, lines.tolist()))


def piece_at(stack: Stack, options: Options, position: dict[int, int]) -> Piece:
    """The one that has these indices along some axes, and 0 along the others. It does not list all pieces."""
    axes = stack.axes
    region = [slice(position.get(axis, 0), position.get(axis, 0) + 1) for axis in range(len(axes.shape))]
    if axes.z is not None:
        region[axes.z] = slice(0, axes.shape[axes.z])
    elif options.colour == "joint" and axes.channel is not None and position.get(axes.channel, 0) in _colours(stack):
        region[axes.channel] = slice(0, axes.shape[axes.channel])
        channels = axes.planes_in(tuple(region))
        return tuple(channels[n] for n in _colours(stack))
    return tuple(axes.planes_in(tuple(region)))


def channel_count(stack: Stack) -> int:
    """The number of channels, which is 1 where there is no such axis."""
    return 1 if stack.axes.channel is None else stack.axes.shape[stack.axes.channel]


def channel_of(stack: Stack, piece: Piece) -> int:
    """A piece's channel. For joint colours, it is the first of them."""
    if stack.axes.channel is None:
        return 0
    return int(stack.axes.position_of(piece[0])[stack.axes.channel])


def pieces_by_channel(stack: Stack, pieces: list[Piece]) -> dict[int, list[int]]:
    """The numbers of the pieces of each channel but alpha."""
    numbers: dict[int, list[int]] = {}
    for n, piece in enumerate(pieces):
        if not stack.is_alpha(piece[0]):
            numbers.setdefault(channel_of(stack, piece), []).append(n)
    return numbers


def piece_count(stack: Stack, options: Options) -> int:
    """The number of pieces."""
    axes = stack.axes
    if axes.z is not None:
        return axes.count // axes.shape[axes.z]
    if options.colour == "joint":
        pictures = axes.count // channel_count(stack)
        return axes.count - 2 * pictures
    return axes.count


def piece_depths(stack: Stack, options: Options) -> tuple[int, ...]:
    """Return how many planes a piece may span along each axis."""
    axes = stack.axes
    depths = [1] * len(axes.shape)
    if axes.z is not None:
        depths[axes.z] = axes.shape[axes.z]
    elif options.colour == "joint" and axes.channel is not None:
        depths[axes.channel] = axes.shape[axes.channel]
    return tuple(depths)


def piece_shape(stack: Stack) -> tuple[int, ...]:
    """The shape of what is cut into tiles: a plane's, or a volume's."""
    return stack.shape if stack.axes.z is None else (stack.axes.shape[stack.axes.z], *stack.shape)


def weights_of(stack: Stack, options: Options) -> tuple[float, ...]:
    """The weight of each axis's differences: in a volume the finest spacing over its own, and else 1."""
    if stack.axes.z is None:
        return 1.0, 1.0
    sizes = options.spacing or _spacings([stack.description.axes[axis] for axis in stack.axes.of_piece])
    finest = min(filter(None, sizes), default=1.0)
    weights = []
    for size in sizes:
        weights.append(finest / size if size else 1.0)
    return tuple(weights)


def _spacings(axes: list[Axis]) -> tuple[float, ...]:
    """Return the spacings in one unit, and 0 where there is none.

    Units that do not convert, as of time and length, give all zeros.
    """
    sizes = [0.0] * len(axes)
    units = set()
    for n, axis in enumerate(axes):
        if axis.metres:
            sizes[n] = axis.metres
            units.add("meter")
        elif axis.spacing:
            sizes[n] = abs(axis.spacing)
            units.add(axis.unit)
    if len(units) > 1:
        return (0.0,) * len(axes)
    return tuple(sizes)
