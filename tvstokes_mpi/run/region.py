"""A part of an image, as --region and --flat name it."""

import re
from dataclasses import dataclass
from functools import partial

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.geometry import Box, Place
from tvstokes_mpi.planning.pieces import Piece, piece_at, piece_shape

Position = dict[int, int]  # by axis: the index along each that counts pieces

_SIDES = {2: (256, 256), 3: (32, 128, 128)}  # unless the user says otherwise, by the number of axes
_ENTRY = re.compile(r"(\d+)|(\d*):(\d*)")


@dataclass(frozen=True)
class Cutout:
    """A part of the `piece` at a `position`. Its `box` has the piece's axes."""

    position: Position
    piece: Piece
    box: Box

    @property
    def place(self) -> Place:
        return Place.of(list(self.piece), self.box)


@dataclass(frozen=True)
class RequestedRegion:
    """What the user has said of a region, which may be nothing."""

    position: Position
    spans: dict[int, range]  # by axis


def counting_axes(stack: Stack) -> list[int]:
    """The axes along which there are several planes or volumes."""
    axes = stack.axes
    long = [axis for axis in axes.others if axes.shape[axis] > 1]
    return [axis for axis in long if axis != axes.z]


def middle(stack: Stack) -> Position:
    """Return the position in the first channel that is halfway along all other axes."""
    axes = stack.axes
    position = {axis: axes.shape[axis] // 2 for axis in counting_axes(stack)}
    if axes.channel in position:
        position[axes.channel] = 0
    return position


def _named_axes(stack: Stack, options: Options) -> list[int]:
    """Return the axes that a region's text lists, in its order. Joint colours are shown together."""
    axes = stack.axes
    further = sorted([*counting_axes(stack), *axes.of_piece[:-2]])
    if options.colour == "joint":
        further = [axis for axis in further if axis != axes.channel]
    return [*further, axes.y, axes.x]


def parse(flag: str, text: str | None, stack: Stack, options: Options) -> RequestedRegion:
    """Parse a flag's value. Further axes may be left out, from the first on. Those of length one may be given."""
    requested = RequestedRegion({}, {})
    if text is None:
        return requested
    axes = stack.axes
    refuse = partial(refusal, flag, text, stack=stack, options=options)
    entries = ["".join(entry.split()) for entry in text.strip().strip("[]").split(",")]
    named = _named_axes(stack, options)
    if len(entries) == len(axes.shape):
        named = [*axes.others, axes.y, axes.x]
    if not 2 <= len(entries) <= len(named):
        raise refuse(f"has {len(entries)} {'entry' if len(entries) == 1 else 'entries'}")
    for axis, entry in zip(named[-len(entries) :], entries, strict=True):
        size = axes.shape[axis]
        found = _ENTRY.fullmatch(entry)
        if not found:
            raise refuse(f"has {entry!r}, which is neither a number nor START:STOP")
        if found[1]:
            start = int(found[1])
            stop = start + 1
        else:
            start = int(found[2] or 0)
            stop = int(found[3] or size)
        if not start < stop <= size:
            raise refuse(f"has {entry}, which is no part of an axis of length {size}")
        if axis not in axes.of_piece:
            requested.position[axis] = (start + stop - 1) // 2
        elif not found[1]:
            requested.spans[axis] = range(start, stop)
        elif axis == axes.z:
            requested.spans[axis] = _around(start, _SIDES[3][0], size)
        else:
            raise refuse("must end in the rows and the columns, as START:STOP")
    return requested


def text_of(index: tuple[int | slice, ...] | str) -> str:
    """Return the text for a region that may be given as a NumPy index."""
    if isinstance(index, str):
        return index
    entries = []
    for entry in index if isinstance(index, tuple) else [index]:
        if isinstance(entry, slice) and entry.step is None:
            entries.append(f"{entry.start or 0}:{'' if entry.stop is None else entry.stop}")
        else:
            entries.append(str(entry))
    return ",".join(entries)


def refusal(flag: str, text: str | None, fault: str, stack: Stack, options: Options) -> InputError:
    """Return the error for a flag's value, with an example of a good one."""
    centre = [size // 2 for size in piece_shape(stack)]
    example = as_text(part_around(stack, options, middle(stack), centre, RequestedRegion({}, {})), stack, options)
    return InputError(f"{flag} {text} {fault}. {stack.name} has shape {stack.axes.shape}; try {flag} {example}")


def _around(centre: int, length: int, size: int) -> range:
    start = max(min(centre - length // 2, size - length), 0)
    return range(start, min(start + length, size))


def part_around(
    stack: Stack, options: Options, position: Position, centre: list[int], requested: RequestedRegion
) -> Cutout:
    """Return the part that the user has requested, or else one of the usual size around a `centre`."""
    axes = stack.axes
    spans = []
    for axis, at, length in zip(axes.of_piece, centre, _SIDES[len(centre)], strict=True):
        spans.append(requested.spans.get(axis) or _around(at, length, axes.shape[axis]))
    return Cutout(position, piece_at(stack, options, position), Box(*spans))


def as_text(part: Cutout, stack: Stack, options: Options) -> str:
    """Return the text that names a part."""
    spans = dict(zip(stack.axes.of_piece, part.box, strict=True))
    entries = []
    for axis in _named_axes(stack, options):
        if axis in spans:
            entries.append(f"{spans[axis].start}:{spans[axis].stop}")
        else:
            entries.append(str(part.position[axis]))
    return ",".join(entries)
