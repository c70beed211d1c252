"""Which axes an image has in a TIFF output, in which order, and which of them lies within a pixel."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

from tvstokes_mpi.io.formats.tiff.meaning import Native
from tvstokes_mpi.io.image.description import Axis, Description, known_roles
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options.options import Options

GREY = ("", "channels", "inverted")  # the values of `Description.colour` that mean no colours


@dataclass(frozen=True)
class Arrangement:
    """An image as one TIFF file will hold it. Axes of length one are left out, except in the `full_` fields."""

    description: Description
    order: list[int]  # the image's axes
    axes: list[Axis]
    shape: tuple[int, ...]
    plane_size: int  # pixels
    samples: int | None  # the position of the axis that TIFF calls a pixel's samples
    colour: str
    full_shape: list[int]
    full_roles: str
    is_named_ome: bool
    native: Native | None  # what the input has, if it is a TIFF
    alike: Native | None  # the same, if the input has the very same axes, so that its own description fits

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def roles(self) -> str:
        return "".join(axis.role for axis in self.axes)

    @property
    def sample_count(self) -> int:
        return 1 if self.samples is None else self.shape[self.samples]

    @property
    def page_axes(self) -> list[Axis]:
        """The axes along a page's height and width."""
        if self.samples == len(self.axes) - 1:
            return self.axes[-3:-1]
        return self.axes[-2:]


def arrange(target: Path, stack: Stack, about: Description, options: Options, in_file: list[int]) -> Arrangement:
    """The arrangement of a file that holds these axes of the image."""
    sizes = stack.axes.shape
    full_roles = "".join(about.roles[axis] for axis in in_file)
    native = about.native if isinstance(about.native, Native) else None
    alike = None
    if native and known_roles(native.axes) == full_roles:
        alike = native
    is_named_ome = ".ome." in target.name.lower()[-9:]
    is_new_ome = is_named_ome and alike is None

    in_plane = [axis for axis in in_file if about.roles[axis] in "YX"]
    long = {axis for axis in in_file if sizes[axis] > 1}
    order = sorted(long.union(in_plane))
    colour = _colour(stack, options, order)
    samples = _sample_axis(about, order, colour, is_new_ome)
    if is_new_ome:  # which has the planes last
        order.sort(key=lambda axis: axis in (*in_plane, samples))
    axes = [about.axes[axis] for axis in order]
    position = None
    if samples is not None:
        position = order.index(samples)
        axes[position] = replace(axes[position], role="S")
    shape = tuple(sizes[axis] for axis in order)
    return Arrangement(
        description=about,
        order=order,
        axes=axes,
        shape=shape,
        plane_size=math.prod(stack.shape),
        samples=position,
        colour=colour,
        full_shape=[sizes[axis] for axis in in_file],
        full_roles=full_roles,
        is_named_ome=is_named_ome,
        native=native,
        alike=alike,
    )


def _colour(stack: Stack, options: Options, order: list[int]) -> str:
    """Return the colour model.

    Three channels of unknown meaning are RGB if they are interleaved, or were solved as colours.
    """
    about = stack.description
    if about.colour:
        return about.colour
    is_interleaved = about.roles[order[-1]] not in "YX" and about.roles[order[-2]] in "YX"
    count = stack.axes.shape[order[-1]] - len(about.alpha)
    if (is_interleaved and count == 3) or options.colour == "joint":
        return "RGB"
    return ""


def _sample_axis(about: Description, order: list[int], colour: str, is_new_ome: bool) -> int | None:
    """Return the axis to store as TIFF samples, if any.

    It must come right after the plane's axes, or right before them.
    """
    roles = "".join(about.roles[axis] for axis in order)
    belong_together = colour not in GREY or bool(about.alpha)
    if is_new_ome and not belong_together:  # they become its channels
        return None
    if re.search("(YX|XY).$", roles):
        return order[-1]
    if re.search("S(YX|XY)$", roles) or (belong_together and re.search("C(YX|XY)$", roles)):
        return order[-3]
    return None
