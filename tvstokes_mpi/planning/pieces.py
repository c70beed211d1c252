"""The units of a run's work. A piece is one plane, the three colours of a picture, or a volume."""

import math
from dataclasses import replace

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options import Options

Piece = tuple[int, ...]  # its planes


def _colours(stack: Stack) -> list[int]:
    """The channels that may be red, green and blue."""
    count = channel_count(stack)
    if stack.is_rgb:
        return [0, 1, 2]
    return [n for n in range(count) if n not in stack.description.alpha] if count <= 4 else []


def with_colour_settled(options: Options, stack: Stack) -> Options:
    """Only a file can tell colours from fluorescence channels, which must not leak into each other."""
    if options.volume:
        return replace(options, colour="separate")
    if options.colour == "joint" and len(_colours(stack)) != 3:
        hint = "; name their axis with --channel-axis" if stack.axes.channel is None and stack.axes.count > 1 else ""
        raise InputError(
            f"--colour joint needs three colour channels, and {stack.name} has shape {stack.axes.shape}{hint}"
        )
    return replace(
        options, colour=options.colour or ("joint" if stack.is_rgb and not options.sets_level else "separate")
    )


def pieces_of(stack: Stack, options: Options) -> list[Piece]:
    """The planes of each piece, in the order of work. Colours come first, so that ranks get pieces of one size."""
    axes = stack.axes
    if axes.z is not None:
        stride, depth = math.prod(axes.shape[axis] for axis in axes.others if axis > axes.z), axes.shape[axes.z]
        return [tuple(range(n, n + depth * stride, stride)) for n in range(axes.count) if n // stride % depth == 0]
    if options.colour != "joint" or axes.channel is None:
        return [(plane,) for plane in range(axes.count)]
    stride = math.prod(axes.shape[axis] for axis in axes.others if axis > axes.channel)
    channels, colours = axes.shape[axes.channel], _colours(stack)
    firsts = [plane for plane in range(axes.count) if plane // stride % channels == 0]
    groups = [colours, *([n] for n in range(channels) if n not in colours)]
    return [tuple(first + n * stride for n in group) for group in groups for first in firsts]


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
    return 1 if stack.axes.channel is None else stack.axes.shape[stack.axes.channel]


def channel_of(stack: Stack, piece: Piece) -> int:
    """For joint colours, the first of them."""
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
    return axes.count - 2 * axes.count // axes.shape[axes.channel or 0] * (options.colour == "joint")


def piece_depths(stack: Stack, options: Options) -> tuple[int, ...]:
    """Along each axis, the planes that a piece may span."""
    axes = stack.axes
    depths = [1] * len(axes.shape)
    if axes.z is not None:
        depths[axes.z] = axes.shape[axes.z]
    elif options.colour == "joint" and axes.channel is not None:
        depths[axes.channel] = axes.shape[axes.channel]
    return tuple(depths)


def piece_shape(stack: Stack) -> tuple[int, ...]:
    """Of what is cut into tiles."""
    return stack.shape if stack.axes.z is None else (stack.axes.shape[stack.axes.z], *stack.shape)


def weights_of(stack: Stack, options: Options) -> tuple[float, ...]:
    """Of each axis's differences: in a volume, the finest spacing over its own. An axis without one has 1."""
    if stack.axes.z is None:
        return 1.0, 1.0
    axes = [stack.description.axes[axis] for axis in (stack.axes.z, stack.axes.y, stack.axes.x)]
    sizes = options.spacing or [axis.metres or abs(axis.spacing or 0) for axis in axes]
    if not options.spacing and len({bool(axis.metres) or axis.unit for axis in axes if axis.spacing}) > 1:
        sizes = [0.0] * 3  # such as time and length, which cannot be compared
    finest = min(filter(None, sizes), default=1.0)
    return tuple(finest / (size or finest) for size in sizes)
