"""The names of the things that a file may say about its image. A writer keeps each, or the run reports it as lost."""

import math

from tvstokes_mpi.io.image.description import Axis, Description

AXIS_NAMES = "axis names"
AXIS_KINDS = "the kinds of the axes"
PIXEL_SIZE = "the pixel size"
SLICE_SPACING = "the slice spacing"
FRAME_INTERVAL = "the frame interval"
FALLING_AXIS = "the direction of a falling axis"
ORIGIN = "the origin"
CHANNEL_NAMES = "channel names"
MISSING_VALUE = "the missing value"
VALID_RANGE = "the valid range"
VALUE_SCALE = "the values' unit and scale"
POLARITY = "the polarity"
COLOUR_PROFILE = "the colour profile"
ORIENTATION = "the orientation"


def colours(space: str) -> str:
    """The name for colours in a space such as CMYK."""
    return f"the {space} colours"


def spacing_of(axis: Axis) -> str:
    """The name for an axis's spacing."""
    if axis.role in "YX":
        return PIXEL_SIZE
    if axis.role == "T":
        return FRAME_INTERVAL
    return SLICE_SPACING


def present_in(about: Description) -> list[str]:
    """The names of all that a description says."""
    names = _of_axes(about.axes)
    if about.channel_names:
        names.append(CHANNEL_NAMES)
    if any(not math.isnan(value) for value in about.markers.values):
        names.append(MISSING_VALUE)
    if about.markers.is_bounded:
        names.append(VALID_RANGE)
    if about.values:
        names.append(VALUE_SCALE)
    if about.colour in ("CMYK", "Lab", "YCbCr"):
        names.append(colours(about.colour))
    if about.colour == "inverted":
        names.append(POLARITY)
    if about.profile:
        names.append(COLOUR_PROFILE)
    if about.orientation != 1:
        names.append(ORIENTATION)
    return names + about.extras + about.dropped


def _of_axes(axes: tuple[Axis, ...]) -> list[str]:
    names = []
    if any(axis.has_own_name for axis in axes):
        names.append(AXIS_NAMES)
    if any(axis.role in "ZTC" for axis in axes):
        names.append(AXIS_KINDS)
    names += [spacing_of(axis) for axis in axes if axis.spacing]
    if any(axis.falls for axis in axes):
        names.append(FALLING_AXIS)
    if any(axis.origin for axis in axes):
        names.append(ORIGIN)
    return names
