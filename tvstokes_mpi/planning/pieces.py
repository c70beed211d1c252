"""The units of a run's work. A piece is one plane, or the three colours of a picture that are solved jointly."""

import math
from dataclasses import replace

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.stack import Stack
from tvstokes_mpi.options import Options


def _colours(stack: Stack) -> list[int]:
    """The channels that may be red, green and blue."""
    count = 1 if stack.axes.channel is None else stack.axes.shape[stack.axes.channel]
    if stack.is_rgb:
        return [0, 1, 2]
    return [n for n in range(count) if n not in stack.description.alpha] if count <= 4 else []


def with_colour_settled(options: Options, stack: Stack) -> Options:
    """Only a file can tell colours from fluorescence channels, which must not leak into each other."""
    if options.colour == "joint" and len(_colours(stack)) != 3:
        hint = "; name their axis with --channel-axis" if stack.axes.channel is None and stack.axes.count > 1 else ""
        raise InputError(
            f"--colour joint needs three colour channels, and {stack.name} has shape {stack.axes.shape}{hint}"
        )
    return replace(
        options, colour=options.colour or ("joint" if stack.is_rgb and not options.sets_level else "separate")
    )


def pieces_of(stack: Stack, options: Options) -> list[tuple[int, ...]]:
    """The planes of each piece, in the order of work. Colours come first, so that ranks get pieces of one size."""
    axes = stack.axes
    if options.colour != "joint" or axes.channel is None:
        return [(plane,) for plane in range(axes.count)]
    stride = math.prod(axes.shape[axis] for axis in axes.others if axis > axes.channel)
    channels, colours = axes.shape[axes.channel], _colours(stack)
    firsts = [plane for plane in range(axes.count) if plane // stride % channels == 0]
    groups = [colours, *([n] for n in range(channels) if n not in colours)]
    return [tuple(first + n * stride for n in group) for group in groups for first in firsts]
