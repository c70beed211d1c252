"""Telling the role of each axis, from what the file says and what the user says."""

import math
from dataclasses import replace

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.image.axes import Axes
from tvstokes_mpi.io.image.description import Axis, Description, without_plane
from tvstokes_mpi.io.image.stored import Stored


def find_axes(stored: Stored, channel_axis: int | None, stack_axes: tuple[int, ...]) -> Axes:
    """Which axes make up the planes, and which one has the channels."""
    shape = tuple(map(int, stored.array.shape))
    if len(shape) < 2 or math.prod(shape) < 2:
        raise InputError(f"{stored.name} has shape {shape}; an image needs 2 dimensions and at least 2 pixels")
    named = _named_axes(stored.name, shape, channel_axis, stack_axes)
    y, x = _plane_among(stored, shape, [axis for axis in range(len(shape)) if axis not in named])
    roles = stored.description.roles
    if channel_axis is not None:
        channel = channel_axis % len(shape)
    elif "S" in roles:
        channel = roles.rfind("S")
    else:
        channel = roles.rfind("C")
    return Axes(shape, y, x, None if channel in (-1, y, x) else channel)


def _named_axes(name: str, shape: tuple[int, ...], channel_axis: int | None, stack_axes: tuple[int, ...]) -> set[int]:
    """Return the axes that the user has named, counted from 0."""
    given = [("--stack-axis", axis) for axis in stack_axes]
    if channel_axis is not None:
        given.insert(0, ("--channel-axis", channel_axis))
    flags: dict[int, str] = {}
    for flag, axis in given:
        if not -len(shape) <= axis < len(shape):
            raise InputError(f"{flag} {axis} is not an axis of {name}, which has shape {shape}")
        axis %= len(shape)
        if axis in flags:
            raise InputError(f"{flags[axis]} and {flag} name the same axis")
        flags[axis] = flag
    return set(flags)


def _plane_among(stored: Stored, shape: tuple[int, ...], left: list[int]) -> list[int]:
    """The two axes of the planes, out of those that the user has `left`."""
    roles = _roles_of(stored)
    long = [axis for axis in left if shape[axis] > 1]
    declared = [axis for axis in left if roles[axis] in "YX"]
    if len(declared) == 2:
        has_channels = any(roles[axis] in "SC" for axis in long)
        if has_channels or len(long) > 2 or set(declared) <= set(long):
            return declared
    if len(left) < 2:
        raise InputError(f"{stored.name} has shape {shape}, so the axes that you named leave no 2-D plane")
    if len(long) > 2:
        raise InputError(
            f"{stored.name} has {len(shape)} dimensions, shape {shape}, and does not say which two are the "
            "image's; name the others with --channel-axis or --stack-axis, which may be given several times"
        )
    short = [axis for axis in left if axis not in long]
    return sorted((short + long)[-2:])


def _roles_of(stored: Stored) -> str:
    return stored.description.roles.ljust(len(stored.array.shape), "Q")


def find_volume(stored: Stored, channel_axis: int | None, stack_axes: tuple[int, ...]) -> Axes:
    """Which axes make up the volumes.

    The depth is the one axis left, or the file's Z, or else the last that the user has named as one of slices.
    """
    if stored.against_volume and not stack_axes:
        raise InputError(
            f"{stored.name} may not be one volume: {stored.against_volume}. If it is one after all, add --stack-axis 0"
        )
    shape = tuple(stored.array.shape)
    roles = _roles_of(stored)
    free = _free_axes(stored, [axis for axis in (*stack_axes, channel_axis) if axis is not None])
    if len(free) > 3:
        raise InputError(
            f"{stored.name} has shape {shape}; name all but a volume's three axes with --channel-axis or --stack-axis"
        )
    if len(free) == 3:
        z = next((axis for axis in free if roles[axis] not in "YX"), free[0])
        return replace(find_axes(stored, channel_axis, (*stack_axes, z)), z=z)
    axes = find_axes(stored, channel_axis, stack_axes)
    slices = [axis % len(shape) for axis in stack_axes if shape[axis] > 1]
    if not slices:
        hint = ""
        if axes.count > 1:
            hint = "; channels, time points and stage positions do not count unless --stack-axis names them"
        raise InputError(f"--volume needs three spatial axes, and {stored.name} has shape {shape}{hint}")
    return replace(axes, z=slices[-1])


def _free_axes(stored: Stored, named: list[int]) -> list[int]:
    """Return the axes that could belong to a volume."""
    shape = stored.array.shape
    roles = _roles_of(stored)
    positions = [n for n, axis in enumerate(stored.description.axes) if axis.counts_positions]
    free = []
    for axis, size in enumerate(shape):
        is_named = axis in named or axis - len(shape) in named
        if size > 1 and not is_named and roles[axis] not in "CST" and axis not in positions:
            free.append(axis)
    spatial = [axis for axis in free if roles[axis] in "ZYX"]
    return spatial if len(spatial) == 3 else free


def with_roles(about: Description, axes: Axes) -> Description:
    """A description with a role for every axis. The user's choice of planes counts only where the file says little."""
    given = about.axes or (Axis(),) * len(axes.shape)
    roles = [axis.role for axis in given]
    is_another_plane = {roles[axes.y], roles[axes.x]} != {"Y", "X"}
    if "Y" not in roles or (is_another_plane and set(roles) <= set("QYX")):
        roles = without_plane(roles)
        roles[axes.y] = "Y"
        roles[axes.x] = "X"
    if axes.channel is not None and roles[axes.channel] == "Q":
        roles[axes.channel] = "C"
    if axes.z is not None and roles[axes.z] == "Q" and "Z" not in roles:
        roles[axes.z] = "Z"
    return replace(about, axes=tuple(replace(axis, role=role) for axis, role in zip(given, roles, strict=True)))
